"""Give a sampled run its predictor, its maps, and its record of how it was made."""

from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr

from pymc_hb.errors import collected_notes, warn_input
from pymc_hb.inference.diagnostics import AT_CHANCE
from pymc_hb.inference.pooling import GRID, preview_map
from pymc_hb.inference.processes import single_threaded_blas
from pymc_hb.inference.rounds import Sampled
from pymc_hb.inference.run import Run
from pymc_hb.models.clusters import Clustering
from pymc_hb.progress import report
from pymc_hb.runs.grids import on_grid
from pymc_hb.runs.other_image import only_asked
from pymc_hb.runs.predictor import COVER_MAPS, Predictor
from pymc_hb.runs.problem import Memory, Problem
from pymc_hb.runs.remembering import remembered
from pymc_hb.runs.signatures import with_map_shares, with_signatures, with_suspect_spectra
from pymc_hb.saved import to_dataset
from pymc_hb.scene.labels import checked_proportions
from pymc_hb.settings import Schedule
from pymc_hb.unmix.unmixer import Unmixing

_INEXACT = (
    "With these settings the sampler is not exact Bayesian inference: it weighs and cuts parts of"
    " the model. explain_steps lists how, and exact=True turns that off."
)
MANY_LABELS, VANISHED = 0.05, 0.1
"""A class with that share of the labels has vanished if the map keeps under this share of them."""


def _predictor(problem: Problem, run: Run) -> Predictor:
    labels, start, shares = problem.scene.labels, problem.unmixing, None
    if labels and not problem.has_class_model:
        shares = checked_proportions(problem.spec.settings.class_proportions, labels)
    return Predictor(
        problem.basis,
        labels.ids if labels else None,
        shares,
        problem.classes,
        start.fitted(problem.spec, run) if isinstance(start, Unmixing) else None,
        start.features if isinstance(start, Clustering) else None,
        problem.cover,
        isinstance(start, Clustering),
    )


def _recorded(problem: Problem, run: Run, schedule: Schedule) -> Run:
    settings, labels = problem.spec.settings.as_dict(), problem.scene.labels
    if np.ndim(settings["confidence"]):
        del settings["confidence"]
    if schedule.maps is not None:
        settings["maps"] = schedule.maps
    is_inexact = run.notes and problem.kind != "default"
    return replace(
        run,
        recipe=xr.Dataset({"endmembers": problem.inputs.endmembers}),
        settings={n: np.asarray(value).tolist() for n, value in settings.items()} | run.settings,
        notes=[*problem.notes, _INEXACT] if is_inexact else problem.notes,
        priors=sorted(problem.spec.priors),
        inputs=problem.inputs.files,
        label_shapes=labels.shapes_by_patch() if labels else None,
        given_names={str(i): name for i, name in (labels.names if labels else {}).items()},
        given_colors={str(i): color for i, color in (labels.colors if labels else {}).items()},
    )


def _predicted_maps(
    problem: Problem, predictor: Predictor, run: Run, schedule: Schedule, kept: xr.Dataset | None
) -> xr.Dataset:
    """The unmixing's maps are taken from those that are `kept`, if there are any."""
    wanted = schedule.maps if kept is None else ("clusters", *COVER_MAPS)
    maps = predictor.with_draws(run).maps(
        problem.scene, [schedule.seed], wanted, ..., schedule.cores, problem.class_rows
    )
    if kept is not None and predictor.unmixer:
        maps = maps.assign(kept[[name for name in predictor.unmixer.MAPS[1:] if name in kept]])
    return maps


def _sampled_maps(problem: Problem, run: Run, threads: int) -> xr.Dataset:
    """The chains' own maps, and those that do not come from the chains."""
    scene, rows = problem.scene, problem.class_rows
    maps = run.maps.assign(preview=preview_map(scene.pixels))
    if scene.labels and rows:
        if problem.spec.settings.tempering:
            rows = rows | {"class_probabilities": maps["class_probabilities"].values[scene.valid]}
        maps = maps.assign(on_grid(rows, scene, scene.labels.ids, np.empty(0)))
    if problem.cover:
        maps = maps.assign(problem.cover.maps(scene.pixels, threads))
        maps["material"] = problem.cover.names
    return maps


def _vanished(problem: Problem, run: Run) -> list[str]:
    """The names of the classes that many labels have, and hardly any pixel of the map."""
    labels = problem.scene.labels
    if labels is None or not problem.scene.has_labels or "classes" not in run.maps:
        return []
    classes, index = run.maps["classes"].values, labels.index[labels.labelled]
    is_wrong = classes[labels.labelled] != labels.ids[index]
    counted, wrong = (np.bincount(index, x, labels.n_classes) for x in (None, is_wrong))
    # Errors that fall on every class alike make a rare one look common.
    given = counted - [np.median(np.delete(wrong, j)) for j in range(len(wrong))]
    mapped = np.array([(classes == i).sum() for i in labels.ids])
    is_gone = (given >= max(MANY_LABELS * len(index), 10)) & (mapped < VANISHED * given)
    return [run.class_names[i] for i in labels.ids[is_gone].tolist()]


def finished(
    problem: Problem,
    run: Run,
    schedule: Schedule,
    model: pm.Model | None,
    pixels: Sampled | None,
    kept: xr.Dataset | None = None,
    is_changed: bool = False,
) -> tuple[Run, Memory]:
    """If the user's model of the pixels `is_changed`, only its chains can give its maps."""
    report("Mapping")
    run, predictor = _recorded(problem, run, schedule), None
    needed = {name for name in problem.variables if not name.endswith("(given)")}
    with single_threaded_blas(), collected_notes() as notes:
        if not is_changed or (pixels and needed <= pixels.last_states[0].keys()):
            run.predictor = to_dataset(predictor := _predictor(problem, run))
        if predictor and not (predictor.replays or is_changed):
            run.maps = _predicted_maps(problem, predictor, run, schedule, kept)
        else:
            run.maps = _sampled_maps(problem, run, schedule.cores)
        if (labels := problem.scene.labels) and np.ndim(labels.confidence):
            run.maps["confidence"] = GRID, np.asarray(labels.confidence, float)
        if (confusion := run.posterior.get("old_map_confusion")) is not None:
            run.maps["old_map_confusion"] = confusion.mean(["chain", "draw"])
        if gone := _vanished(problem, run):
            warn_input(f"The map has almost no pixel of {', '.join(gone)}, which many labels have.")
        if run.at_chance:
            warn_input(f"The {AT_CHANCE.cause}, so the map may mean nothing. {AT_CHANCE.advice}")
    run = with_map_shares(run, predictor)
    run = with_suspect_spectra(run, problem)
    if len(problem.inputs.sample):
        run = remembered(with_signatures(run, problem.inputs), problem.inputs)
    run.maps = only_asked(run.maps.drop_vars("class_areas", errors="ignore"), schedule.maps)
    run.vanished, run.notes = gone, run.notes + notes
    if model is None and pixels and (problem.kind != "default" or schedule.keep_every):
        model = pixels.model
    elif model and problem.has_class_model and not problem.variables:
        problem.attached_to(model)
    return run, Memory(predictor, model, replace(problem, variables=frozenset()), pixels)
