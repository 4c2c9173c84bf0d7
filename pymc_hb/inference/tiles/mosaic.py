"""A small image made of windows of a large one: its labelled areas, and a sample of the rest."""

from dataclasses import replace

import numpy as np
import xarray as xr

from pymc_hb.inference.folds import labelled_blocks
from pymc_hb.model.labels import TrainingLabels
from pymc_hb.spectra.cube import Cube

SIDES = (32, 8, 1)
"""Windows suit labelled areas, polygons or scattered points."""
MARGIN = 4
"""Unlabelled context around each window, so that smoothing sees what it will see in a tile."""


def _labelled_windows(labels: TrainingLabels, budget: float) -> tuple[np.ndarray, int]:
    """The corners and the side of the windows that hold most labels. Larger ones are preferred."""
    best: tuple[float, np.ndarray, int] = (0, np.empty((0, 2), int), SIDES[0])
    for side in SIDES:
        most = max(int(budget / (side + 2 * MARGIN) ** 2), labels.n_classes)
        corners = labelled_blocks(labels, side, most)
        held = sum(labels.labelled[y : y + side, x : x + side].sum() for y, x in corners)
        if held > 1.1 * best[0]:
            best = (held, corners, side)
        if held == labels.labelled.sum() or held > budget / 8:
            break
    return best[1:]


def _random_windows(valid: np.ndarray, budget: float, taken: np.ndarray) -> np.ndarray:
    side = SIDES[0]
    starts = (np.arange(0, length, side) for length in valid.shape)
    has_data = np.logical_or.reduceat(np.logical_or.reduceat(valid, next(starts)), next(starts), 1)
    free = has_data.copy()
    free[tuple((taken // side).T)] = False
    corners = np.argwhere(free if free.any() else has_data) * side
    count = int(np.ceil(budget / (side + 2 * MARGIN) ** 2))
    return corners[np.sort(np.random.default_rng(0).permutation(len(corners))[:count])]


class Mosaic:
    """`source` (h, w) holds the flat index in the scene of each pixel, -1 between windows."""

    def __init__(self, valid: np.ndarray, labels: TrainingLabels | None, budget: int) -> None:
        self.shape = valid.shape
        if valid.size <= budget:
            self.source, self.is_core = np.arange(valid.size).reshape(valid.shape), valid
        else:
            self.source, self.is_core = self._windows(valid, labels, budget)
        self.source[~valid.ravel()[self.source]] = -1

    def _windows(self, valid: np.ndarray, labels: TrainingLabels | None, budget: int) -> tuple:
        corners, side = np.empty((0, 2), int), SIDES[0]
        if labels is not None:
            corners, side = _labelled_windows(labels, 0.8 * budget)
        others = _random_windows(valid, 0.2 * budget if labels else budget, corners)
        width = int(np.sqrt(budget))
        strips = [self._strip(others, SIDES[0], width)]
        strips[0][1][:] = False
        if len(corners):
            strips.insert(0, self._strip(corners, side, width))
        return tuple(np.concatenate(parts) for parts in zip(*strips, strict=True))

    def _strip(self, corners: np.ndarray, side: int, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Windows side by side in rows, a pixel apart; and where their labels count."""
        cell = side + 2 * MARGIN + 1
        across = width // cell
        y, x = np.indices((-(-len(corners) // across) * cell, width))
        window = y // cell * across + x // cell
        down, right = y % cell - MARGIN, x % cell - MARGIN
        row, column = np.moveaxis(corners[np.minimum(window, len(corners) - 1)], -1, 0)
        row, column = row + down, column + right
        used = (x // cell < across) & (window < len(corners))
        used &= np.maximum(down, right) < side + MARGIN
        used &= (np.minimum(row, column) >= 0) & (row < self.shape[0]) & (column < self.shape[1])
        is_core = (np.minimum(down, right) >= 0) & (np.maximum(down, right) < side)
        return np.where(used, row * self.shape[1] + column, -1), is_core

    def take(self, grid: np.ndarray, fill: float) -> np.ndarray:
        """A map (H, W) of the labels' values, on the windows' cores."""
        return np.where(self.is_core & (self.source >= 0), grid.ravel()[self.source], fill)

    def labels(self, labels: TrainingLabels) -> TrainingLabels:
        index, polygons = self.take(labels.index, -1), self.take(labels.patches, -1)
        places = np.stack(np.divmod(self.source, self.shape[1]), -1)
        return replace(labels, index=index, polygons=polygons, confidence=None, places=places)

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
