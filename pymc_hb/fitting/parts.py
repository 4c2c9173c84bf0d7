"""Sample the two parts of a default model apart, each on the few pixels that it needs.

Neither informs the other. The stack's parameters are learnt from some labels and cells of an old
map, and the unmixing's from a sample of the pixels.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import softmax

from custom_steps import ApproximationWarning
from pymc_hb.builders.problem import Problem
from pymc_hb.builders.stacked import stacked_classes
from pymc_hb.classify.stack import sample_of
from pymc_hb.labels.noise import calibration_powers
from pymc_hb.labels.old_map import MOST_CELLS
from pymc_hb.runs.run import Run
from pymc_hb.sampling.rounds import sample_model
from pymc_hb.settings import Schedule
from pymc_hb.unmix.clusters import TOKEN
from pymc_hb.unmix.unmixer import Unmixing

_DRAWS = ("posterior", "sample_stats", "log_likelihood")
OTHER_PIXELS = 1000
"""Unlabelled pixels in the stack's model, on which the chains' probabilities are compared."""


def _stack_model(problem: Problem) -> pm.Model:
    """The classes of some pixels, in one column and with no neighbours."""
    scene, labels, stack = problem.scene, problem.scene.labels, problem.stack
    assert labels
    assert stack
    judged, cells = np.flatnonzero(labels.labelled), np.empty(0, int)
    if scene.has_labels:
        judged = judged[calibration_powers(labels) > 0]
    if scene.old_map:
        is_judged = np.isin(np.arange(labels.index.size), judged)
        cells = scene.old_map.cell_pixels(is_judged, MOST_CELLS)
    valid = np.flatnonzero(scene.valid)
    pixels = np.unique(np.r_[judged, cells, valid[sample_of(len(valid), OTHER_PIXELS)]])

    def take(kept: np.ndarray, grid: np.ndarray) -> np.ndarray:
        return np.where(np.isin(pixels, kept), grid.ravel()[pixels], -1)[:, None]

    few = replace(scene, labels=labels.part(partial(take, judged)))
    if scene.old_map:
        few.old_map = replace(scene.old_map.part(partial(take, cells)), cell=1)
    scores = stack.scores(scene, problem.layers, np.searchsorted(valid, pixels), held_out=True)
    with pm.Model(model=None) as model, warnings.catch_warnings():
        warnings.simplefilter("ignore", ApproximationWarning)
        assert few.labels
        parts = scores[:, :, None], stack.priors, few.labels, few.sources
        stacked_classes(problem.spec, *parts, renumber=False)
    return model


def _first_chains(run: Run, other: Run) -> Run:
    """Ctrl-C can leave one part with fewer chains than the other."""
    count = other.posterior.sizes["chain"]
    if run.posterior.sizes["chain"] <= count:
        return run
    groups = {
        name: group.isel(chain=slice(count), missing_dims="ignore")
        for name in (*_DRAWS, "agreement")
        if (group := getattr(run, name)) is not None
    }
    return replace(run, **groups)


def _as_scene(problem: Problem, lower: Run, run: Run) -> Run:
    """The stack's `run` as one with the `lower` levels': as many draws, and the same pixels."""
    lower, run = _first_chains(lower, run), _first_chains(run, lower)
    count, scores, stack = lower.posterior.sizes["draw"], problem.scores, problem.stack
    assert scores is not None
    assert stack
    kept = np.linspace(0, run.posterior.sizes["draw"] - 1, count).astype(int)
    groups = {
        name: group.isel(draw=kept).assign_coords(draw=np.arange(count))
        for name in _DRAWS
        if (group := getattr(run, name)) is not None
    }
    posterior = groups["posterior"].drop_dims("watched_pixel", errors="ignore")
    usual = np.broadcast_to(stack.usual_weights, (*lower.sample_stats["lp"].shape, len(scores)))
    weights = np.asarray(posterior.get("evidence_weights", usual), np.float32)
    offsets = np.log(np.asarray(problem.spec.settings.class_proportions, np.float32))

    def probabilities(rows: np.ndarray) -> np.ndarray:
        return softmax(np.tensordot(weights, scores[:, rows], 1) + offsets, -1)

    # The areas of the sampled pixels would say nothing of the scene's.
    areas = probabilities(sample_of(scores.shape[1], 300)).mean(2) * scores.shape[1]
    posterior["class_areas"] = ("chain", "draw", "class_id"), areas
    if "watched_pixel" in lower.posterior.coords:
        rows = np.searchsorted(
            np.flatnonzero(problem.scene.valid), lower.posterior["watched_pixel"]
        )
        dims = "chain", "draw", "watched_pixel", "class_id"
        posterior["watched_probabilities"] = dims, probabilities(rows)
    agreement = run.agreement[[name for name in run.agreement if "classes" in str(name)]]
    return replace(run, **groups | {"posterior": posterior}, agreement=agreement)


def sample_lower(problem: Problem, schedule: Schedule, starts: Sequence[dict] | None) -> Run:
    """The clusters and abundances follow the classes that the prior weights give."""
    assert isinstance(problem.lower, Unmixing)
    beliefs = None
    if problem.stack and problem.scores is not None:
        beliefs = softmax(np.tensordot(problem.stack.usual_weights, problem.scores, 1), 1)
    run = problem.lower.sample(problem.spec, beliefs, schedule, starts)
    return replace(run, maps=xr.Dataset(), summarised=[TOKEN], declare=None)


def with_stack_sampled(problem: Problem, schedule: Schedule, lower: Run) -> Run:
    """One run of both parts. If the stack needs more draws than the other has, it is thinned."""
    count = lower.posterior.sizes["draw"]
    is_short = lower.partial or count < problem.spec.preset.sweeps[0]
    upper = sample_model(
        _stack_model(problem),
        replace(schedule, draws=None),  # type: ignore[arg-type]
        problem.spec.preset,
        as_judged=partial(_as_scene, problem, lower),
        totals=[count * factor for factor in ((1,) if is_short else (1, 2, 3, 5, 8, 12))],
    )
    lower = _first_chains(lower, upper)
    stats = lower.sample_stats.assign(lp=lower.sample_stats["lp"] + upper.sample_stats["lp"])
    return replace(
        lower,
        posterior=xr.merge([upper.posterior, lower.posterior], join="exact", compat="override"),
        sample_stats=stats,
        agreement=lower.agreement.merge(upper.agreement),
        log_likelihood=upper.log_likelihood,
        partial=lower.partial or upper.partial,
        notes=lower.notes + upper.notes,
        sampled=lower.sampled + upper.sampled,
        held_out_agreement=upper.held_out_agreement,
        held_out_score=upper.held_out_score,
    )
