"""An earlier land-cover map as a source of labels: its codes, their legend and its cells."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from scipy import ndimage

from pymc_hb.errors import MAX_CLASSES, InputError, note_input, warn_input
from pymc_hb.scene.labels import TrainingLabels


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


def _key(text: Any) -> str:
    return " ".join(str(text).split()).casefold()


def _whole(value: Any) -> int | None:
    return int(float(value)) if isinstance(value, Real) and float(value).is_integer() else None


def _meanings(old: TrainingLabels, legend: Mapping | None, has_names: bool) -> list[list]:
    """For each code, its classes as ids or names."""
    codes = old.ids.tolist()
    if legend is None:
        return [[old.names.get(code, code) if has_names else code] for code in codes]
    if not isinstance(legend, Mapping):
        raise InputError(f"legend must be a dict or the path of a CSV, got {legend!r}.")
    by_key = {_key(k if _whole(k) is None else _whole(k)): v for k, v in legend.items()}
    keys = [_key(code if str(code) in by_key else old.names.get(code, code)) for code in codes]
    if forgotten := [key for key in keys if key not in by_key]:
        raise InputError(
            f"The legend has no entry for the old map's codes {', '.join(forgotten)}. Give each a"
            " class, or None (an empty cell in a CSV) to leave it out."
        )
    lists = [v if isinstance(v, list | tuple | set) else [v] for v in map(by_key.get, keys)]
    return [[item for item in items if item is not None and item == item] for items in lists]


def _class_ids(meanings: list[list], names: dict[int, str], taken: list[int]) -> list[list[int]]:
    """Ids for the classes of `meanings`. A new name gets the next free id, and joins `names`."""
    items = [item for each in meanings for item in each]
    if odd := [item for item in items if _whole(item) is None and not isinstance(item, str)]:
        raise InputError(f"A class in the legend is a whole number or a name, got {odd[0]!r}.")
    by_name = {_key(name): i for i, name in names.items()}
    last = max([0, *taken, *(i for i in map(_whole, items) if i is not None)])
    for name in sorted({item for item in items if isinstance(item, str)}):
        if _key(name) not in by_name:
            by_name[_key(name)] = last = last + 1
            names[last] = name
    return [[by_name[_key(x)] if isinstance(x, str) else int(x) for x in each] for each in meanings]


def apply_legend(
    old: TrainingLabels, legend: Mapping | None, labels: TrainingLabels | None, cell: float
) -> tuple[OldMap, TrainingLabels]:
    """The `old` map read through its legend, and the labels with the classes of both.

    `cell` is the side of the file's pixels, or 1.
    """
    labels = labels or TrainingLabels(np.full(old.index.shape, -1, np.int16), np.empty(0, int))
    names = dict(labels.names)
    meanings = _meanings(old, legend, bool(names and old.names))
    if len(labels.ids) and not names and any(isinstance(x, str) for m in meanings for x in m):
        raise InputError(
            "The legend names its classes, but the labels have only ids. Give the legend the ids"
            f" {labels.ids.tolist()}, or open the labels with their names."
        )
    by_code = _class_ids(meanings, names, labels.ids.tolist())
    ids = np.union1d(labels.ids, [i for each in by_code for i in each]).astype(np.int64)
    allowed = np.array([np.isin(ids, each) for each in by_code])
    if not (used := allowed.any(1)).any() or not 2 <= len(ids) <= MAX_CLASSES:
        raise InputError(
            f"On this image, the old map and any labels give the classes {ids.tolist()}. From 2 to"
            f" {MAX_CLASSES} are needed, and the old map must give one."
        )
    own = ids[~allowed.any(0)]
    if legend is None and len(own) and len(others := np.setdiff1d(ids, labels.ids)):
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
    is_plain = legend is None and not (labels.names and old.names)
    labels = replace(
        labels,
        index=np.r_[np.searchsorted(ids, labels.ids), -1].astype(np.int16)[labels.index],
        ids=ids,
        names=(old.names if is_plain else {}) | names,
        colors=(old.colors if is_plain else {}) | labels.colors,
    )
    return OldMap(index, old.ids[used], allowed[used], cell), labels


LARGEST_CELL, MOST_PIXELS, FEWEST_RUNS = 32, 2_000_000, 4
SQUARE = 0.65
"""Borders that keep to two directions at right angles this well are those of cells."""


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


def cell_side(index: np.ndarray) -> float:
    """The side of the square cells that a map (H, W) with -1 for no code is made of, or 1.

    No way between two borders is shorter than that, except across a corner. On the image's own
    axes no straight border is either, which tells even the smallest cells.
    """
    first = int((index >= 0).any(1).argmax())
    index = index[first : first + max(MOST_PIXELS // index.shape[1], 256)]
    across = np.concatenate([_runs(np.where(x >= 0, x + 1, -1)) for x in (index, index.T)])
    straight = np.concatenate([_straight_borders(x) for x in (index, index.T)])
    if min(len(across), len(straight)) < FEWEST_RUNS:
        return 1.0
    side = min(np.quantile(straight, 0.1, method="lower"), np.quantile(across, 0.1))
    if side < 2 and min(index.shape) > 2 and _squareness(index) > SQUARE:
        side = np.quantile(across, 0.25)
    return float(min(side, LARGEST_CELL))
