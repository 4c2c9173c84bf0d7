"""The groups of labels that are right or wrong together, and are left out together."""

import numpy as np
from scipy import ndimage, sparse
from scipy.spatial import KDTree

from pymc_hb.defaults import DEFAULTS
from pymc_hb.labels.strays import class_chances, with_every_class

LARGEST_AREA = 1024
"""A connected area of more pixels than this was hardly drawn as one, and is cut into blocks."""
LARGEST_POINT, WIDEST_GAP = 4, 4
"""An area of so few labels is a point. Points this many pixels apart were labelled in one look."""


def connected_areas(index: np.ndarray, where: np.ndarray) -> np.ndarray:
    """For the pixels `where` is true, in row order, a number for each area of one `index`."""
    given, areas, count = index[where], np.empty(where.sum(), np.int64), 0
    for j in np.unique(given):
        parts, found = ndimage.label(where & (index == j), np.ones((3, 3)))
        areas[given == j], count = parts[where][given == j] - 1 + count, count + found
    return areas


def _areas_across_gaps(index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each label in row order, a number for its area, and whether it is a scattered point.

    Labels are points if their area is tiny, or if most pixels around them have no label. Points of
    one class make one area if they are near each other.
    """
    where = index >= 0
    areas, given, places = connected_areas(index, where), index[where], np.argwhere(where)
    sizes, density = np.bincount(areas), ndimage.uniform_filter(where, 3, np.float32)[where]
    is_point = ((sizes <= LARGEST_POINT) | (np.bincount(areas, density) < sizes / 2))[areas]
    for j in np.unique(given[is_point]):
        own = is_point & (given == j)
        pairs = KDTree(places[own]).query_pairs(WIDEST_GAP, p=np.inf, output_type="ndarray")
        links = sparse.coo_array((np.ones(len(pairs)), pairs.T), (own.sum(),) * 2)
        areas[own] = areas.max() + 1 + sparse.csgraph.connected_components(links, False)[1]
    return areas, is_point


def _numbered(*keys: np.ndarray) -> np.ndarray:
    return np.unique(
        np.ravel_multi_index(keys, [key.max() + 1 for key in keys]), return_inverse=True
    )[1]


def label_groups(
    index: np.ndarray, polygons: np.ndarray | None, n_classes: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each label of `index` (H, W), in row order, its group and the class of that group.

    A group is a polygon. Other labels are grouped into connected areas, which stray errors
    do not split. The only group of a class is quartered: left out whole, it would
    take its class with it.
    """
    labelled = index >= 0
    places, given = np.argwhere(labelled), index[labelled].astype(np.int64)
    groups = np.full(len(given), -1) if polygons is None else polygons[labelled].astype(np.int64)
    owner, loose = given.copy(), groups < 0
    if loose.any():
        voted, where = np.full(index.shape, -1, np.int16), tuple(places[loose].T)
        owner[loose] = class_chances(index, places[loose], n_classes).argmax(1)
        owner = with_every_class(given, owner)
        voted[where] = owner[loose]
        areas, is_point = _areas_across_gaps(voted)
        is_fine = is_point | (np.mean((owner != given)[loose]) > DEFAULTS.many_strays)
        block, small_block = DEFAULTS.patch_blocks
        cover = np.bincount(areas)[areas] * np.where(is_point, WIDEST_GAP**2, 1)
        is_cut = cover > np.where(is_fine, small_block**2, LARGEST_AREA)
        blocks = places[loose].T // np.where(is_fine, small_block, block) * is_cut
        groups[loose] = groups.max() + 1 + _numbered(areas, *blocks)
    groups = _numbered(groups, owner)
    first = np.unique(groups, return_index=True)[1]
    is_alone = np.bincount(owner[first])[owner] == 1
    halves = (
        is_alone & (x > (np.bincount(groups, x) / np.bincount(groups))[groups]) for x in places.T
    )
    return _numbered(groups, *(half.astype(int) for half in halves)), owner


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
