"""The two editions of learners that a run of format 2 names. It holds only their labels."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg
from scipy.spatial.distance import pdist
from scipy.special import softmax

from custom_steps.toolkit import exp_negative, f32, kernel
from pymc_hb.runs.compat.layers_3 import Layers, side_by_side
from pymc_hb.runs.compat.members_3 import Bag, Clusters, Member, Trees, grown, tree_gain
from pymc_hb.saved import Saved


@dataclass(frozen=True)
class TrainingSet:
    layers: Layers
    classes: np.ndarray
    """(n,): each label's class, from 0."""
    patch_ids: np.ndarray
    """(n,): its patch, as the scene's labels number them."""
    weights: np.ndarray
    """(n,): its sample weight, from 0 to 1."""
    is_core: np.ndarray
    """(n,): the few that judge the learners, and that other pixels are likened to."""
    n_classes: int

    @cached_property
    def ids(self) -> np.ndarray:
        """(G,): the patches that it has."""
        return np.unique(self.patch_ids)

    @cached_property
    def patches(self) -> np.ndarray:
        """(n,): each label's position in `ids`."""
        return np.searchsorted(self.ids, self.patch_ids)

    @cached_property
    def owners(self) -> np.ndarray:
        """(G,): the class that most of a patch has."""
        counts = np.zeros((len(self.ids), self.n_classes))
        np.add.at(counts, (self.patches, self.classes), 1)
        return counts.argmax(1)

    @property
    def can_hide(self) -> np.ndarray:
        """(G,). The only patch of a class is never left out, since nothing else knows its class."""
        return np.bincount(self.owners)[self.owners] > 1

    def folds(
        self, repeats: int, rng: np.random.Generator, count: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each member of a bag: the patches (G + 1,) that it misses, and its labels (n,).

        It misses one in `count` of every class's patches, and keeps the others by their weight.
        """
        owners, patches = self.owners, self.patches
        for _ in range(repeats):
            fold = np.argsort(np.lexsort([rng.random(len(owners)), owners])) % count
            for missed in (self.can_hide & (fold == k) for k in range(count)):
                shown = ~missed[patches]
                kept = shown & (rng.random(len(owners))[patches] < self.weights)
                yield np.r_[missed, True], kept if len(np.unique(self.classes[kept])) > 1 else shown


def to_leave_out(patch_ids: np.ndarray, ids: np.ndarray, can_hide: np.ndarray) -> np.ndarray:
    """For some pixels' `patch_ids`, the position in `ids` of the patch to leave out, or -1."""
    found = np.searchsorted(ids, patch_ids).clip(max=len(ids) - 1)
    return np.where((ids[found] == patch_ids) & can_hide[found], found, -1)


@kernel
def _add_matern(total: np.ndarray, squares: np.ndarray) -> None:
    """Add (1 + r) exp(-r) to `total`, for squared distances r². Both are flat and float32."""
    for i in range(len(total)):
        r = np.sqrt(max(squares[i], f32(0)))
        total[i] += (f32(1) + r) * exp_negative(-r)


@dataclass(frozen=True)
class Kernel(Saved):
    """The mean over some layers of a Matérn 3/2 kernel, as wide as twice the median distance."""

    parts: dict[str, np.ndarray]

    @classmethod
    def of(cls, known: Layers, names: tuple[str, ...]) -> "Kernel":
        size, parts = len(known["broad"]), {}
        for name in names:
            distances = pdist(known[name][:: size // 400 + 1])
            typical = np.median(distances[distances > 0]) if distances.any() else 1
            rows = known[name].astype(float)
            part = np.column_stack([-2 * rows, np.ones(size), np.vecdot(rows, rows)])
            parts[name] = np.ascontiguousarray(3 / (2 * typical) ** 2 * part.T, np.float32)
        return cls(parts)

    def __call__(self, layers: Layers) -> Layers:
        """Likenesses (n, known), from 0 to 1: over the first two layers, and over all."""
        total, found = np.zeros((len(layers["broad"]), self.parts["broad"].shape[1]), "f4"), {}
        for count, (name, part) in enumerate(self.parts.items(), 1):
            rows = layers[name]
            side = np.column_stack([rows, np.vecdot(rows, rows), np.ones(len(rows), "f4")])
            for at in range(0, len(rows), 128):
                _add_matern(total[at : at + 128].ravel(), (side[at : at + 128] @ part).ravel())
            if count == 2:
                found["plain_likeness"] = total / 2
        return found | {"likeness": total / len(self.parts)}


@dataclass(frozen=True)
class Process(Saved):
    by: str
    """The name of its likeness."""
    weights: np.ndarray

    def __call__(self, layers: Layers) -> np.ndarray:
        return layers[self.by] @ self.weights.astype(np.float32) + self.weights.sum(0)


class ProcessFit:
    """`shared` is the variance of a patch's effect, and `noise` that of one label."""

    def __init__(
        self, training: TrainingSet, known: Layers, by: str, shared: float, noise: float
    ) -> None:
        core = training.is_core
        self.patches, likeness = training.patches[core], known[by].astype(float)
        trust = np.maximum(training.weights[core], 1e-3)
        is_beside = self.patches[:, None] == self.patches
        # A patch is trusted as far as its best label. What a label lacks of that is its own noise.
        best = (is_beside * trust).max(1)
        effect = is_beside * (shared + (shared + 0.1) * (1 / best - 1))
        own = noise / trust + 0.3 * (best / trust - 1)
        self.inverse = linalg.inv((likeness + likeness.T) / 2 + 1 + effect + np.diag(own))
        indicators = np.eye(training.n_classes)[training.classes[core]]
        self.process = Process(by, self.inverse @ indicators)

    def __call__(self, layers: Layers, left_out: np.ndarray) -> np.ndarray:
        """Scores (n, J). Leaving a patch out needs only its block of the inverse covariance."""
        scores, weights = self.process(layers), self.process.weights
        for patch in np.intersect1d(left_out, self.patches):
            own, rows = np.flatnonzero(self.patches == patch), left_out == patch
            misses = np.linalg.solve(self.inverse[np.ix_(own, own)], weights[own])
            scores[rows] -= (layers[self.process.by][rows] + 1) @ self.inverse[own].T @ misses
        return scores


PLAIN = ("broad", "whitened")
CONTEXT = (*(f"{n}{scale}" for scale in ("", "_blurred", "_2", "_8") for n in PLAIN),)
CONTEXT += ("texture", "whitened_32")
FOLDS = 3
FLOOR = 0.01


def _trees(
    count: int, is_extra: bool, rows: np.ndarray, classes: np.ndarray, _: int, rng: Any
) -> Member:
    from sklearn import tree

    kind = tree.ExtraTreeClassifier if is_extra else tree.DecisionTreeClassifier
    gain, trees = tree_gain(rows), []
    for seed in rng.integers(2**31, size=count):
        weights = None if is_extra else rng.multinomial(len(rows), [1 / len(rows)] * len(rows))
        unfitted = kind(max_features="sqrt", random_state=seed)
        trees.append(grown(unfitted, rows * gain, classes, weights))
    return Trees.of(trees, [np.unique(classes)[t.value[:, 0].argmax(1)] for t in trees], gain)


def _clusters(rows: np.ndarray, classes: np.ndarray, n_classes: int, rng: Any) -> Member:
    return Clusters.fit(rows, classes, n_classes, rng, (np.zeros(1, "f4"), np.ones(1, "f4")))


@dataclass(frozen=True)
class Discriminant(Saved):
    """Linear discriminants, with the covariance shrunk and the evidence halved."""

    slopes: np.ndarray
    offsets: np.ndarray

    @classmethod
    def fit(cls, rows: np.ndarray, classes: np.ndarray, n_classes: int, _: Any) -> "Discriminant":
        members, size = np.eye(n_classes)[classes], rows.shape[1]
        means = members.T @ rows / np.maximum(members.sum(0), 1)[:, None]
        errors = rows - means[classes]
        within = errors.T @ errors / len(rows)
        shrunk = 0.7 * within + (0.3 * np.trace(within) / size + 1e-3) * np.eye(size)
        slopes = np.linalg.solve(shrunk, means.T)
        offsets = np.where(members.any(0), -np.vecdot(means, slopes.T) / 2, -1e30)
        return cls((slopes / 2).astype(np.float32), (offsets / 2).astype(np.float32))

    def add_to(self, total: np.ndarray, rows: np.ndarray) -> None:
        total += softmax(self.slopes.T @ rows.T + self.offsets[:, None], 0).T


def _bag(fit: Callable, names: tuple[str, ...], repeats: int) -> Callable:
    def train(training: TrainingSet, known: Layers) -> Bag:
        rng, rows, count = np.random.default_rng(0), side_by_side(known, names), training.n_classes
        folds = training.folds(repeats, rng, FOLDS)
        found = [(hid, fit(rows[used], training.classes[used], count, rng)) for hid, used in folds]
        missed, members = zip(*found, strict=True)
        return Bag(names, members, np.array(missed), count, FLOOR)

    return train


_SHARP = partial(ProcessFit, by="likeness", shared=0.003, noise=0.01)
_CONTEXT_TREES = _bag(partial(_trees, 10, True), CONTEXT, 4)
_BAND_FOREST = _bag(partial(_trees, 6, False), ("bands",), 4)
_FIELD_CLUSTERS = _bag(_clusters, ("whitened_32",), 2)

EDITIONS: list[dict[str, tuple[Callable, float]]] = [
    {
        "sharp process": (_SHARP, 0.68),
        "smooth process": (partial(ProcessFit, by="likeness", shared=0.1, noise=0.2), 0.68),
        "context trees": (_CONTEXT_TREES, 0.17),
        "pixel trees": (_bag(partial(_trees, 8, True), PLAIN, 2), 0.3),
        "band forest": (_BAND_FOREST, 0.38),
        "discriminant": (_bag(Discriminant.fit, CONTEXT, 2), 0.08),
        "fine clusters": (_bag(_clusters, ("whitened_2",), 2), 0.1),
        "field clusters": (_FIELD_CLUSTERS, 0.14),
    },
    {
        "context process": (_SHARP, 0.18),
        "context trees": (_CONTEXT_TREES, 0.43),
        "field clusters": (_FIELD_CLUSTERS, 0.17),
        "pixel process": (partial(ProcessFit, by="plain_likeness", shared=0.03, noise=0.05), 0.66),
        "pixel clusters": (_bag(_clusters, ("broad",), 2), 0.4),
        "band forest": (_BAND_FOREST, 0.18),
        "band discriminant": (_bag(Discriminant.fit, ("scaled_bands",), 2), 0.15),
    },
]
"""By name, how each learner is trained, and the prior mean of its weight."""
