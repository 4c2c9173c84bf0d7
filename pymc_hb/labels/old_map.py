"""An earlier land-cover map as a source of labels: its codes, their legend and its cells."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from scipy import ndimage

from pymc_hb.defaults import DEFAULTS
from pymc_hb.errors import MAX_CLASSES, InputError, note_input, warn_input
from pymc_hb.labels.cells import cell_side
from pymc_hb.labels.training import TrainingLabels

PRIOR_CELLS = 5
MOST_CELLS = 1000
"""A map's bias does not average out, so more cells than that make it no better."""
UNLISTED = 0.3
"""How likely a class that the legend lacks is under any code, against the code's own class."""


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
    n_cells: float
    """In the whole scene."""

    def part(self, take: Callable[[np.ndarray], np.ndarray]) -> "OldMap":
        """A window or a mosaic. `take` cuts it from a map, with -1 for no code."""
        return replace(self, index=take(self.index))

    @property
    def concentration(self) -> np.ndarray:
        """(J, K): the confusion matrix's Dirichlet prior, which favours a class's own codes."""
        shares = np.bincount(self.index[self.index >= 0], minlength=len(self.codes)) + 1.0
        own = self.allowed.T * shares
        own = np.where(own.any(1, keepdims=True), own, shares)
        right = DEFAULTS.old_map_right
        return PRIOR_CELLS * (right * own / own.sum(1, keepdims=True) + (1 - right) / len(shares))

    def cell_pixels(self, preferred: np.ndarray, count: int) -> np.ndarray:
        """Flat positions of a random pixel from each of up to `count` cells, `preferred` first."""
        pixels, rng = np.flatnonzero(self.index >= 0), np.random.default_rng(0)
        pixels = pixels[np.argsort(rng.random(len(pixels)) - preferred.ravel()[pixels])]
        y, x = (np.array(np.unravel_index(pixels, self.index.shape)) // self.cell).astype(int)
        first = np.unique(y * self.index.shape[1] + x, return_index=True)[1]
        is_spare = ~preferred.ravel()[pixels[first]]
        # Where nearly every cell has a label, the others must still be seen.
        order = np.argsort(rng.random(len(first)) * (1 + 9 * is_spare))
        return np.sort(pixels[first[order[:count]]])

    def around(self, table: np.ndarray, shift: tuple[int, int] = (0, 0)) -> np.ndarray:
        """(H, W, n): the mean of `table[code]` (K, n) over about a cell, or 1 far from any code."""
        index = ndimage.shift(self.index, shift, order=0, mode="nearest")
        rows = np.pad(np.column_stack([table, np.ones(len(table))]), [(0, 1), (0, 0)])
        sigma = float(np.clip(self.cell / 2, 1.5, 6.5))
        sums = ndimage.gaussian_filter(rows.astype("f4")[index], sigma, truncate=2, axes=(0, 1))
        return (sums[..., :-1] + 1e-3) / (sums[..., -1:] + 1e-3)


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


def joined(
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
    return OldMap(index, old.ids[used], allowed[used], cell, (index >= 0).sum() / cell**2), labels
