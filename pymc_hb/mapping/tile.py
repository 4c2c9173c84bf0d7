"""Map one tile, and keep its maps in a file."""

import hashlib
import zipfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from custom_steps.kernels.chunks import long_chunks
from pymc_hb.files import whole_file
from pymc_hb.mapping.heap import reuse_freed_memory
from pymc_hb.mapping.predictor import Predictor
from pymc_hb.sampling.processes import single_threaded_blas
from pymc_hb.scene.scene import Scene, Unread
from pymc_hb.spectra.gaps import FilledCube, count_gaps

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
        reuse_freed_memory()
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
        arrays = [pixels.valid, pixels.inside, pixels.outside, scene.own_map, scene.old_bands]
        arrays += [scene.labels.index, scene.labels.confidence] if scene.labels else []
        arrays += [scene.old_map.index] if scene.old_map else []
        for array in arrays:
            digest.update(b"-" if array is None else np.ascontiguousarray(array).tobytes())
        return digest.hexdigest()[:16]

    def _maps(self, predictor: Predictor, scene: Scene) -> dict[str, np.ndarray]:
        with long_chunks():
            maps = predictor.maps(scene, self.seed, self.wanted, self.core)
        found = {name: maps[name].values[self.core] for name in self.wanted if name in maps}
        return found | ({"areas": maps["class_areas"].values} if "class_areas" in maps else {})
