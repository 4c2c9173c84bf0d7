"""Learn from an old map what each of its classes looks like today.

The map, blurred over about a cell, is a prior for each pixel's class. Trees that see little more
than the pixel learn from the posterior and sharpen it, in turns, as in EM.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import softmax

from pymc_hb.classify.learners import Trees, grown, tree_gain
from pymc_hb.defaults import DEFAULTS
from pymc_hb.labels.old_map import UNLISTED, OldMap
from pymc_hb.saved import Saved
from pymc_hb.scene.layers import PIXEL, Layers, rows_of, side_by_side

SEEN = (*PIXEL, "broad_2", "roughness")
SAMPLE, TREES, FARTHEST_SHIFT, AROUND_FLOOR = 7000, 16, 3, 0.1


def _trees(rows: np.ndarray, targets: np.ndarray, count: int, turn: int) -> Trees:
    from sklearn.tree import ExtraTreeRegressor

    gain, leaf = tree_gain(rows), max(min(DEFAULTS.old_map_leaf, len(rows) // 100), 1)
    unfitted = (
        ExtraTreeRegressor(min_samples_leaf=leaf, max_features="sqrt", random_state=turn * 99 + i)
        for i in range(count)
    )
    trees = [grown(tree, rows * gain, targets.astype(float)) for tree in unfitted]
    shares = [np.rint(255 * tree.value[..., 0]) for tree in trees]
    # A single column would be read as class numbers.
    return Trees.of(trees, [np.pad(x, [(0, 0), (0, x.shape[1] == 1)]) for x in shares], gain)


def _shares(trees: Trees, rows: np.ndarray, count: int) -> np.ndarray:
    trees.add_to(total := np.zeros((len(rows), trees.leaves.shape[1]), "f4"), rows)
    return total[:, :count]


def _best_shift(meanings: np.ndarray, places: np.ndarray, seen: np.ndarray) -> tuple[int, int]:
    """What brings a map of `meanings` (H, W) closest to what is `seen` (n, G) at `places`."""
    seen, last = np.pad(seen - seen.mean(0), [(0, 0), (0, 1)]), np.array(meanings.shape) - 1

    def agreement(shift: tuple[int, ...]) -> float:
        return seen[range(len(seen)), meanings[tuple((places - shift).clip(0, last).T)]].sum()

    shifts = product(range(-FARTHEST_SHIFT, FARTHEST_SHIFT + 1), repeat=2)
    down, right = max(sorted(shifts, key=lambda shift: np.dot(shift, shift)), key=agreement)
    return down, right


def _offsets(logits: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """To add to `logits` (n, G), so that the classes keep their `shares` and none collapses."""
    offsets = np.zeros(len(shares), "f4")
    for _ in range(20):
        offsets += 0.7 * np.log((shares + 1e-9) / (softmax(logits + offsets, 1).mean(0) + 1e-9))
    return offsets


@dataclass(frozen=True)
class OldMapLearner(Saved):
    """It never sees the labels, which can therefore judge it. A meaning is a set of classes."""

    trees: Trees
    meanings: np.ndarray
    """(G, J): how readily each of the legend's meanings is each class."""
    offsets: np.ndarray
    shift: tuple[int, int]
    """Rows and columns by which the map is moved to lie on the image."""
    sharpening: float
    floor: float

    @classmethod
    def train(cls, layers: Layers, old_map: OldMap, valid: np.ndarray) -> "OldMapLearner":
        meanings, of_code = np.unique(old_map.allowed, axis=0, return_inverse=True)
        known, count = np.flatnonzero(old_map.index[valid] >= 0), len(meanings)
        some = np.sort(np.random.default_rng(0).permutation(known)[:SAMPLE])
        rows, places = side_by_side(rows_of(layers, some), SEEN), np.argwhere(valid)[some]
        table, floor = np.eye(count)[of_code], DEFAULTS.score_floor
        posterior = old_map.around(table)[tuple(places.T)]
        for turn in range(DEFAULTS.old_map_rounds):
            is_last = turn == DEFAULTS.old_map_rounds - 1
            trees = _trees(rows, posterior, TREES * (1 + is_last), turn)
            seen = _shares(trees, rows, count)
            if turn == 0:
                shift = _best_shift(np.r_[of_code, -1][old_map.index], places, seen)
                around = old_map.around(table, shift)[tuple(places.T)]
            logits = DEFAULTS.old_map_sharpening * np.log(seen + floor)
            logits += DEFAULTS.old_map_weight * np.log(around + AROUND_FLOOR)
            offsets = _offsets(logits, table[old_map.index[tuple(places.T)]].mean(0))
            posterior = softmax(logits + offsets, 1)
        readiness = np.where(meanings.any(0), meanings, UNLISTED).astype("f4")
        return cls(trees, readiness, offsets, shift, DEFAULTS.old_map_sharpening, floor)

    def __call__(self, layers: Layers, beliefs: np.ndarray | None) -> np.ndarray:
        """Scores (n, J). The labels' learners' `beliefs` (n, J) choose within a meaning."""
        seen = _shares(self.trees, side_by_side(layers, SEEN), len(self.offsets))
        chances = softmax(self.sharpening * np.log(seen + self.floor) + self.offsets, 1)
        split = np.ones_like(self.meanings[:1]) if beliefs is None else beliefs + np.float32(1e-3)
        return np.log(split * (chances / (split @ self.meanings.T) @ self.meanings) + 1e-6)

    def around(self, old_map: OldMap, confusion: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """Scores (P, J): the likelihood of the codes around a pixel, under `confusion` (J, K)."""
        likelihood = old_map.around((confusion / confusion.max(0)).T, self.shift)[valid]
        return np.log(likelihood + np.float32(AROUND_FLOOR / 2))
