"""The size of the cells that a class map was made in, from its borders alone."""

import numpy as np
from scipy import ndimage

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
