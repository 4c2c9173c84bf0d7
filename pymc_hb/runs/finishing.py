"""Give a sampled run its predictor, its maps, its classes' spectra, and its record."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_hb.errors import collected_notes, warn_input
from pymc_hb.inference.chains import single_threaded_blas
from pymc_hb.inference.diagnostics import AT_CHANCE
from pymc_hb.inference.pooling import GRID, preview_map
from pymc_hb.inference.rounds import Sampled
from pymc_hb.inference.run import MOST_SUSPECTS, SUSPECT, Run
from pymc_hb.io.maps import strips, values_at
from pymc_hb.models.clusters import Clustering
from pymc_hb.progress import report
from pymc_hb.runs.predictor import Predictor, on_grid
from pymc_hb.runs.problem import Memory, Problem
from pymc_hb.runs.remembering import remembered
from pymc_hb.saved import to_dataset
from pymc_hb.scene.inputs import Inputs
from pymc_hb.scene.labels import checked_proportions
from pymc_hb.settings import MAPS, Schedule
from pymc_hb.unmix.cover import COVER_MAPS
from pymc_hb.unmix.unmixer import Unmixing


def with_map_shares(run: Run, predictor: Predictor | None) -> Run:
    """With Q's draws centred on its posterior mean given every pixel's class and sub-type.

    The chains saw only a sample of the pixels, whose spread the draws keep.
    """
    is_default = predictor and predictor.unmixer and predictor.unmixer.has_subtypes
    has_maps = {"classes", "clusters"} <= run.maps.keys()
    if not (is_default and has_maps) or "interaction" in run.priors:
        return run
    draws, ids = run.posterior["interaction"], run.maps["class_id"].values
    mean = draws.values.mean((0, 1))
    counts = (mean > 1e-9).astype(float)
    for strip in strips(run.maps.sizes["y"]):
        classes, clusters = (run.maps[name][strip].values for name in ("classes", "clusters"))
        pairs = np.searchsorted(ids, classes) * mean.shape[1] + clusters
        counts += np.bincount(pairs[clusters >= 0], minlength=mean.size).reshape(mean.shape)
    shares, moved = counts / counts.sum(1, keepdims=True), draws.values
    for _ in range(5):
        moved = moved * (shares + 1e-300) / (moved.mean((0, 1)) + 1e-300)
        moved /= moved.sum(-1, keepdims=True)
    return replace(run, posterior=run.posterior.assign(interaction=draws.copy(data=moved)))


def _moments(name: str, dim: str, spectra: np.ndarray, groups: np.ndarray, count: int) -> dict:
    found = np.full((2, count, spectra.shape[1]), np.nan, np.float32)
    for group in np.unique(groups[groups >= 0]):
        own = spectra[groups == group]
        found[:, group] = own.mean(0, float), own.std(0, float)
    return {f"{name}_mean": ((dim, "band"), found[0]), f"{name}_sd": ((dim, "band"), found[1])}


def _band_misfit(at: xr.Dataset, spectra: np.ndarray, endmembers: np.ndarray) -> np.ndarray:
    amounts = at["abundances"].values.astype(float)
    if "brightness" in at:
        lit = amounts * np.nan_to_num(endmembers).any(1)
        amounts = lit / lit.sum(1, keepdims=True).clip(1e-30) * at["brightness"].values[:, None]
    errors = (spectra - amounts @ endmembers)[np.isfinite(amounts[:, 0])]
    return np.sqrt(np.square(errors).mean(0))


def with_signatures(run: Run, inputs: Inputs) -> Run:
    """With the spectra of its classes and clusters, and each band's misfit, from a sample."""
    names = [n for n in ("classes", "clusters", "abundances", "brightness") if n in run.maps]
    rows, columns = np.divmod(inputs.sample_places, run.maps.sizes["x"])
    dims = {name: ("pixel", *run.maps[name].dims[2:]) for name in names}
    at = xr.Dataset({n: (dims[n], values_at(run.maps[n], rows, columns)) for n in names})
    spectra, endmembers, found = inputs.sample, inputs.endmembers, dict[str, Any]()
    coords = {n: c.variable for n, c in endmembers.coords.items() if c.dims == ("band",)}
    if "classes" in at:
        ids = run.maps["class_id"].values
        index = np.where(np.isin(at["classes"], ids), np.searchsorted(ids, at["classes"]), -1)
        found |= _moments("class", "class_id", spectra, index, len(ids))
        found["class_pixels"] = "class_id", np.bincount(index + 1, minlength=len(ids) + 1)[1:]
        coords["class_id"] = xr.Variable("class_id", ids)
    if "clusters" in at:
        count = run.settings["n_clusters"]
        found |= _moments("cluster", "cluster", spectra, at["clusters"].values, count)
        coords["cluster"] = xr.Variable("cluster", np.arange(count))
    if "abundances" in at:
        found["band_misfit"] = "band", _band_misfit(at, spectra, endmembers.values)
    suspects = {n: x.variable for n, x in (run.signatures or {}).items() if "suspect" in x.dims}
    return replace(run, signatures=xr.Dataset(found | suspects, coords))


def with_suspect_spectra(run: Run, problem: Problem) -> Run:
    """With the mean spectra of the most doubted patches, in the bands that the scene has kept."""
    scene, labels, inputs = problem.scene, problem.scene.labels, problem.inputs
    if labels is None or "label_error" not in run.maps:
        return replace(run, signatures=None)
    # In a mosaic, the polygons are the whole scene's patches.
    patches = labels.patches if len(inputs.sample) or labels.polygons is None else labels.polygons
    at, bands = labels.labelled, problem.basis.axes.bands
    errors = pd.Series(run.maps["label_error"].values[at]).groupby(patches[at]).mean()
    worst = errors[errors >= SUSPECT].nlargest(MOST_SUSPECTS).index
    if bands.size:
        rows, owners, columns = scene.pixels.bands[at[scene.valid]], patches[at], bands.argmax(0)
    else:
        owners = patches.flat[inputs.sample_places[: len(inputs.sample)]]
        rows, columns = inputs.sample, np.arange(len(bands))
    means = pd.DataFrame(rows[is_worst := np.isin(owners, worst)]).groupby(owners[is_worst]).mean()
    spectra = np.full((len(means), len(bands)), np.nan, np.float32)
    spectra[:, columns] = means.to_numpy()
    found = xr.Dataset({"suspect_mean": (("suspect", "band"), spectra)})
    found["suspect_patch"] = "suspect", means.index.to_numpy(int)
    return replace(run, signatures=found)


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


def only_asked(maps: xr.Dataset, asked: Collection[str] | None) -> xr.Dataset:
    """A fit's `maps`, without those that it made and was not `asked` for. Its inputs stay."""
    if asked is None:
        return maps
    if lacking := [name for name in asked if name not in maps]:
        warn_input(f"This fit has no map of {', '.join(lacking)}.")
    return maps.drop_vars([name for name in MAPS if name in maps and name not in asked])
