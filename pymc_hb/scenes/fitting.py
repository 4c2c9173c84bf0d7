"""Fit a large scene, or apply a finished run to another."""

import gc
from dataclasses import replace
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.errors import InputError, collected_notes, warn_input
from pymc_hb.evidence.given import given_cube, is_classifier
from pymc_hb.io.arguments import opened_image, opened_layers
from pymc_hb.io.objects import files_behind
from pymc_hb.model.priors import Priors
from pymc_hb.presets.declaration import declare_model
from pymc_hb.presets.fitting import sample_model
from pymc_hb.presets.preparation import Inputs, prepare
from pymc_hb.presets.recipe import Recipe
from pymc_hb.presets.refitting import changed_recipe
from pymc_hb.runs.run import Run
from pymc_hb.scenes.mapping import check_workers, map_scene
from pymc_hb.scenes.memory import MemoryPlan, checked_limit
from pymc_hb.scenes.mosaic import Mosaic
from pymc_hb.settings import Schedule, Settings, new_seed
from pymc_hb.spectra.cube import Cube, names_of_bands
from pymc_hb.spectra.gaps import FilledCube, report_gaps
from pymc_hb.spectra.matching import on_fitted_bands

REST = 0.2
"""The share of the mosaic that is taken at random, and not around the labels."""


def lasting_seed(work_dir: str | PathLike) -> int:
    """A seed that is kept with the tiles so that a second run can use them."""
    note = Path(work_dir) / "seed"
    if not note.exists():
        note.parent.mkdir(parents=True, exist_ok=True)
        note.write_text(str(new_seed()))
    return int(note.read_text())


def on_mosaic(inputs: Inputs, mosaic: Mosaic) -> Inputs:
    return inputs._replace(
        cube=mosaic.cube(inputs.cube),
        valid=mosaic.source >= 0,
        labels=inputs.labels and mosaic.labels(inputs.labels),
        recipe=replace(inputs.recipe, settings=mosaic.settings(inputs.recipe.settings)),
        given=inputs.given and mosaic.cube(inputs.given),
    )


def _learn_on_mosaic(inputs: Inputs, schedule: Schedule, memory: MemoryPlan) -> Run:
    labels = inputs.labels
    mosaic = Mosaic(inputs.valid, labels, memory.mosaic_pixels, REST)
    source = f"{(mosaic.source >= 0).sum():,} pixels"
    if labels:
        source += f", with {mosaic.counted.sum():,} of the {labels.labelled.sum():,} labels"
    with collected_notes() as notes:
        warn_input(
            f"The scene is too large to sample whole within {memory.limit / 1e9:.3g} GB. The shared"
            f" parameters are learnt from {source}, and the maps are made in tiles."
        )
        if schedule.keep_every:
            warn_input("Tiles keep no per-pixel draws. For keep_every, raise memory_limit.")
    problem = prepare(
        on_mosaic(inputs._replace(notes=inputs.notes + notes), mosaic), schedule.cores
    )
    run = sample_model(declare_model(problem), replace(schedule, keep_every=None))
    return replace(run, model=None, last_states=None)


def _repeating(schedule: Schedule, memory: MemoryPlan) -> dict[str, Any]:
    """What a call that repeats the maps needs. The limit sets the tiles' size."""
    limit = {} if schedule.memory_limit is None else {"memory_limit": memory.limit}
    return limit | ({"full": True} if schedule.full else {})


def fit_in_tiles(inputs: Inputs, schedule: Schedule, memory: MemoryPlan) -> Run:
    check_workers(schedule)
    run = _learn_on_mosaic(inputs, schedule, memory)
    gc.collect()
    if run.partial:
        raise KeyboardInterrupt
    recipe = Recipe.of(run)
    settings = replace(recipe.settings, confidence=inputs.recipe.settings.confidence)
    maps, _ = map_scene(
        inputs.cube,
        run,
        replace(recipe, settings=settings),
        schedule,
        memory,
        inputs.labels,
        inputs.given,
    )
    shapes = inputs.labels.shapes_by_patch() if inputs.labels else None
    return replace(
        run,
        maps=maps,
        label_shapes=shapes,
        scene=(inputs, memory),
        settings=run.settings | _repeating(schedule, memory),
    )


def refit_in_tiles(run: Run, schedule: Schedule, priors: Priors, changes: dict[str, Any]) -> Run:
    inputs, memory = run.scene
    recipe = changed_recipe(inputs.recipe, inputs.labels, priors, changes)
    return fit_in_tiles(inputs._replace(recipe=recipe), schedule, memory)


def predict(
    run: Run, image: Any, evidence: Any, missing_bands: str | None, schedule: Schedule
) -> Run:
    classifier = evidence if evidence is not None and is_classifier(evidence) else None
    recipe, given = Recipe.of(run, classifier), None
    takes_map = recipe.evidence is not None and "given" in recipe.evidence.teachers.layers
    takes_classifier = run.evidence is not None and run.evidence.attrs["classifier"]
    if takes_map and (evidence is None or classifier is not None):
        raise InputError(
            "This run was fitted with a map of probabilities as evidence. Pass the same program's"
            " map of the new image: predict(image, evidence=probabilities), or --evidence FILE."
        )
    if evidence is not None and not (takes_map or (takes_classifier and classifier is not None)):
        raise InputError("This run was not fitted with such evidence, so it has no weight for it.")
    memory = MemoryPlan.of(checked_limit(schedule.memory_limit), recipe, run.settings["chains"])
    check_workers(schedule)
    with collected_notes() as notes:
        cube = _like_the_fitted(image := opened_image(image), recipe, missing_bands)
        if takes_map and recipe.class_ids is not None:
            given = given_cube(opened_layers(evidence, image), cube, recipe.class_ids)
        maps, gaps = map_scene(cube, run, recipe, schedule, memory, given=given)
        report_gaps(gaps, cube, names_of_bands(recipe.endmembers))
    note = "These maps apply a run to another image. The draws and diagnostics are that run's."
    return replace(
        run,
        maps=maps,
        notes=[note, *notes],
        prediction={"seed": int(schedule.seed), **_repeating(schedule, memory)},
        inputs=files_behind(image, evidence),
        **dict.fromkeys(["pixel_draws", "label_shapes", "model", "last_states", "scene"]),  # type: ignore[arg-type]
    )


def _like_the_fitted(image: xr.DataArray, recipe: Recipe, missing_bands: str | None) -> Cube:
    """The image on the run's bands, after a warning if it is unlike the run's own."""
    settings, cube = recipe.settings, Cube(image)
    is_filled = (
        Settings.checked(missing_bands=missing_bands).missing_bands or settings.missing_bands
    ) == "use"
    if is_filled and recipe.factors is None:
        raise InputError("This run is too old to fill in missing bands. Fit it again.")
    cube = cube if settings.find_fill is False else cube.without_fill()
    cube = on_fitted_bands(cube, recipe.endmembers, recipe.source_bands, is_filled)
    cube = FilledCube(cube, recipe.factors) if is_filled and recipe.factors else cube
    for spectra in chain([cube.some_rows()], (b.reshape(-1, b.shape[2]) for _, b in cube.blocks())):
        if len(spectra := spectra[np.isfinite(spectra).all(1)].astype(float)):
            break
    else:
        raise InputError("No pixel of the image has a value in every band that the run uses.")
    if recipe.landmarks:
        if doubt := recipe.landmarks.why_unlike(spectra):
            warn_input(doubt)
    elif (
        not 1 / 64
        < (ratio := np.linalg.norm(spectra, axis=1).mean() / np.linalg.norm(recipe.axes.origin))
        < 64
    ):
        warn_input(
            f"The image's values are about {ratio:.3g} times the fitted one's. It needs the same"
            " unit."
        )
    return cube
