"""How much of a scene fits within a memory limit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_hb.errors import InputError
from pymc_hb.scene.basis import Basis
from pymc_hb.settings import Schedule, Settings
from pymc_hb.spec import PRESETS

DEFAULT_LIMIT = 2e9
BASE_BYTES = 600e6
"""The interpreter, the libraries, and the buffers of a pass over the cube."""

MAX_TILE_SIDE, MIN_TILE_SIDE = 288, 64
MAX_MOSAIC_PIXELS, MIN_MOSAIC_PIXELS = 160_000, 50_000
HALO = 16
"""Pixels that a tile reads beyond each side of the part that it keeps."""


def checked_limit(limit: str | float | None) -> float:
    if limit is None:
        return DEFAULT_LIMIT
    # Dask is slow to import, and most scenes never need it.
    from dask.utils import parse_bytes

    try:
        size = float(parse_bytes(limit) if isinstance(limit, str) else limit)
    except (TypeError, ValueError):
        size = np.nan
    if not size > 0:
        raise InputError(f"memory_limit must be bytes or a size such as '4GB', got {limit!r}.")
    return size


@dataclass(frozen=True)
class MemoryPlan:
    limit: float
    pixel_bytes: int
    """The arrays of the process that holds the data and every chain's running summaries."""
    always_whole: int

    @classmethod
    def of(cls, schedule: Schedule, settings: Settings, basis: Basis, classes: int) -> "MemoryPlan":
        endmembers, bands = len(basis.endmembers), basis.axes.bands
        # The most that a preset chooses, so that giving its choice back leaves the plan as it is.
        clusters = max(settings.n_clusters or 0, 6 * classes, endmembers + 1)
        features = 800 if settings.n_features else 0
        evidence = 4 * (bands.shape[1] + 12 * classes) if bands.size else 0
        shared = 250 + features + evidence + 72 * endmembers + 4 * clusters + 16 * classes
        each_chain = (56 if settings.brightness else 40) * endmembers + 2 * clusters + 10 * classes
        limit, whole = checked_limit(schedule.memory_limit), PRESETS[settings.preset].always_whole
        return cls(limit, shared + schedule.chains * each_chain, whole)

    def to_repeat(self, schedule: Schedule) -> dict[str, Any]:
        """What a call that repeats the maps needs. The limit sets the tiles' size."""
        limit = {} if schedule.memory_limit is None else {"memory_limit": self.limit}
        return limit | ({"full": True} if schedule.full else {})

    @property
    def pixels(self) -> float:
        """Pixels that can be sampled at once. Too low a limit gives the smallest tiles."""
        return max(self.limit - BASE_BYTES, 0) / self.pixel_bytes

    def holds(self, size: int, is_limit_given: bool) -> bool:
        least = 0 if is_limit_given else self.always_whole
        return size <= max(self.pixels, least, MIN_TILE_SIDE**2)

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
