"""The design of a sample: its strata, the seal that each point carries, and the weights."""

import base64
import hashlib
import struct
import zlib
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.files import listing
from pymc_hb.io.maps import strips
from pymc_hb.io.points import DESIGN, SEAL, is_seal
from pymc_hb.io.zones import Zones
from pymc_hb.products.class_map import ClassMap
from pymc_hb.products.estimators import Sample, Z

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
        limits = f"from {least}{why} to {most}"
        raise InputError(f"The number of points must be {limits}, got {count!r}.")


def _shared_out(count: int, weights: np.ndarray, sizes: np.ndarray, least: Any) -> np.ndarray:
    """Whole numbers that sum to `count`, by `weights`, from `least` up to `sizes`."""
    given = np.minimum(least, sizes)
    for _ in range(count - given.sum()):
        claims = weights / np.sqrt(given * (given + 1) + 1e-9)
        given[np.where(given < sizes, claims, -1).argmax()] += 1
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
    sizes = np.bincount(of_cell.ravel(), cells.ravel()).astype(int)
    return of_cell.ravel(), sizes, np.array(points)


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
        ratio, whole = margin / (reach or margin), 1 / sizes.sum()
        wanted = 1 / ((1 / count - whole) * ratio**2 + whole)
        if (count := max(np.ceil(wanted), least)) > MOST_POINTS:
            raise InputError(
                f"A margin of {margin} would take about {count:,.0f} points. Allow a wider one."
            )
    return int(min(count, cells.sum()))


_KEYS = ["plan", *DESIGN]
"""A plan is one way to cut the map into strata. Samples with the same plan are one sample."""
_LAYOUT = struct.Struct(">IIQI")
_BY_ZONE = "For the areas of one district, give its outline as zones (--zones)."


class Weighed(NamedTuple):
    points: pd.DataFrame
    sample: Sample
    unfilled: int
    is_whole: bool = True
    """False if only some zones were checked, so that the sample says nothing of the others."""


def _masked(content: bytes, row: int, column: int) -> bytes:
    mask = hashlib.blake2b(b"%d %d" % (row, column), digest_size=len(content)).digest()
    return bytes(a ^ b for a, b in zip(content, mask, strict=True))


def design_columns(strata: Strata, rows: np.ndarray, columns: np.ndarray) -> dict[str, Any]:
    """The three plain columns, and the seal: all of them again, scrambled by the point's place.

    A seal thus tells an interpreter nothing, and one that is copied to another pixel is void.
    """
    own = strata.index[rows, columns].astype(int)
    plan = zlib.crc32(np.r_[strata.pixels, strata.points].astype("<i8").tobytes())
    plain = (own + 1, strata.pixels[own], strata.points[own])
    seals = [
        base64.b32encode(_masked(_LAYOUT.pack(plan, *values), row, column)).decode().lower()
        for row, column, *values in zip(rows, columns, *plain, strict=True)
    ]
    return dict(zip(DESIGN, plain, strict=True)) | {SEAL: seals}


def _stated(points: pd.DataFrame) -> pd.DataFrame:
    """The `_KEYS` of each point, with NaN for those that are part of no sample."""
    plain = points.reindex(columns=list(DESIGN))
    # A stratum may have a name instead of its number.
    numbers = pd.factorize(plain["stratum"].mask(plain["stratum"] == ""))[0]
    plain = plain.apply(pd.to_numeric, errors="coerce")
    plain["stratum"] = np.where(numbers < 0, np.nan, numbers)
    stated = plain.fillna({"stratum_points": 0}).assign(plan=-1)[_KEYS].to_numpy(float, copy=True)
    for i, seal in enumerate(points.get(SEAL, [])):
        if is_seal(seal):
            content = base64.b32decode(seal.strip(), casefold=True)
            values = _LAYOUT.unpack(_masked(content, points["row"].iat[i], points["col"].iat[i]))
            stated[i] = values if values[2] < 2**40 else np.nan
    return pd.DataFrame(stated, points.index, _KEYS)


def _recovered(points: pd.DataFrame, mapped: ClassMap) -> pd.DataFrame | None:
    """The design of a whole sample of this map, if the points fill each of its strata exactly."""
    try:
        strata = stratify(mapped, len(points))
    except InputError:
        return None
    own = strata.index[points["row"], points["col"]].astype(int)
    if not np.array_equal(np.bincount(own + 1), [0, *strata.points]):
        return None
    warn_input(
        f"These points lack their design. They fit the strata of {len(points)} validation points,"
        " and are weighed as such. If they are not a probability sample, the areas are biased."
    )
    values = (-1, own, strata.pixels[own], strata.points[own])
    return pd.DataFrame(dict(zip(_KEYS, values, strict=True)), points.index)


def _by_mapped_class(points: pd.DataFrame, mapped: ClassMap) -> Weighed:
    if points.reindex(columns=list(DESIGN[1:])).notna().any(axis=None):
        raise InputError(
            "The points have lost their weights, or their row and col were changed. Copy those"
            f" columns and {listing((*DESIGN, SEAL))} from the file that validation_points wrote."
        )
    warn_input(
        "These points are not a probability sample as validation_points draws one. They are taken"
        " as drawn at random within each mapped class. If they were placed by eye, the areas are"
        " biased and the intervals do not hold."
    )
    filled, sizes = points[points["filled"]], mapped.mapped[0]
    present, strata = np.unique(filled["mapped"], return_inverse=True)
    if (unseen := np.setdiff1d(np.flatnonzero(sizes), present)).size:
        names = listing(mapped.names[i] for i in mapped.ids[unseen])
        raise InputError(
            f"No filled point lies in what is mapped as {names}. Every class needs some."
        )
    return Weighed(filled, Sample(strata, sizes[present]), len(points) - len(filled))


def _drawn(points: pd.DataFrame) -> pd.DataFrame:
    """Without the rows that were added by hand, and with each pixel once in a sample."""
    if added := int((is_added := points[_KEYS].isna().any(axis=1)).sum()):
        warn_input(
            f"{added} points were added to the sample, or had their row or col changed. They were"
            " not drawn at random, and are left out."
        )
    points, place = points[~is_added], ["plan", "stratum", "stratum_pixels", "row", "col"]
    answers = points[points["filled"]].groupby(place)["truth"].nunique()
    if disputed := int((answers > 1).sum()):
        warn_input(f"{disputed} points are listed twice, with different truths. The first counts.")
    return points.sort_values("filled", ascending=False, kind="stable").drop_duplicates(place)


def _share_outside(points: pd.DataFrame, mapped: ClassMap) -> float:
    """Of the map, around the box that holds the points."""
    step = max(mapped.values.shape) // 300 + 1
    valid = mapped.positions_of(mapped.values[::step, ::step].values) >= 0
    rows, columns = (slice(x.min(), x.max() + 1) for x in points[["row", "col"]].values.T // step)
    return 1 - valid[rows, columns].sum() / (valid.sum() or 1)


def _share_unvisited(points: pd.DataFrame, mapped: ClassMap, zones: Zones) -> float:
    """Of the map, in the largest zone that has no point."""
    sizes = mapped.totals(zones)[0].sum(1)
    sizes[zones.index[points["row"], points["col"]]] = 0
    return sizes.max() / mapped.mapped[0].sum()


def weigh(points: pd.DataFrame, mapped: ClassMap, zones: Zones | None) -> Weighed:
    """The points that count, with their weights. They have the columns `filled` and `mapped`."""
    design = _stated(points)
    if design.isna().any(axis=1).all() and (design := _recovered(points, mapped)) is None:
        return _by_mapped_class(points, mapped)
    points = _drawn(points.assign(**design))
    strata = points.groupby(_KEYS)["filled"].agg(rows="size", filled="sum").reset_index()
    stated = strata["stratum_points"]
    if ((strata["plan"] < 0) & (strata["rows"] > stated) & (stated > 0)).any():
        warn_input(
            "Some strata have more points than were drawn for them. That is sound if samples were"
            " joined. Rows that were added by hand bias the areas."
        )
    strata["drawn"] = np.maximum(strata["rows"], stated)
    unfilled, total = int((strata["drawn"] - strata["filled"]).sum()), mapped.mapped[0].sum()
    points, strata = points[points["filled"]], strata[strata["filled"] > 0]
    if points.empty:
        raise InputError("No point of the sample has a true class yet.")
    # A plan without seals may be several samples of an earlier release, each of the whole map.
    layers = strata.groupby("plan")["stratum_pixels"].transform("sum") / total
    is_complete = layers % 1 == 0
    # How many of the points a part of the map would get at least, for each share of its area.
    density = strata["drawn"] / strata["stratum_pixels"]
    rate = len(points) * density.min() / np.average(density, weights=strata["stratum_pixels"])
    if zones and (unfilled or not is_complete.any()):
        share = _share_unvisited(points, mapped, zones)
        if share * rate > 4 or (share > 0 and not is_complete.any() and layers.max() < 1):
            sizes = strata["stratum_pixels"] * strata["filled"] / strata["drawn"]
            return Weighed(*_sample(points, strata.assign(size=sizes, layers=1)), 0, False)
    if not is_complete.any():
        raise InputError(
            f"The strata of the filled points hold {layers.max() * total:,.0f} pixels, and this map"
            f" has {total:,.0f}. Either some stratum has no filled point, or the points were drawn"
            f" for another image or mask. {_BY_ZONE}"
        )
    if unfilled and (share := _share_outside(points, mapped)) * rate > 15:
        raise InputError(
            f"The filled points leave out {share:.0%} of the map in one piece, so they cannot give"
            f" its areas. Fill in points from all over it. {_BY_ZONE}"
        )
    if spare := strata["filled"][~is_complete].sum():
        warn_input(
            f"{spare} points are left out: their sample has strata without a filled point, or was"
            " drawn for another mask."
        )
    strata = strata.assign(size=strata["stratum_pixels"], layers=layers)[is_complete]
    return Weighed(*_sample(points, strata), unfilled)


def _sample(points: pd.DataFrame, strata: pd.DataFrame) -> tuple[pd.DataFrame, Sample]:
    """Each plan counts by its number of points."""
    shares = strata.groupby("plan")["filled"].transform("sum") / strata["filled"].sum()
    points = points.merge(strata[_KEYS].assign(own=np.arange(len(strata))), on=_KEYS)
    sizes, shares = strata["size"].to_numpy(), (shares / strata["layers"]).to_numpy()
    return points, Sample(points["own"].to_numpy(), sizes, shares)
