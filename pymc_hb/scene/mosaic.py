"""A small image made of windows of a large one: its labelled areas, and a sample of the rest."""

from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

from pymc_hb.io.cube import Cube
from pymc_hb.scene.labels import TrainingLabels
from pymc_hb.scene.old_map import OldMap
from pymc_hb.scene.scene import Unread

MARGIN = 6
"""Pixels around the labels, which hold nearly all that their smoothed features draw on."""


def _pack(sizes: np.ndarray) -> np.ndarray:
    """Corners (n, 2) that put windows of `sizes` (n, 2) on shelves, a pixel apart."""
    width, corners = np.sqrt((sizes + 1).prod(1).sum()), np.empty_like(sizes)
    top = left = bottom = 0
    for window in np.argsort(-sizes[:, 0], kind="stable"):
        if left + sizes[window, 1] > width:
            top, left = bottom, 0
        corners[window] = top, left
        bottom, left = max(bottom, top + sizes[window, 0] + 1), left + sizes[window, 1] + 1
    return corners


class Mosaic:
    """About `budget` pixels of a scene at most, of which the share `rest` is taken at random.

    `source` (h, w) holds the flat index in the scene of each pixel, -1 where there is none.
    `counted` (h, w) marks the labels that it holds: one in another's margin does not count twice.
    """

    def __init__(
        self,
        valid: np.ndarray,
        labels: TrainingLabels | None,
        budget: int,
        rest: float,
        old_map: OldMap | None = None,
    ) -> None:
        self.shape = valid.shape
        open_to = valid & (old_map.index >= 0) if old_map else valid
        if valid.size <= budget:
            self.source = np.arange(valid.size).reshape(valid.shape)
            self.counted = labels.labelled if labels else np.zeros_like(valid)
        elif labels is None:
            self._lay_out(random_windows(open_to, budget))
        else:
            boxes, places, owners = label_windows(labels, MARGIN, (1 - rest) * budget)
            corners = self._lay_out(np.vstack([boxes, random_windows(open_to, rest * budget)]))
            self.counted[tuple((corners[owners] + places - boxes[owners, :2]).T)] = True
        self.source[~valid.ravel()[self.source]] = -1

    def _lay_out(self, boxes: np.ndarray) -> np.ndarray:
        sizes = boxes[:, 2:] - boxes[:, :2]
        corners = _pack(sizes)
        self.source = np.full((corners + sizes).max(0), -1)
        self.counted = np.zeros(self.source.shape, bool)
        for (y, x), (top, left, bottom, right) in zip(corners, boxes, strict=True):
            pixels = np.add.outer(np.arange(top, bottom) * self.shape[1], np.arange(left, right))
            self.source[y : y + bottom - top, x : x + right - left] = pixels
        return corners

    def of(self, unread: Unread) -> Unread:
        def take(where: np.ndarray, grid: np.ndarray) -> np.ndarray:
            return np.where(where, grid[np.divmod(self.source, self.shape[1])], -1)

        return unread.part(self.cube, partial(take, self.counted), partial(take, self.source >= 0))

    def cube(self, cube: Cube) -> Cube:
        """The windows' spectra, from one pass over the scene."""
        values = np.full((*self.source.shape, len(cube.bands)), np.nan, np.float32)
        for rows, block in cube.blocks():
            offsets = self.source - rows.start * self.shape[1]
            here = (offsets >= 0) & (offsets < block.shape[0] * block.shape[1])
            values[here] = block[np.divmod(offsets[here], self.shape[1])]
        axis = cube.band_axis
        image = xr.DataArray(values, axis.coords, ("y", "x", "band"), attrs=axis.attrs)
        return Cube(image, np.arange(len(cube.bands)))


LARGE_SIDE, SMALL_SIDE = 32, 12
"""Large windows spend less on margins. Small ones visit more places, if not all labels fit."""
RANDOM_SIDE = 24


class LabelWindows(NamedTuple):
    boxes: np.ndarray
    """(n, 4)."""
    places: np.ndarray
    """(m, 2): the row and column of each label that the windows hold."""
    owners: np.ndarray
    """(m,): the one window in which each of those labels counts."""


def _bounds(places: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last row and column of each group, (G, 2) each."""
    low = np.full((groups.max() + 1, 2), places.max())
    high = np.zeros_like(low)
    np.minimum.at(low, groups, places)
    np.maximum.at(high, groups, places)
    return low, high


def _in_turns(groups: np.ndarray, given: np.ndarray) -> np.ndarray:
    """An order of the groups in which the labels' classes take turns."""
    turn, rng = np.full(groups.max() + 1, np.inf), np.random.default_rng(0)
    for j in np.unique(given):
        own, counts = np.unique(groups[given == j], return_counts=True)
        # Groups with more of the class's labels tend to come first.
        order = own[np.argsort(rng.exponential(size=len(own)) / counts)]
        turn[order] = np.minimum(turn[order], np.arange(len(order)))
    return np.argsort(turn, kind="stable")


def label_windows(labels: TrainingLabels, margin: int, budget: float) -> LabelWindows:
    """Boxes that fit each labelled area with its `margin`, of about `budget` pixels at most.

    Areas are cut to a bounded side. Every class gets a window, whatever the budget.
    """
    places, given = np.argwhere(labels.labelled), labels.index[labels.labelled]
    near = ndimage.maximum_filter(labels.labelled, 2 * margin + 1)
    areas = ndimage.label(near)[0][labels.labelled]
    within = places - _bounds(places, areas)[0][areas]
    for side in (LARGE_SIDE, SMALL_SIDE):
        cells = np.vstack([areas, within.T // side])
        groups = np.unique(np.ravel_multi_index(cells, cells.max(1) + 1), return_inverse=True)[1]
        low, high = _bounds(places, groups)
        low, high = np.maximum(low - margin, 0), np.minimum(high + 1 + margin, near.shape)
        order = _in_turns(groups, given)
        count = (np.cumsum((high - low).prod(1)[order]) <= budget).sum()
        chosen = np.sort(order[: max(count, labels.n_classes)])
        held = np.isin(groups, chosen)
        if held.mean() >= 0.5:
            break
    boxes = np.hstack([low, high])[chosen]
    return LabelWindows(boxes, places[held], np.searchsorted(chosen, groups[held]))


def random_windows(valid: np.ndarray, budget: float) -> np.ndarray:
    """Boxes (n, 4) with data in each, of about `budget` pixels together."""
    rows, columns = (np.arange(0, length, RANDOM_SIDE) for length in valid.shape)
    has_data = np.logical_or.reduceat(np.logical_or.reduceat(valid, rows), columns, 1)
    low = np.random.default_rng(0).permutation(np.argwhere(has_data) * RANDOM_SIDE)
    high = np.minimum(low + RANDOM_SIDE, valid.shape)
    areas = (high - low).prod(1)
    return np.hstack([low, high])[np.cumsum(areas) - areas < budget]
