"""A small image made of windows of a large one: its labelled areas, and a sample of the rest."""

from functools import partial

import numpy as np
import xarray as xr

from pymc_hb.labels.old_map import OldMap
from pymc_hb.labels.training import TrainingLabels
from pymc_hb.scene.scene import Unread
from pymc_hb.scene.windows import label_windows, random_windows
from pymc_hb.spectra.cube import Cube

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
            return np.where(where, grid.ravel()[self.source], -1)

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
