"""Cut a scene into overlapping tiles, map them on threads or on Dask, and join their maps."""

import hashlib
import os
import tempfile
import zipfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle, pairwise, product
from operator import itemgetter, methodcaller
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from custom_steps.toolkit import long_chunks
from pymc_hb.errors import InputError
from pymc_hb.files import whole_file
from pymc_hb.inference.chains import single_threaded_blas
from pymc_hb.inference.pooling import GRID
from pymc_hb.progress import report
from pymc_hb.runs.predictor import Predictor, given_maps
from pymc_hb.scene.gaps import FilledCube, count_gaps
from pymc_hb.scene.memory import HALO, MemoryPlan
from pymc_hb.scene.scene import Scene, Unread
from pymc_hb.settings import Schedule

Window = tuple[slice, slice]


def _is_whole(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None and "gaps.npy" in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


@dataclass
class Tile:
    unread: Unread
    """The tile with its halo."""
    core: Window
    """The part of it that is kept."""
    wanted: tuple[str, ...]
    """The names of the maps."""
    seed: tuple[int, ...]
    folder: Path

    def __call__(self, predictor: Predictor) -> Path:
        """The file that holds the tile's maps. One that is already there is not made again."""
        cube = self.unread.cube.loaded()
        scene = replace(self.unread, cube=cube).read(predictor.basis)
        name = f"{self.seed[1]}-{self.seed[2]}-{self._fingerprint(predictor, scene)}.npz"
        if not _is_whole(path := self.folder / name):
            maps = self._maps(predictor, scene) if scene.valid[self.core].any() else {}
            has_gaps = isinstance(cube, FilledCube) or not scene.valid.all()
            none = np.zeros(2 + predictor.basis.endmembers.sizes["band"], int)
            maps["gaps"] = count_gaps(cube.window(*self.core)) if has_gaps else none
            with whole_file(path) as scratch:
                np.savez(scratch, allow_pickle=False, **maps)
        return path

    def on_worker(self, predictor: Predictor) -> Path:
        with single_threaded_blas():
            return self(predictor)

    def _fingerprint(self, predictor: Predictor, scene: Scene) -> str:
        call = predictor.fingerprint, self.seed, self.core, self.wanted
        digest, pixels = hashlib.sha256(repr(call).encode()), scene.pixels
        arrays: list[Any] = [pixels.valid, pixels.inside, pixels.outside]
        arrays += [scene.own_map, scene.old_bands, scene.features]
        if labels := scene.labels:
            arrays += [labels.index, labels.confidence, labels.checked]
        arrays += [scene.old_map.index] if scene.old_map else []
        for array in arrays:
            digest.update(b"-" if array is None else np.ascontiguousarray(array).tobytes())
        return digest.hexdigest()[:16]

    def _maps(self, predictor: Predictor, scene: Scene) -> dict[str, np.ndarray]:
        with long_chunks():
            maps = predictor.maps(scene, self.seed, self.wanted, self.core)
        found = {name: maps[name].values[self.core] for name in self.wanted if name in maps}
        return found | ({"areas": maps["class_areas"].values} if "class_areas" in maps else {})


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
            found = maps[name] if name in maps else np.full(shape, fill)
        return found.astype(fill.dtype, copy=False)


def cuts_of(length: int, side: int) -> list[slice]:
    edges = np.linspace(0, length, -(-length // side) + 1).astype(int).tolist()
    return [slice(*ends) for ends in pairwise(edges)]


def _windows(cuts: list[list[slice]]) -> Iterator[tuple[Window, Window]]:
    """Each tile with its halo, in the scene; and the part of that which is kept."""
    for rows, columns in product(*cuts):
        top, left = max(rows.start - HALO, 0), max(columns.start - HALO, 0)
        window = slice(top, rows.stop + HALO), slice(left, columns.stop + HALO)
        core = np.s_[rows.start - top : rows.stop - top, columns.start - left : columns.stop - left]
        yield window, core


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
        seen = client.run(os.path.exists, probe)
        if blind := [worker for worker, sees in seen.items() if not sees]:
            raise InputError(
                f"The worker {blind[0]} cannot see {files.folder}. On a cluster, work_dir must be a"
                " folder that all machines share."
            )


def _run(tiles: list[Tile], predictor: Predictor, schedule: Schedule, threads: int) -> list[Path]:
    paths, stage = [], f"Mapping {len(tiles)} tiles"
    with ExitStack() as stack:
        if (client := _client(schedule.scheduler, stack)) is None:
            stack.enter_context(single_threaded_blas())
            pool = ThreadPoolExecutor(threads)
            stack.callback(pool.shutdown, cancel_futures=True)
            for path in pool.map(lambda tile: tile(predictor), tiles):
                paths.append(path)
                report(stage, len(paths), len(tiles))
            return paths
        import dask
        from distributed import KilledWorker, as_completed

        # A bound method is opaque to Dask, which would otherwise take the predictor apart, and
        # compute the tile's lazy image. Tiles go where their predictor is, so each worker has one.
        send = dask.delayed(partial(_same, predictor).__call__, pure=False)
        copies = cycle([send() for _ in client.nthreads() or [None]])
        tasks = [dask.delayed(tile.on_worker, pure=False)(next(copies)) for tile in tiles]
        futures = client.compute(tasks)
        try:
            for done, _ in enumerate(as_completed(futures, loop=client.loop, with_results=True)):
                report(stage, done + 1, len(tiles))
        except KilledWorker:
            raise MemoryError(
                "Workers keep dying on one tile, most likely for want of memory. Give them"
                " more, or lower memory_limit (--memory-limit), which makes the tiles smaller."
            ) from None
        return client.gather(futures)


def _same(predictor: Predictor) -> Predictor:
    return predictor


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
    unread: Unread, like: xr.Dataset, predictor: Predictor, schedule: Schedule, memory: MemoryPlan
) -> tuple[xr.Dataset, np.ndarray]:
    """The maps that `like` has, for a whole scene, and `count_gaps` of it.

    Large maps stay in their tiles' files.
    """
    files, labels = _TileFiles(schedule.work_dir), unread.labels
    cuts = [cuts_of(length, memory.tile_side) for length in unread.cube.shape]
    variables: dict[Any, Any] = given_maps(labels, unread.old_map)
    if "old_classes" in like:
        variables.pop("old_classes", None)
    if labels and np.ndim(labels.confidence):
        variables["confidence"] = GRID, labels.confidence
    if "old_map_confusion" in like:
        variables["old_map_confusion"] = like["old_map_confusion"]
    names = tuple(str(n) for n, v in like.items() if v.dims[:2] == GRID and n not in variables)
    tiles = []
    for window, core in _windows(cuts):
        part = unread.part(methodcaller("window", *window), itemgetter(window), itemgetter(window))
        corner = (w.start + c.start for w, c in zip(window, core, strict=True))
        tiles.append(Tile(part, core, names, (schedule.seed, *corner), files.folder))
    paths = _run(tiles, predictor, schedule, memory.workers(schedule.cores))
    if missing := [path for path in paths if not path.exists()]:
        raise InputError(
            f"The workers wrote {missing[0]}, which cannot be seen from here. On a cluster,"
            " work_dir must be a folder that all machines share."
        )
    variables |= {name: _joined(files, paths, cuts, like[name]) for name in names}
    coords = {n: like[n].variable for n in ("endmember", "material") if n in like.coords}
    if predictor.class_ids is not None:
        areas = sum(files.read(path, "areas", (), np.array(0)) for path in paths)
        variables["class_areas"] = ("area_draw", "class_id"), areas
        coords["class_id"] = xr.Variable("class_id", predictor.class_ids)
    maps = xr.Dataset(variables, {**coords, **unread.cube.grid})
    gaps = np.sum([files.read(path, "gaps", (), np.array(0)) for path in paths], 0)
    return maps.compute(scheduler="sync") if maps.nbytes < memory.limit / 10 else maps, gaps
