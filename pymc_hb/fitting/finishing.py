"""Give a sampled run its predictor, its maps, and its record of how it was made."""

from dataclasses import asdict, replace
from functools import partial

import numpy as np
import xarray as xr

from pymc_hb.builders.problem import Problem
from pymc_hb.classify.own import OWN_CLASSIFIER
from pymc_hb.defaults import DEFAULTS
from pymc_hb.errors import collected_notes, warn_input
from pymc_hb.fitting.declaration import declare_model
from pymc_hb.labels.training import checked_proportions
from pymc_hb.mapping.predictor import COVER_MAPS, Predictor
from pymc_hb.progress import report
from pymc_hb.runs.run import Run
from pymc_hb.sampling.pooling import GRID, preview_map
from pymc_hb.sampling.processes import single_threaded_blas
from pymc_hb.saved import to_dataset
from pymc_hb.settings import Schedule
from pymc_hb.unmix.clusters import Clustering
from pymc_hb.unmix.unmixer import Unmixing

_INEXACT = (
    "The sampler is not exact Bayesian inference: it weighs and cuts parts of the model, which"
    " suits real scenes better. explain_steps lists how."
)
_CAN_BE_EXACT = " The setting exact=True turns that off."
MANY_LABELS, VANISHED = 0.05, 0.1
"""A class with that share of the labels has vanished if the map keeps under this share of them."""


def _predictor(problem: Problem, run: Run) -> Predictor:
    labels, stack, lower = problem.scene.labels, problem.stack, problem.lower
    if stack and "old_map_confusion" in run.posterior:
        stack = replace(stack, confusion=run.posterior["old_map_confusion"].values.mean((0, 1)))
    return Predictor(
        problem.basis,
        labels.ids if labels else None,
        checked_proportions(problem.spec.settings.class_proportions, labels) if labels else None,
        stack,
        lower.fitted(problem.spec, run) if isinstance(lower, Unmixing) else None,
        lower.features if isinstance(lower, Clustering) else None,
        problem.cover,
    )


def _recorded(problem: Problem, run: Run) -> Run:
    settings, labels = problem.spec.settings.as_dict(), problem.scene.labels
    if np.ndim(settings["confidence"]):
        del settings["confidence"]
    inexact = _INEXACT + _CAN_BE_EXACT * (problem.scene.old_map is None)
    return replace(
        run,
        settings={n: np.asarray(value).tolist() for n, value in settings.items()} | run.settings,
        constants={name: np.asarray(value).tolist() for name, value in asdict(DEFAULTS).items()},
        notes=problem.notes + [inexact] * bool(run.notes),
        priors=sorted(problem.spec.priors),
        inputs=problem.inputs.files,
        label_shapes=labels.shapes_by_patch() if labels else None,
        given_names={str(i): name for i, name in (labels.names if labels else {}).items()},
        given_colors={str(i): color for i, color in (labels.colors if labels else {}).items()},
        classifier=problem.stack and problem.stack.learners.get(OWN_CLASSIFIER),
    )


def _predicted_maps(
    problem: Problem, predictor: Predictor, run: Run, schedule: Schedule, kept: xr.Dataset | None
) -> xr.Dataset:
    """The unmixing's maps are taken from those that are `kept`, if there are any."""
    scene, stack, known = problem.scene, predictor.stack, None
    if stack and problem.scores is not None:
        known = problem.layers, stack.with_confusion(scene, problem.scores)
    wanted = None if kept is None else ["novelty", *COVER_MAPS]
    maps = predictor.with_draws(run).maps(
        scene, [schedule.seed], wanted, ..., schedule.cores, known
    )
    if (areas := maps.get("class_areas")) is not None and run.declare is None:
        draws = run.posterior["class_areas"]
        draws = (draws - draws.mean(["chain", "draw"]) + areas.values.mean(0)).clip(0)
        run.posterior["class_areas"] = draws * int(scene.valid.sum()) / draws.sum("class_id")
    if kept is not None and predictor.unmixer:
        maps = maps.assign(kept[[name for name in predictor.unmixer.MAPS if name in kept]])
    return maps.drop_vars("class_areas", errors="ignore")


def _sampled_maps(problem: Problem, run: Run, threads: int) -> xr.Dataset:
    """The chains' own maps, and those that do not come from the chains."""
    maps, pixels = run.maps.assign(preview=preview_map(problem.scene.pixels)), problem.scene.pixels
    if problem.stack and problem.scores is not None:
        maps["novelty"] = GRID, np.full(pixels.valid.shape, np.nan, np.float32)
        novelty = problem.stack.novelty_of(problem.layers, problem.scores, threads)
        maps["novelty"].values[pixels.valid] = novelty
    if problem.cover:
        maps = maps.assign(problem.cover.maps(pixels, threads))
        maps["material"] = problem.cover.names
    return maps


def _vanished(problem: Problem, run: Run) -> list[str]:
    """The names of the classes that many labels have, and hardly any pixel of the map."""
    labels = problem.scene.labels
    if labels is None or not problem.scene.has_labels:
        return []
    given = np.bincount(labels.index[labels.labelled], minlength=labels.n_classes)
    mapped = np.array([(run.maps["classes"].values == i).sum() for i in labels.ids])
    is_gone = (given >= max(MANY_LABELS * given.sum(), 10)) & (mapped < VANISHED * given)
    return [run.class_names[i] for i in labels.ids[is_gone].tolist()]


def finished(
    problem: Problem,
    run: Run,
    schedule: Schedule,
    is_changed: bool = False,
    kept: xr.Dataset | None = None,
) -> Run:
    """If the user's model `is_changed` from the problem's, only its chains can give its maps."""
    report("Mapping")
    run, predictor = _recorded(problem, run), None
    needed = {name for name in problem.variables if not name.endswith("(given)")}
    with single_threaded_blas(), collected_notes() as notes:
        if not is_changed or needed <= (run.last_states or [{}])[0].keys():
            run.predictor = to_dataset(predictor := _predictor(problem, run))
        if predictor and predictor.unmixer and not is_changed:
            run.maps = _predicted_maps(problem, predictor, run, schedule, kept)
            run.recipe = xr.Dataset({"endmembers": predictor.unmixer.endmembers})
        else:
            run.maps = _sampled_maps(problem, run, schedule.cores)
            run.recipe = xr.Dataset({"endmembers": problem.basis.endmembers})
        if (labels := problem.scene.labels) and np.ndim(labels.confidence):
            run.maps["confidence"] = GRID, np.asarray(labels.confidence, float)
        if "old_map_confusion" in run.posterior:
            run.maps["old_map_confusion"] = run.posterior["old_map_confusion"].mean(
                ["chain", "draw"]
            )
        if gone := _vanished(problem, run):
            warn_input(f"The map has almost no pixel of {', '.join(gone)}, which many labels have.")
    run.vanished, run.notes = gone, run.notes + notes
    run.problem, run.declare = (
        None if is_changed else problem,
        run.declare or partial(declare_model, problem),
    )
    return run
