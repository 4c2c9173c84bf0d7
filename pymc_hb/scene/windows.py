"""Windows of a scene, as rows (top, left, bottom, right): around its labels, or at random."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pymc_hb.labels.training import TrainingLabels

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
