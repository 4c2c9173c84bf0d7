"""Fit a scene that is too large to hold: learn on a mosaic of it, and map it in tiles."""

import gc
from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from pathlib import Path

from pymc_hb.errors import collected_notes, warn_input
from pymc_hb.inference.run import Run
from pymc_hb.runs.predictor import Predictor
from pymc_hb.runs.problem import Memory
from pymc_hb.runs.remembering import remembered
from pymc_hb.runs.signatures import with_map_shares, with_signatures
from pymc_hb.runs.tiles import check_workers, map_scene
from pymc_hb.scene.inputs import Inputs
from pymc_hb.scene.memory import MemoryPlan
from pymc_hb.scene.mosaic import Mosaic
from pymc_hb.settings import Schedule, new_seed

REST, REST_WITH_OLD_MAP = 0.2, 0.6
"""The share of the mosaic that is taken at random, and not around the labels."""


def lasting_seed(work_dir: str | PathLike) -> int:
    """A seed that is kept with the tiles so that a second run can use them."""
    note = Path(work_dir) / "seed"
    if not note.exists():
        note.parent.mkdir(parents=True, exist_ok=True)
        note.write_text(str(new_seed()))
    return int(note.read_text())


def _on_mosaic(inputs: Inputs, schedule: Schedule, memory: MemoryPlan) -> Inputs:
    labels = inputs.unread.labels
    labels = labels if labels and labels.labelled.any() else None
    rest = REST_WITH_OLD_MAP if inputs.unread.old_map else REST
    mosaic = Mosaic(inputs.valid, labels, memory.mosaic_pixels, rest, inputs.unread.old_map)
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
    # The sample's places are those of the whole scene, so it waits for the whole map.
    return replace(
        inputs,
        unread=mosaic.of(inputs.unread),
        notes=inputs.notes + notes,
        sample=inputs.sample[:0],
    )


def fit_in_tiles(
    inputs: Inputs,
    schedule: Schedule,
    memory: MemoryPlan,
    fit: Callable[[Inputs, Schedule], tuple[Run, Memory]],
) -> tuple[Run, Memory]:
    """`fit` is what fits a scene that can be held whole."""
    check_workers(schedule)
    run, kept = fit(_on_mosaic(inputs, schedule, memory), replace(schedule, keep_every=None))
    kept = Memory(kept.predictor, tiled=(inputs, memory))
    gc.collect()
    if run.partial:
        raise KeyboardInterrupt
    predictor, labels = Predictor.of(run, kept.predictor, full=schedule.full), inputs.unread.labels
    run = replace(
        run,
        maps=map_scene(inputs.unread, run.maps, predictor, schedule, memory)[0],
        label_shapes=labels.shapes_by_patch() if labels else None,
        settings=run.settings | memory.to_repeat(schedule),
    )
    return remembered(with_signatures(with_map_shares(run, predictor), inputs), inputs), kept
