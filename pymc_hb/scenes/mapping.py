"""Cut a scene into overlapping tiles, run them on Dask, and join their maps."""

import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from itertools import pairwise, product
from operator import itemgetter
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.errors import InputError
from pymc_hb.labels.training import TrainingLabels
from pymc_hb.presets.recipe import Recipe
from pymc_hb.runs.run import Run
from pymc_hb.sampling.pooling import GRID, label_maps
from pymc_hb.sampling.processes import single_threaded_blas
from pymc_hb.scenes.memory import HALO, MemoryPlan
from pymc_hb.scenes.replay import draws_to_replay
from pymc_hb.scenes.tile import Tile, Window
from pymc_hb.settings import Schedule
from pymc_hb.spectra.cube import Cube

_OF_LABELS = ("labels", "label_patches", "label_error", "confidence")


class _TileFiles:
    """The folder of finished tiles. A temporary one lasts as long as a map still refers to it."""

    def __init__(self, folder: str | PathLike | None) -> None:
        self._temporary = None if folder else tempfile.TemporaryDirectory(prefix="pymc-hb-")
        self.folder = Path(folder or self._temporary.name).resolve()  # type: ignore[union-attr]
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot write tiles to {self.folder}: {error}") from error

    def __getstate__(self) -> dict[str, Any]:
        return {"folder": self.folder, "_temporary": None}

    def read(self, path: Path, name: str, shape: tuple, fill: np.ndarray) -> np.ndarray:
        with np.load(path) as maps:
            return (
                maps[name].astype(fill.dtype, copy=False) if name in maps else np.full(shape, fill)
            )


def cuts_of(length: int, side: int) -> list[slice]:
    edges = np.linspace(0, length, -(-length // side) + 1).astype(int).tolist()
    return [slice(*ends) for ends in pairwise(edges)]


def _windows(cuts: list[list[slice]]) -> Iterator[tuple[Window, Window]]:
    """Each tile with its halo, in the scene; and the part of that which is kept."""
    for rows, columns in product(*cuts):
        top, left = max(rows.start - HALO, 0), max(columns.start - HALO, 0)
        window = slice(top, rows.stop + HALO), slice(left, columns.stop + HALO)
        yield (
            window,
            np.s_[rows.start - top : rows.stop - top, columns.start - left : columns.stop - left],
        )


def _client(scheduler: Any, stack: ExitStack) -> Any:
    if not isinstance(scheduler, str):
        return scheduler
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            'A cluster needs the extra "cluster": pip install ".[cluster]".'
        ) from error
    try:
        return stack.enter_context(Client(scheduler, set_as_default=False, timeout=15))
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from error


def check_workers(schedule: Schedule) -> None:
    """Refuse a cluster that does not answer, or whose workers do not see the tiles' folder."""
    with ExitStack() as stack:
        if (client := _client(schedule.scheduler, stack)) is None:
            return
        files = _TileFiles(schedule.work_dir)
        probe = stack.enter_context(tempfile.NamedTemporaryFile(dir=files.folder)).name
        if blind := [
            worker for worker, sees in client.run(os.path.exists, probe).items() if not sees
        ]:
            raise InputError(
                f"The worker {blind[0]} cannot see {files.folder}. On a cluster, work_dir must be a"
                " folder that all machines share."
            )


def _run(tiles: list[Tile], schedule: Schedule, threads: int) -> list[Path]:
    import dask
    from dask.callbacks import Callback
    from rich.progress import Progress

    # A bound method is opaque to Dask, which would otherwise compute the tile's lazy image.
    tasks = [dask.delayed(tile.__call__, name=f"tile-{id(tile)}-{id(tiles)}")() for tile in tiles]
    with ExitStack() as stack:
        bar = stack.enter_context(Progress(disable=not schedule.progress))
        row = bar.add_task(f"Mapping {len(tiles)} tiles", total=len(tiles))
        if (client := _client(schedule.scheduler, stack)) is not None:
            from distributed import KilledWorker, as_completed

            futures = client.compute(tasks)
            try:
                for _ in as_completed(futures, loop=client.loop, with_results=True):
                    bar.advance(row)
            except KilledWorker:
                raise MemoryError(
                    "Workers keep dying on one tile, most likely for want of memory. Give them"
                    " more, or lower memory_limit (--memory-limit), which makes the tiles smaller."
                ) from None
            return client.gather(futures)
        stack.enter_context(single_threaded_blas())
        stack.enter_context(Callback(posttask=lambda *_: bar.advance(row)))
        return list(dask.compute(*tasks, scheduler="threads", num_workers=threads))


def _joined(
    files: _TileFiles, paths: list[Path], cuts: list[list[slice]], like: xr.DataArray
) -> xr.Variable:
    import dask
    import dask.array as da

    fill = np.array(like.attrs.get("no_data", np.nan), like.dtype)
    read, blocks = dask.delayed(files.read, pure=False), iter(paths)

    def block(rows: slice, columns: slice) -> Any:
        shape = (rows.stop - rows.start, columns.stop - columns.start, *like.shape[2:])
        return da.from_delayed(read(next(blocks), like.name, shape, fill), shape, like.dtype)

    strips = [da.concatenate([block(rows, columns) for columns in cuts[1]], 1) for rows in cuts[0]]
    return xr.Variable(like.dims, da.concatenate(strips), like.attrs)


def map_scene(
    cube: Cube,
    run: Run,
    recipe: Recipe,
    schedule: Schedule,
    memory: MemoryPlan,
    labels: TrainingLabels | None = None,
    given: Cube | None = None,
) -> tuple[xr.Dataset, np.ndarray]:
    """The maps that `run` has, for a whole scene, and `count_gaps` of it.

    Large maps stay in their tiles' files.
    """
    files, like = _TileFiles(schedule.work_dir), run.maps
    cuts = [cuts_of(length, memory.tile_side) for length in cube.shape]
    draws, tune = draws_to_replay(run, schedule.full)
    confidence: Any = recipe.settings.confidence if labels else 0.5
    tiles = [
        Tile(
            cube.window(*window),
            core,
            labels and labels.part(itemgetter(window)),
            given and given.window(*window),
            replace(
                recipe,
                settings=replace(
                    recipe.settings,
                    confidence=confidence[window] if np.ndim(confidence) else confidence,
                ),
            ),
            draws,
            tune,
            (schedule.seed, *(w.start + c.start for w, c in zip(window, core, strict=True))),
            files.folder,
        )
        for window, core in _windows(cuts)
    ]
    paths = _run(tiles, schedule, memory.workers(schedule.cores))
    if missing := [path for path in paths if not path.exists()]:
        raise InputError(
            f"The workers wrote {missing[0]}, which cannot be seen from here. On a cluster,"
            " work_dir must be a folder that all machines share."
        )
    names = [n for n, v in like.items() if v.dims[:2] == GRID and n not in _OF_LABELS]
    names += ["label_error"] if labels else []
    variables: dict[Any, Any] = {name: _joined(files, paths, cuts, like[name]) for name in names}
    if labels:
        variables |= label_maps(labels) | (
            {"confidence": (GRID, confidence)} if np.ndim(confidence) else {}
        )
    if recipe.class_ids is not None:
        n_draws = int(np.prod(next(iter(draws.values())).shape[:2]))
        shape, zero = (n_draws, len(recipe.class_ids)), np.array(0)
        areas = sum(files.read(path, "areas", shape, zero) for path in paths)
        variables["class_areas"] = ("area_draw", "class_id"), areas
    coords: Mapping = {
        n: like[n].variable for n in ("class_id", "endmember", "material") if n in like.coords
    }
    maps = xr.Dataset(variables, {**coords, **cube.grid})
    gaps = np.sum([files.read(path, "gaps", (), np.array(0)) for path in paths], 0)
    return maps.compute(scheduler="sync") if maps.nbytes < memory.limit / 10 else maps, gaps
