"""How much of a scene fits within a memory limit."""

from dataclasses import dataclass

import numpy as np

from pymc_hb.errors import InputError

DEFAULT_LIMIT = "2GB"
BASE_BYTES = 600e6
"""The interpreter, the libraries, and the buffers of a pass over the cube."""

BYTES_PER_PIXEL = {"auto": 2600, "paper": 1300}
MAX_TILE_SIDE, MIN_TILE_SIDE = 288, 64
MAX_MOSAIC_PIXELS, MIN_MOSAIC_PIXELS = 160_000, 50_000
HALO = 16
"""Pixels that a tile reads beyond each side of the part that it keeps."""


@dataclass(frozen=True)
class MemoryPlan:
    limit: float
    preset: str

    @classmethod
    def of(cls, limit: str | float | None, preset: str) -> "MemoryPlan":
        limit = DEFAULT_LIMIT if limit is None else limit
        if limit == DEFAULT_LIMIT:
            # Dask is slow to import, and most scenes never need it.
            return cls(2e9, preset)
        from dask.utils import parse_bytes

        try:
            size = float(parse_bytes(limit) if isinstance(limit, str) else limit)
        except (TypeError, ValueError):
            size = np.nan
        if not size > 0:
            raise InputError(f"memory_limit must be bytes or a size such as '4GB', got {limit!r}.")
        return cls(size, preset)

    @property
    def pixels(self) -> float:
        """Pixels that can be sampled at once. Too low a limit gives the smallest tiles."""
        return max(self.limit - BASE_BYTES, 0) / BYTES_PER_PIXEL[self.preset]

    def holds(self, shape: tuple[int, int]) -> bool:
        return shape[0] * shape[1] <= max(self.pixels, MIN_TILE_SIDE**2)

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
