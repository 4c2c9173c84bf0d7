"""Fit a large scene, or apply a finished run to another."""

import gc
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.errors import collected_notes, warn_input
from pymc_hb.inference.mosaic import Mosaic, margin_for
from pymc_hb.inference.preparation import Request, open_problem, read_scene, settle
from pymc_hb.inference.recipe import Recipe
from pymc_hb.inference.run import Run, run_model
from pymc_hb.inference.sampling import Schedule, new_seed
from pymc_hb.inference.tiles.mapping import Tiling, check_scheduler, map_scene
from pymc_hb.model.presets import declare_model

REST = 0.2
"""The share of the mosaic that is taken at random, and not around the labels."""


def lasting_seed(seed: int | None, work_dir: Any) -> int:
    """`seed`, or a new one that is kept with the tiles so that a second run can use them."""
    if seed is not None or work_dir is None:
        return new_seed() if seed is None else seed
    note = Path(work_dir) / "seed"
    if not note.exists():
        note.parent.mkdir(parents=True, exist_ok=True)
        note.write_text(str(new_seed()))
    return int(note.read_text())


def fit_in_tiles(request: Request, schedule: Schedule, tiling: Tiling) -> Run:
    check_scheduler(tiling.scheduler)
    with collected_notes() as notes:
        cube, found, labels, settings = read_scene(request)
        budget, margin = tiling.memory.mosaic_pixels, margin_for(settings)
        mosaic = Mosaic(found.valid, labels, budget, REST, margin)
        few = labels and mosaic.labels(labels)
        counts = (
            f", with {few.labelled.sum():,} of the {labels.labelled.sum():,} labels"
            if few and labels
            else ""
        )
        warn_input(
            f"The scene is too large to sample whole within {tiling.memory.limit / 1e9:.3g} GB."
            f" The shared parameters are learnt from {(mosaic.source >= 0).sum():,} pixels{counts},"
            " and the maps are made in tiles."
        )
        confidence, settings = settings.confidence, mosaic.settings(settings)
        problem = open_problem(mosaic.cube(cube), found, few, request, settings)
    del found
    problem = settle(replace(problem, notes=notes), schedule.cores)
    if labels and few and problem.labels and problem.labels.doubted is not None:
        doubted = mosaic.take(labels.patches, -1)[problem.labels.doubted]
        labels = replace(labels, doubted=np.isin(labels.patches, doubted))
    model = declare_model(problem)
    groups, record = run_model(model, replace(schedule, keep_every=None))[:2]
    del model, problem
    gc.collect()
    if record["partial"]:
        raise KeyboardInterrupt
    recipe = Recipe.of(groups, record)
    confidence = confidence if np.ndim(confidence) else recipe.settings.confidence
    groups["maps"] = map_scene(
        cube, recipe, groups["maps"], schedule.seed, tiling, labels, confidence
    )
    return Run(groups, record)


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
    note = "These maps apply a run to another image. The draws and diagnostics are that run's."
    return Run(kept, {**record, "notes": [note, *notes]})
