"""How much of a scene fits within a memory limit."""

from dataclasses import dataclass

import numpy as np

from pymc_hb.errors import InputError
from pymc_hb.model.settings import Settings

DEFAULT_LIMIT = 2e9
WHOLE_BY_DEFAULT = {"auto": 540_000, "paper": 1_080_000}
"""Pixels that are sampled whole unless a limit is given, since only whole runs can be refitted."""

BASE_BYTES = 600e6
"""The interpreter, the libraries, and the buffers of a pass over the cube."""

MAX_TILE_SIDE, MIN_TILE_SIDE = 288, 64
MAX_MOSAIC_PIXELS, MIN_MOSAIC_PIXELS = 160_000, 50_000
HALO = 16
"""Pixels that a tile reads beyond each side of the part that it keeps."""


def checked_limit(limit: str | float | None) -> float | None:
    if limit is None:
        return None
    from dask.utils import parse_bytes

    try:
        size = float(parse_bytes(limit) if isinstance(limit, str) else limit)
    except (TypeError, ValueError):
        size = np.nan
    if not size > 0:
        raise InputError(f"memory_limit must be bytes or a size such as '4GB', got {limit!r}.")
    return size


def bytes_per_pixel(settings: Settings, endmembers: int, classes: int, chains: int) -> int:
    """The arrays of the process that holds the data and every chain's running summaries."""
    clusters = settings.n_clusters or max(6 * classes, endmembers + 1)
    features = 800 if settings.preset == "auto" or settings.n_features else 0
    each_chain = (
        (56 if settings.preset == "auto" else 40) * endmembers + 2 * clusters + 10 * classes
    )
    return 250 + features + 72 * endmembers + 4 * clusters + 16 * classes + chains * each_chain


@dataclass(frozen=True)
class MemoryPlan:
    given_limit: float | None
    pixel_bytes: int

    @property
    def limit(self) -> float:
        return self.given_limit or DEFAULT_LIMIT

    @property
    def pixels(self) -> float:
        """Pixels that can be sampled at once. Too low a limit gives the smallest tiles."""
        return max(self.limit - BASE_BYTES, 0) / self.pixel_bytes

    def holds(self, size: int, preset: str) -> bool:
        most = self.pixels if self.given_limit else WHOLE_BY_DEFAULT[preset]
        return size <= max(most, MIN_TILE_SIDE**2)

    @property
    def tile_side(self) -> int:
        """From the limit alone, so that the result does not depend on the number of workers."""
        return int(np.clip(np.sqrt(self.pixels / 3) - 2 * HALO, MIN_TILE_SIDE, MAX_TILE_SIDE))

    def workers(self, cores: int) -> int:
        """Threads that can each hold a tile. The smallest tiles are too small to matter."""
        fitting = self.pixels / (self.tile_side + 2 * HALO) ** 2
        return int(min(cores, max(fitting, 2)))

    @property
    def mosaic_pixels(self) -> int:
        return int(np.clip(self.pixels / 2, MIN_MOSAIC_PIXELS, MAX_MOSAIC_PIXELS))
