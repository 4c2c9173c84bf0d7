"""The learners that are trained on the labels."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from custom_steps.kernels.chunks import map_chunks
from pymc_hb.classify.kernels import third_smallest
from pymc_hb.classify.learners import Bag, Clusters, Member, Trees, grown, tree_gain
from pymc_hb.classify.own import OWN_CLASSIFIER, OWN_MAPS, OwnClassifier, OwnMap
from pymc_hb.classify.training import TrainingSet, group_means, to_leave_out
from pymc_hb.defaults import DEFAULTS
from pymc_hb.saved import Saved
from pymc_hb.scene.layers import (
    CONTEXT,
    SURROUNDINGS,
    Layers,
    rows_of,
    scaled,
    side_by_side,
    unit_scale,
)

FOLDS, MOST_A_TREE, FEWEST_MIXTURES = 4, 1000, 400
SPECTRUM = ("bands", "shape")
LIKENED = ("broad_2", "whitened_2")
"""The layers on which a label is like or unlike the other patches."""


def edge_pixels(
    rows: np.ndarray, is_around: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Mixtures (count, D) of pairs of `rows`, and the row that is the larger part of each.

    Polygons are pure, and a map is not. At an edge, a pixel's surroundings, which are the columns
    where `is_around` (D,) is true, are more mixed than the pixel is.
    """
    larger, smaller = rng.integers(len(rows), size=(2, count))
    around = rng.random((count, 1), np.float32) / 2
    own = np.minimum(around * (1 + 3 * rng.random((count, 1), np.float32)), np.float32(0.5))
    shares = np.float32(0.5) + np.where(is_around, around, own)
    return shares * rows[larger] + (1 - shares) * rows[smaller], larger


def _trees(
    count: int, rows: np.ndarray, classes: np.ndarray, is_around: np.ndarray, _: int, rng: Any
) -> Member:
    """Extremely randomised trees, each on its own sample of the rows and of their mixtures."""
    from sklearn.tree import ExtraTreeClassifier

    trees, leaves, gain = [], [], tree_gain(rows)
    rows, share = rows * gain, max(1.5 / np.sqrt(rows.shape[1]), 0.2)
    for seed in rng.integers(2**31, size=count):
        some = rng.permutation(len(rows))[:MOST_A_TREE]
        mixed, larger = edge_pixels(rows, is_around, max(len(some), FEWEST_MIXTURES), rng)
        targets = classes[np.r_[some, larger]]
        tree = ExtraTreeClassifier(max_features=min(share, 1.0), random_state=seed)
        trees.append(grown(tree, np.vstack([rows[some], mixed]), targets))
        leaves.append(np.unique(targets)[trees[-1].value[:, 0].argmax(1)])
    return Trees.of(trees, leaves, gain)


def _clusters(rows: np.ndarray, classes: np.ndarray, _: Any, n_classes: int, rng: Any) -> Member:
    return Clusters.fit(rows, classes, n_classes, rng)


def _bag(
    training: TrainingSet, fit: Callable[..., Member], names: tuple[str, ...], repeats: int
) -> Bag:
    rng, rows = np.random.default_rng(0), side_by_side(training.layers, names)
    is_around = np.concatenate([[n in SURROUNDINGS] * training.layers[n].shape[1] for n in names])
    missed, used = zip(*training.folds(repeats, rng, FOLDS), strict=True)
    members = [fit(rows[u], training.classes[u], is_around, training.n_classes, rng) for u in used]
    return Bag(names, tuple(members), np.array(missed), training.n_classes, DEFAULTS.score_floor)


@dataclass(frozen=True)
class Likeness(Saved):
    """How far a pixel is from some labelled ones."""

    layers: tuple[str, ...]
    centre: np.ndarray
    gain: np.ndarray
    known: np.ndarray
    """(m, D), standardised."""

    @classmethod
    def of(cls, known: Layers, names: tuple[str, ...]) -> "Likeness":
        rows = side_by_side(known, names)
        return cls(names, *(scale := unit_scale(rows)), scaled(rows, *scale))

    def __call__(self, layers: Layers, is_barred: np.ndarray | None = None) -> np.ndarray:
        """(n,): the distance to the third nearest. A pixel that is among them does not count.

        The pairs where `is_barred` (m, n) is true do not count.
        """
        rows = scaled(side_by_side(layers, self.layers), self.centre, self.gain)
        known = np.column_stack([-2 * self.known, np.vecdot(self.known, self.known)])
        squares = known @ np.column_stack([rows, np.ones(len(rows), "f4")]).T
        if is_barred is not None:
            squares[is_barred] = 1e12
        lengths = np.vecdot(rows, rows)
        found = third_smallest(squares, np.float32(1e-5) * (1 + lengths) - lengths) + lengths
        return np.sqrt(np.maximum(found, 1e-6))


@dataclass(frozen=True)
class Ensemble(Saved):
    learners: dict[str, Any]
    """Each is a function from layers, and each row's patch to leave out, to scores (n, J)."""
    priors: dict[str, tuple[float, float]]
    """For each learner, the mean and the shape of its weight's gamma prior."""
    patch_ids: np.ndarray
    can_hide: np.ndarray
    doubted_ids: np.ndarray
    likeness: Likeness
    likened_patches: np.ndarray
    support: np.ndarray
    """(G,): 1, or less for a patch without which the learners have hardly seen its class."""
    unlike: float
    """The distance from all other patches at which a label is judged at half strength."""
    votes: np.ndarray | None = None
    spilt: np.ndarray | None = None
    """Both as in the patches' `Verdict`."""

    @classmethod
    def train(
        cls, training: TrainingSet, class_ids: np.ndarray, classifier: Any = None
    ) -> "Ensemble":
        shape, floor = DEFAULTS.weight_shape, DEFAULTS.score_floor
        recipes: dict[str, tuple] = {
            "context trees": (DEFAULTS.context_weight, partial(_trees, 8), CONTEXT, 3),
            "pixel trees": (DEFAULTS.pixel_weight, partial(_trees, 3), SPECTRUM, 3),
            "pixel clusters": (DEFAULTS.cluster_weight, _clusters, ("broad",), 1),
            "field clusters": (DEFAULTS.cluster_weight / 2, _clusters, ("whitened_32",), 1),
        }
        learners: dict[str, Any] = {n: _bag(training, *r[1:]) for n, r in recipes.items()}
        priors = {name: (recipe[0], shape) for name, recipe in recipes.items()}
        if "own" in training.layers:
            learners |= {name: OwnMap(layer, floor) for name, layer in OWN_MAPS.items()}
        if classifier is not None:
            own = OwnClassifier.of(type(classifier).__name__, training, class_ids, floor, FOLDS)
            learners[OWN_CLASSIFIER] = own.fitted(classifier)
        priors |= {name: (DEFAULTS.own_weight, 1.0) for name in learners if name not in priors}
        core = training.is_core
        likeness, classes = Likeness.of(rows_of(training.layers, core), LIKENED), training.classes
        other = np.random.default_rng(0).permutation(core.sum())
        gaps = np.linalg.norm(likeness.known - likeness.known[other], axis=1)
        gaps = gaps[classes[core] != classes[core][other]]
        unlike = DEFAULTS.likeness * float(np.median(gaps[gaps > 0])) if gaps.any() else 1e6
        sizes, owners = np.bincount(training.patches), training.owners
        support = np.minimum(3 * (1 - sizes / np.bincount(owners, sizes)[owners]), 1) ** 2
        return cls(
            learners,
            priors,
            training.ids,
            training.can_hide,
            training.doubted_ids,
            likeness,
            training.patches[core],
            support,
            unlike,
            training.votes,
            training.spilt,
        )

    def __call__(self, layers: Layers, patch_ids: np.ndarray | None = None) -> np.ndarray:
        """Scores (S, n, J). With `patch_ids` (n,), each pixel is scored without its own patch.

        Its scores then fade as it gets unlike all other patches, since being unlike them is not
        being wrong.
        """
        left_out = np.full(len(layers["broad"]), -1)
        if patch_ids is not None:
            left_out = to_leave_out(patch_ids, self.patch_ids, self.can_hide)
        scores = np.stack([learner(layers, left_out) for learner in self.learners.values()])
        if (rows := np.flatnonzero(left_out >= 0)).size:
            is_own = self.likened_patches[:, None] == left_out[rows]
            far = self.likeness(rows_of(layers, rows), is_own).astype(float) / self.unlike
            is_trained = [not isinstance(x, OwnMap) for x in self.learners.values()]
            scores[np.ix_(is_trained, rows)] *= (self.support[left_out[rows]] / (1 + far**4))[
                :, None
            ]
        return scores

    def with_votes(self, logits: np.ndarray, patch_ids: np.ndarray) -> np.ndarray:
        """Labels' held-out `logits` (n, J), with each patch's mean moved halfway to its votes."""
        assert self.votes is not None
        found = to_leave_out(patch_ids, self.patch_ids, self.can_hide)
        groups = np.unique(patch_ids, return_inverse=True)[1]
        moves = (self.votes[found] - group_means(logits, groups)[groups]) / 2
        return logits + moves * (found >= 0)[:, None]

    def spilt_share(self, patch_ids: np.ndarray) -> np.ndarray:
        """(n,): the share of each of those patches' rims that is expected to lie over an edge."""
        assert self.spilt is not None
        return np.r_[self.spilt, 0][to_leave_out(patch_ids, self.patch_ids, self.can_hide)]


def in_chunks(score: Callable[[slice], np.ndarray], size: int, threads: int) -> np.ndarray:
    """Scores (S, size, J), from a function that gives those of some rows."""
    first = score(slice(0, 1))
    scores = np.empty((len(first), size, *first.shape[2:]), first.dtype)

    def fill(chunk: slice) -> None:
        scores[:, chunk] = score(chunk)

    map_chunks(fill, size, threads, length=2048)
    return scores
