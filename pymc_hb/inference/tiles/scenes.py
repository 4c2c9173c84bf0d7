"""Fit a large scene, or apply a finished run to another."""

import gc
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.errors import collected_notes, warn_input
from pymc_hb.inference.mosaic import Mosaic
from pymc_hb.inference.preparation import Scene, prepare
from pymc_hb.inference.recipe import Recipe
from pymc_hb.inference.run import Run, run_model
from pymc_hb.inference.sampling import Schedule, new_seed
from pymc_hb.inference.tiles.mapping import Tiling, check_scheduler, map_scene
from pymc_hb.inference.tiles.memory import DEFAULT_LIMIT, MemoryPlan
from pymc_hb.model.labels import TrainingLabels
from pymc_hb.model.presets import declare_model

REST = 0.2
"""The share of the mosaic that is taken at random, and not around the labels."""


def lasting_seed(work_dir: str | PathLike) -> int:
    """A seed that is kept with the tiles so that a second run can use them."""
    note = Path(work_dir) / "seed"
    if not note.exists():
        note.parent.mkdir(parents=True, exist_ok=True)
        note.write_text(str(new_seed()))
    return int(note.read_text())


def _learn_on_mosaic(
    scene: Scene, schedule: Schedule, memory: MemoryPlan
) -> tuple[Run, TrainingLabels | None]:
    """The run on the scene's mosaic, and the scene's labels with the patches that it doubted."""
    labels = scene.labels
    mosaic = Mosaic(scene.valid, labels, memory.mosaic_pixels, REST)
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
    small = scene._replace(
        cube=mosaic.cube(scene.cube),
        labels=labels and mosaic.labels(labels),
        settings=mosaic.settings(scene.settings),
        notes=scene.notes + notes,
    )
    problem = prepare(small, schedule.cores)
    del small
    if labels and problem.labels and problem.labels.doubted is not None:
        doubted = mosaic.take(labels.patches, -1)[problem.labels.doubted]
        labels = replace(labels, doubted=np.isin(labels.patches, doubted))
    run = run_model(declare_model(problem), replace(schedule, keep_every=None))
    return Run(run.groups, run.record), labels


def _given_limit(tiling: Tiling) -> dict[str, float]:
    """It sets the tiles' size, so a call that repeats the maps needs it."""
    return {} if tiling.memory_limit == DEFAULT_LIMIT else {"memory_limit": tiling.memory_limit}


def fit_in_tiles(scene: Scene, schedule: Schedule, memory: MemoryPlan, tiling: Tiling) -> Run:
    check_scheduler(tiling.scheduler)
    run, labels = _learn_on_mosaic(scene, schedule, memory)
    gc.collect()
    if run.record["partial"]:
        raise KeyboardInterrupt
    run.record["settings"] |= _given_limit(tiling)
    recipe, given = Recipe.of(run.groups, run.record), scene.settings.confidence
    confidence = given if np.ndim(given) else recipe.settings.confidence
    run.groups["maps"] = map_scene(
        scene.cube, recipe, run.groups["maps"], schedule.seed, tiling, labels, confidence
    )
    return run


def predict(
    groups: Mapping[str, xr.Dataset],
    record: Mapping[str, Any],
    image: Any,
    seed: int,
    tiling: Tiling,
) -> Run:
    recipe = Recipe.of(groups, record)
    with collected_notes() as notes:
        cube = recipe.cube(image)
    kept = {name: group for name, group in groups.items() if name != "pixel_draws"}
    kept["maps"] = map_scene(cube, recipe, groups["maps"], seed, tiling)
    call = {"seed": int(seed), **_given_limit(tiling)}
    note = "These maps apply a run to another image. The draws and diagnostics are that run's."
    return Run(kept, {**record, "notes": [note, *notes], "prediction": call})
