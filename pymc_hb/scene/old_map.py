"""An earlier land-cover map as a source of labels: its codes, their legend and its cells."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import count
from numbers import Real
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.optimize import linear_sum_assignment

from pymc_hb.errors import MAX_CLASSES, InputError, note_input, warn_input
from pymc_hb.io.classes import ClassTable, name_key
from pymc_hb.io.files import listing
from pymc_hb.scene.labels import TrainingLabels

CLEARLY = 0.3
"""Another pairing of codes and classes must agree with this share more of the labels."""


@dataclass
class OldMap:
    index: np.ndarray
    """(H, W): the position in `codes` of each pixel's code, -1 where the map says nothing."""
    codes: np.ndarray
    """(K,)."""
    allowed: np.ndarray
    """(K, J): the classes that the legend gives each code."""
    cell: float
    """The side of its cells, in pixels."""

    def part(self, take: Callable[[np.ndarray], np.ndarray]) -> "OldMap":
        """A window or a mosaic. `take` cuts it from a map, with -1 for no code."""
        return replace(self, index=take(self.index))


def _whole(value: Any) -> int | None:
    return int(float(value)) if isinstance(value, Real) and float(value).is_integer() else None


class Legend:
    """From an old map's codes, or their names, to classes as ids or names."""

    def __init__(self, given: Any) -> None:
        if not isinstance(given, Mapping | None):
            raise InputError(f"legend must be a dict or the path of a CSV, got {given!r}.")
        self.is_given, self._table = given is not None, dict[str, list]()
        for code, value in (given or {}).items():
            items = value if isinstance(value, list | tuple | set) else [value]
            key = name_key(code if _whole(code) is None else _whole(code))
            self._table[key] = [item for item in items if item is not None and item == item]

    def classes(self, code: float, name: str) -> list | None:
        return self._table.get(str(_whole(code)), self._table.get(name_key(name)))

    def of(self, codes: list[int], names: Mapping[int, str]) -> list[list]:
        found = [self.classes(code, names.get(code, "")) for code in codes]
        if forgotten := [names.get(c, c) for c, x in zip(codes, found, strict=True) if x is None]:
            raise InputError(
                f"The legend has no entry for the old map's codes {listing(forgotten)}. Give each a"
                " class, or None (an empty cell in a CSV) to leave it out."
            )
        return [classes or [] for classes in found]


def _by_overlap(old: TrainingLabels, labels: TrainingLabels) -> list[list] | None:
    """The codes' classes, where the two sources number the same classes differently.

    Named polygons get their ids from the alphabet, so beside bare numbers those ids mean nothing.
    """
    at, overlap = old.labelled & labels.labelled, np.zeros((len(old.ids), len(labels.ids)))
    np.add.at(overlap, (old.index[at], labels.index[at]), 1)
    rows, columns = linear_sum_assignment(overlap, maximize=True)
    gain = overlap[rows, columns].sum() - overlap[old.ids[:, None] == labels.ids].sum()
    if gain <= CLEARLY * at.sum():
        return None
    meet = overlap[rows, columns] > 0
    pairs = dict(zip(old.ids[rows[meet]].tolist(), labels.ids[columns[meet]].tolist(), strict=True))
    found = listing(f"{old.names.get(c, c)} as {labels.names.get(j, j)}" for c, j in pairs.items())
    if not (old.has_text_classes or labels.has_text_classes):
        warn_input(
            f"Under the labels, the old map's codes look like other classes: {found}. If they are,"
            " say so with legend (--legend)."
        )
        return None
    warn_input(
        f"The old map's codes are paired with the labels' classes by where they lie: {found}. To"
        " choose yourself, give legend (--legend)."
    )
    spare = count(int(max(*old.ids, *labels.ids)) + 1)
    return [[pairs.get(c, next(spare) if c in labels.ids else c)] for c in old.ids.tolist()]


def _class_ids(
    meanings: list[list], codes: list[int], table: ClassTable, taken: list[int]
) -> list[list[int]]:
    """Ids for the `meanings`. New names join the `table`, and keep their codes if they can."""
    items = [item for each in meanings for item in each]
    numbers = [x for x in items if not isinstance(x, str)]
    if odd := [x for x in numbers if _whole(x) is None or abs(x) >= 2**31]:
        raise InputError(
            f"A class in the legend is a name, or a whole number below 2³¹. Got {odd[0]!r}."
        )
    taken = [*taken, *map(int, numbers)]
    texts = sorted({x for x in items if isinstance(x, str)}, reverse=True)
    new = {name_key(x): x for x in texts if table.id_of(x) is None}
    own = {
        key: [c for c, each in zip(codes, meanings, strict=True) if key in map(name_key, each)]
        for key in new
    }
    ids = [found[0] for found in own.values() if len(found) == 1]
    keeps_codes = len(set(ids) - set(taken)) == len(new)
    for number, name in enumerate(sorted(new.values()), max([0, *taken]) + 1):
        table.add(own[name_key(name)][0] if keeps_codes else number, name)
    return [[int(table.id_of(x) or 0 if isinstance(x, str) else x) for x in m] for m in meanings]


def apply_legend(
    old: TrainingLabels, legend: Legend, labels: TrainingLabels | None, cell: float
) -> tuple[OldMap, TrainingLabels]:
    """The `old` map read through its legend, and the labels with the classes of both.

    `cell` is the side of the file's pixels, or 1.
    """
    labels = labels or TrainingLabels(np.full(old.index.shape, -1, np.int16), np.empty(0, int))
    table, codes = ClassTable(labels.names), old.ids.tolist()
    names, by_name = table.names, bool(labels.names and old.names)
    if legend.is_given:
        meanings = legend.of(codes, old.names)
    elif by_name:
        meanings = [[old.names.get(code, code)] for code in codes]
    else:
        paired = _by_overlap(old, labels) if len(labels.ids) else None
        meanings = paired or [[code] for code in codes]
    if len(labels.ids) and not names and any(isinstance(x, str) for m in meanings for x in m):
        raise InputError(
            "The legend names its classes, but the labels have only ids. Give the legend the ids"
            f" {labels.ids.tolist()}, or open the labels with their names."
        )
    by_code = _class_ids(meanings, codes, table, labels.ids.tolist())
    ids = np.union1d(labels.ids, [i for each in by_code for i in each]).astype(np.int64)
    allowed = np.array([np.isin(ids, each) for each in by_code])
    if not (used := allowed.any(1)).any() or not 2 <= len(ids) <= MAX_CLASSES:
        raise InputError(
            f"On this image, the old map and any labels give the classes {ids.tolist()}. From 2 to"
            f" {MAX_CLASSES} are needed, and the old map must give one."
        )
    own = ids[~allowed.any(0)]
    if not legend.is_given and len(own) and len(others := np.setdiff1d(ids, labels.ids)):
        first, second = ([names.get(i, i) for i in part.tolist()] for part in (own, others))
        warn_input(
            f"Only the labels have the classes {first}, and only the old map has {second}. If some"
            " of them are the same, say so with legend (--legend), or they will count as change."
        )
    for j in np.flatnonzero(~np.isin(ids, labels.ids) & ~allowed[allowed.sum(1) == 1].any(0)):
        note_input(
            f"The class {names.get(ids[j], ids[j])} has no labels and no code of its own, so"
            " nothing tells it from the other classes of its codes."
        )
    index = np.r_[np.where(used, np.cumsum(used) - 1, -1), -1].astype(np.int16)[old.index]
    cell = max(cell, cell_side(old.index))
    is_by_code = not (legend.is_given or by_name)
    kept = {c: j for c, (j,) in zip(codes, by_code, strict=True)} if is_by_code else {}
    labels = replace(
        labels,
        index=np.r_[np.searchsorted(ids, labels.ids), -1].astype(np.int16)[labels.index],
        ids=ids,
        names={j: old.names[c] for c, j in kept.items() if c in old.names} | names,
        colors={j: old.colors[c] for c, j in kept.items() if c in old.colors} | labels.colors,
    )
    return OldMap(index, old.ids[used], allowed[used], cell), labels


LARGEST_CELL, MOST_PIXELS, FEWEST_RUNS, FEWEST_CELLS = 32, 2_000_000, 4, 6
SQUARE = 0.65
"""Borders that keep to two directions at right angles this well are those of cells."""
PERIODIC = 0.6
"""The mean cosine of the lengths' phases, which is 1 for multiples and near 0 for any lengths."""


def _runs(values: np.ndarray) -> np.ndarray:
    """The lengths of the runs of a positive value in the rows. One beside a -1 may be cut short."""
    flat = np.pad(values, [(0, 0), (1, 1)], constant_values=-1).ravel()
    starts = np.flatnonzero(np.diff(flat)) + 1
    is_whole = (flat[starts[:-1]] > 0) & (flat[starts[:-1] - 1] >= 0) & (flat[starts[1:]] >= 0)
    return np.diff(starts)[is_whole]


def _straight_borders(index: np.ndarray) -> np.ndarray:
    is_known = (index[1:] >= 0) & (index[:-1] >= 0)
    return _runs(np.where(is_known, index[1:] != index[:-1], np.int8(-1)))


def _squareness(index: np.ndarray) -> float:
    """From 0 to 1: how well the borders keep to two directions at right angles, at any angle."""
    total, length = 0j, 1e-9
    is_inside = ndimage.minimum_filter(index, 9) >= 0
    for code in np.argsort(-np.bincount(index[index >= 0]))[:4]:
        down, right = np.gradient(ndimage.gaussian_filter((index == code).astype("f4"), 1.5))
        slopes = (right + 1j * down)[is_inside & (np.hypot(down, right) > 0.1)]
        total, length = total + np.exp(4j * np.angle(slopes)).sum(), length + len(slopes)
    return abs(total) / length


def _period(lengths: np.ndarray) -> float:
    """The largest side of which the `lengths` are nearly multiples, or 1."""
    shortest = np.quantile(lengths, 0.1)
    sides = np.arange(1, min(shortest + 1, LARGEST_CELL) + 0.01, 1 / 8)
    lengths, counts = np.unique(lengths[lengths <= 5 * shortest], return_counts=True)
    fits = np.average(np.cos(2 * np.pi * lengths / sides[:, None]), 1, counts)
    # Whole lengths fit a side below 2 whenever they fit a larger one.
    largest = sides[(fits > PERIODIC) & (sides >= 2)].max(initial=1)
    return float(sides[np.where(sides > 0.8 * largest, fits, -1).argmax()])


def cell_side(index: np.ndarray) -> float:
    """The side of the square cells that a map (H, W) with -1 for no code is made of, or 1.

    No way between two borders is shorter than that, except across a corner. On the image's own
    axes each way is a whole number of cells, which tells cells from rectangular fields.
    """
    first = int((index >= 0).any(1).argmax())
    index = index[first : first + max(MOST_PIXELS // index.shape[1], 256)]
    across = np.concatenate([_runs(np.where(x >= 0, x + 1, -1)) for x in (index, index.T)])
    straight = np.concatenate([_straight_borders(x) for x in (index, index.T)])
    if len(across) < FEWEST_RUNS:
        return 1.0
    if not len(straight) or np.quantile(straight, 0.1, method="lower") >= 2:
        side = _period(across)
        return side if FEWEST_CELLS * side <= max(index.shape) else 1.0
    is_turned = min(index.shape) > 2 and _squareness(index) > SQUARE
    return float(min(np.quantile(across, 0.25), LARGEST_CELL)) if is_turned else 1.0
