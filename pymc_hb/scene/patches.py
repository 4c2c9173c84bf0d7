"""The groups of labels that are right or wrong together."""

import numpy as np
from scipy import ndimage, sparse, spatial

LARGEST_AREA, BLOCK = 1024, 24
"""A connected area of more pixels was hardly drawn as one, and is cut into blocks of that side."""
LARGEST_POINT = 4
"""An area of so few labels is no drawn patch."""
POINTS_BLOCK = 10
"""Points of one class that nearly touch form a patch, within blocks of that side."""
MIXED_SHARE = 0.25
"""If more of the points that touch have different classes, they form no patches."""
ISOLATED_SHARE = 0.1
"""A raster of drawn areas has at most this many isolated labels for each area."""


def connected_areas(index: np.ndarray, where: np.ndarray) -> np.ndarray:
    """For the pixels `where` is true, in row order, a number for each area of one `index`."""
    given, areas, count = index[where], np.empty(where.sum(), np.int64), 0
    for j in np.unique(given):
        parts, found = ndimage.label(where & (index == j), np.ones((3, 3)))
        areas[given == j], count = parts[where][given == j] - 1 + count, count + found
    return areas


def _swarms(classes: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """For each point, a number for the dense group of one class that it lies in, or -1.

    There are none if many points differ from all that are near them, since those err one by one.
    """
    count, blocks = len(classes), np.c_[y, x] // POINTS_BLOCK
    first, second = spatial.KDTree(np.c_[y, x]).query_pairs(3, np.inf, output_type="ndarray").T
    is_alike = classes[first] == classes[second]
    is_link = is_alike & (blocks[first] == blocks[second]).all(1)
    links = sparse.coo_array((is_link[is_link], (first[is_link], second[is_link])), (count, count))
    swarms = sparse.csgraph.connected_components(links, directed=False)[1]
    is_large = np.bincount(swarms)[swarms] > LARGEST_POINT
    alike, others = (
        np.bincount(np.r_[first[x], second[x]], None, count) for x in (is_alike, ~is_alike)
    )
    is_large &= ((alike == 0) & (others > 1)).sum() <= ISOLATED_SHARE * len(set(swarms[is_large]))
    is_touching = np.maximum(abs(y[first] - y[second]), abs(x[first] - x[second])) == 1
    is_large &= (is_touching & ~is_alike).sum() <= MIXED_SHARE * is_touching.sum()
    return np.where(is_large, swarms, -1)


def drawn_patches(
    index: np.ndarray, patches: np.ndarray, polygons: np.ndarray | None
) -> np.ndarray:
    """(H, W): 0, 1, ... for each of the `patches` that is right or wrong as a whole, and else -1.

    Those are polygons of several pixels, and a raster's (H, W) solid areas or dense points. A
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
    sides = np.where(is_area & (sizes > LARGEST_AREA), BLOCK, max(index.shape))
    is_drawn = is_area | (is_polygon & (sizes > 1))
    if 2 * (~is_polygon & (sizes <= LARGEST_POINT)).sum() > (loose := ~is_polygon).sum():
        swarms, own = _swarms(index[at][loose], y[loose], x[loose]), own.astype(np.int64)
        if (swarms >= 0).any():
            own[loose], is_drawn[loose] = own.max() + 1 + swarms, swarms >= 0
    keys = np.array([own, y // sides, x // sides])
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
