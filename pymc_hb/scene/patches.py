"""The groups of labels that are right or wrong together."""

import numpy as np
from scipy import ndimage

LARGEST_AREA, BLOCK = 1024, 24
"""A connected area of more pixels was hardly drawn as one, and is cut into blocks of that side."""
LARGEST_POINT = 4
"""An area of so few labels is no drawn patch."""
ISOLATED_SHARE = 0.1
"""A raster of drawn areas has at most this many isolated labels for each area."""


def connected_areas(index: np.ndarray, where: np.ndarray) -> np.ndarray:
    """For the pixels `where` is true, in row order, a number for each area of one `index`."""
    given, areas, count = index[where], np.empty(where.sum(), np.int64), 0
    for j in np.unique(given):
        parts, found = ndimage.label(where & (index == j), np.ones((3, 3)))
        areas[given == j], count = parts[where][given == j] - 1 + count, count + found
    return areas


def drawn_patches(
    index: np.ndarray, patches: np.ndarray, polygons: np.ndarray | None
) -> np.ndarray:
    """(H, W): 0, 1, ... for each of the `patches` that is right or wrong as a whole, and else -1.

    Those are polygons of several pixels, and the solid areas of a raster of labels (H, W). A
    raster in which single pixels differ from those around them was labelled pixel by pixel.
    """
    at, groups = index >= 0, np.full(index.shape, -1, np.int32)
    if not at.any():
        return groups
    own, (y, x) = patches[at], np.nonzero(at)
    sizes = np.bincount(own)[own]
    is_polygon = np.zeros(len(own), bool) if polygons is None else polygons[at] >= 0
    is_area = ~is_polygon & (sizes > LARGEST_POINT)
    lone = np.flatnonzero(~is_polygon & (sizes <= 2))
    padded, steps = np.pad(index, 1, constant_values=-1), ((0, 1), (2, 1), (1, 0), (1, 2))
    beside = np.array([padded[y[lone] + down, x[lone] + right] for down, right in steps])
    n_isolated = ((beside >= 0) & (beside != index[at][lone])).any(0).sum()
    is_area &= n_isolated <= ISOLATED_SHARE * len(np.unique(own[is_area]))
    is_drawn = is_area | (is_polygon & (sizes > 1))
    keys = np.array([own, y // BLOCK, x // BLOCK]) * [
        np.ones_like(own),
        *[is_area & (sizes > LARGEST_AREA)] * 2,
    ]
    flat = np.ravel_multi_index(keys[:, is_drawn], keys.max(1) + 1)
    groups[y[is_drawn], x[is_drawn]] = np.unique(flat, return_inverse=True)[1]
    return groups


def polygon_rims(labelled: np.ndarray, polygons: np.ndarray | None) -> np.ndarray:
    """(H, W): the labels with a side outside their polygon, if that polygon has others."""
    rims = np.zeros(labelled.shape, bool)
    if polygons is not None and (drawn := labelled & (polygons >= 0)).any():
        y, x = np.nonzero(drawn)
        own, (height, width) = polygons[y, x].astype(np.int64), labelled.shape
        sides = [(y - 1, x), (y + 1, x), (y, x - 1), (y, x + 1)]
        beside = [polygons[r.clip(0, height - 1), c.clip(0, width - 1)] for r, c in sides]
        is_middle = np.equal(beside, own).all(0)
        rims[y, x] = ~is_middle & (np.bincount(own, is_middle) > 0)[own]
    return rims
