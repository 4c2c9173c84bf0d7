"""How a map is cut into strata, and how many points each one gets."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from pymc_hb.errors import InputError
from pymc_hb.io.maps import strips
from pymc_hb.io.zones import Zones
from pymc_hb.products.class_map import ClassMap
from pymc_hb.products.estimators import Z

LEVELS = 256
UNFORESEEN = 0.05
"""Added to the variance that the model expects at a pixel: it is sometimes sure and wrong."""
POINTS_A_STRATUM, MOST_STRATA = 12, 6
FLOOR_SHARE = 0.25
"""The share of the points that is spread evenly over the classes, so that rare ones have some."""
POINTS_A_ZONE = 50
"""What each zone gets first, if there are that many."""
UNSEEN_VARIANCE, MOST_POINTS = 0.004, 50_000
_NEED = np.sqrt(((np.arange(LEVELS) + 0.5) / LEVELS) ** 2 + UNFORESEEN)


@dataclass(frozen=True)
class Strata:
    """`index` (y, x) holds each pixel's stratum from 0, or -1. The others are by stratum."""

    index: np.ndarray
    pixels: np.ndarray
    points: np.ndarray

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """The flat indices of a sample, in random order: one that is cut short is still random."""
        pairs = zip(self.pixels, self.points, strict=True)
        ranks = np.concatenate([rng.choice(size, n, replace=False) for size, n in pairs])
        own, chosen = np.repeat(np.arange(len(self.points)), self.points), np.empty_like(ranks)
        for rows in strips(len(self.index)):
            strip = self.index[rows].ravel()
            counts = np.bincount(strip + 1, minlength=len(self.points) + 1)
            here = (ranks >= 0) & (ranks < counts[own + 1])
            places = np.argsort(strip, kind="stable")[counts.cumsum()[own[here]] + ranks[here]]
            chosen[here] = rows.start * self.index.shape[1] + places
            ranks -= counts[own + 1]
        return rng.permutation(chosen)


def check_count(count: int, least: int, most: int | np.integer, why: str = "") -> None:
    if not (isinstance(count, Integral) and least <= count <= most):
        raise InputError(
            f"The number of points must be from {least}{why} to {most}, got {count!r}."
        )


def _shared_out(count: int, weights: np.ndarray, sizes: np.ndarray, least: Any) -> np.ndarray:
    """Whole numbers that sum to `count`, by `weights`, from `least` up to `sizes`."""
    given = np.minimum(least, sizes)
    for _ in range(count - given.sum()):
        given[
            np.where(given < sizes, weights / np.sqrt(given * (given + 1) + 1e-9), -1).argmax()
        ] += 1
    return given


def _cut(pixels: np.ndarray, count: int) -> tuple[np.ndarray, list[int]]:
    """From the pixels (J, LEVELS): each cell's stratum, and each stratum's points.

    Points go where the model expects most variance (Neyman 1934).
    """
    need = pixels * _NEED
    least = max(2, int(FLOOR_SHARE * count / np.count_nonzero(pixels.sum(1))))
    by_class = _shared_out(count, need.sum(1), pixels.sum(1), least)
    strata = np.zeros(pixels.shape, int)
    points: list[int] = []
    for j in np.flatnonzero(by_class):
        parts = np.clip(by_class[j] // POINTS_A_STRATUM, 1, MOST_STRATA)
        used = pixels[j] > 0
        middle = (np.cumsum(need[j]) - need[j] / 2) / need[j].sum()
        own = np.unique((middle[used] * parts).astype(int), return_inverse=True)[1]
        strata[j, used] = len(points) + own
        sizes = np.bincount(own, pixels[j, used]).astype(int)
        points += _shared_out(by_class[j], np.bincount(own, need[j, used]), sizes, 2).tolist()
    return strata, points


def _cut_zones(pixels: np.ndarray, count: int) -> tuple[np.ndarray, list[int]]:
    """As `_cut`, from the pixels (zone, J, LEVELS)."""
    sizes = pixels.sum((1, 2))
    check_count(count, np.minimum(sizes, 2).sum(), sizes.sum(), " (two a zone)")
    # What lies in no zone needs only its share, for the totals of the whole map.
    floor = np.full(len(sizes), 2)
    spare, n_zones = count - min(sizes[-1], 2), int(np.count_nonzero(sizes[:-1])) or 1
    floor[:-1] = max(2, min(POINTS_A_ZONE, spare // n_zones))
    by_zone = _shared_out(count, pixels.sum(1) @ _NEED, sizes, floor)
    strata = np.zeros(pixels.shape, np.int32)
    points: list[int] = []
    for zone in np.flatnonzero(by_zone):
        own = pixels[zone]
        # Two points for every rare class would leave too few for the common ones.
        if by_zone[zone] < 4 * np.count_nonzero(own.sum(1)):
            own = own.sum(0, keepdims=True)
        cells, counts = _cut(own, by_zone[zone])
        strata[zone] = len(points) + cells
        points += counts
    return strata, points


def _cells(mapped: ClassMap, zones: Zones | None) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's cell (y, x) or -1, and the cells' sizes (zone, mapped class, doubt)."""
    shape = (len(zones.names) + 1 if zones else 1, len(mapped.ids), LEVELS)
    index, pixels = np.empty(mapped.values.shape, np.int32), np.zeros(np.prod(shape) + 1, int)
    for rows, positions in mapped.strips():
        level = (np.sqrt(np.clip(mapped.doubt(rows), 0, 0.999)) * LEVELS).astype(int)
        group = positions + (zones.index[rows] * shape[1] if zones else 0)
        index[rows] = np.where(positions < 0, -1, group * LEVELS + level)
        pixels += np.bincount(index[rows].ravel() + 1, minlength=len(pixels))
    return index, pixels[1:].reshape(shape)


def _plan(cells: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's stratum, flat; and each stratum's pixels and points."""
    if len(cells) > 1:
        of_cell, points = _cut_zones(cells, count)
    else:
        check_count(count, np.minimum(cells.sum(2), 2).sum(), cells.sum(), " (two a mapped class)")
        of_cell, points = _cut(cells[0], count)
    return (
        of_cell.ravel(),
        np.bincount(of_cell.ravel(), cells.ravel()).astype(int),
        np.array(points),
    )


def stratify(mapped: ClassMap, count: int, zones: Zones | None = None) -> Strata:
    """Strata by zone, mapped class and the level of doubt, for a sample of `count` points."""
    index, cells = _cells(mapped, zones)
    of_cell, sizes, points = _plan(cells, count)
    # Short integers sort in linear time.
    kind = np.int16 if len(points) < 2**15 - 1 else np.int32
    return Strata(np.r_[of_cell, -1].astype(kind)[index], sizes, points)


def count_for(mapped: ClassMap, margin: float, zones: Zones | None) -> int:
    """The points that give each area within a `margin` of the map, if that errs as it says."""
    if isinstance(margin, bool) or not (isinstance(margin, Real) and 0 < float(margin) < 0.5):
        raise InputError(f"margin is a share of the map, such as 0.02 for 2%. Got {margin!r}.")
    (index, cells), step = _cells(mapped, zones), int(np.sqrt(mapped.values.size / 1e5)) + 1
    some = index[::step, ::step]
    if mapped.probabilities is None:
        variances = np.square((some[some >= 0, None] % LEVELS + 0.5) / LEVELS) / 2 + UNFORESEEN
    else:
        shares = mapped.probabilities[::step, ::step].values[some >= 0]
        variances = shares * (1 - shares) + UNSEEN_VARIANCE
    least = POINTS_A_STRATUM * np.count_nonzero(cells.sum((0, 2))) + 2 * len(cells)
    least, count = min(least, cells.sum()), min(max(least, 300), cells.sum())
    for _ in range(5):
        of_cell, sizes, points = _plan(cells, int(count))
        each = (sizes / points - 1)[of_cell[some[some >= 0]]]
        reach = Z * np.sqrt((each @ variances).max() / len(each) / sizes.sum())
        wanted = 1 / (
            (1 / count - 1 / sizes.sum()) * (margin / (reach or margin)) ** 2 + 1 / sizes.sum()
        )
        if (count := max(np.ceil(wanted), least)) > MOST_POINTS:
            raise InputError(
                f"A margin of {margin} would take about {count:,.0f} points. Allow a wider one."
            )
    return int(min(count, cells.sum()))
