"""The labels that a run of format 2 holds, and its Gaussian processes on their classes."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.spatial.distance import pdist

from custom_steps.toolkit import exp_negative, f32, kernel
from pymc_hb.runs.compat.layers_3 import Layers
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
        self.process = Process(
            by, self.inverse @ np.eye(training.n_classes)[training.classes[core]]
        )

    def __call__(self, layers: Layers, left_out: np.ndarray) -> np.ndarray:
        """Scores (n, J). Leaving a patch out needs only its block of the inverse covariance."""
        scores, weights = self.process(layers), self.process.weights
        for patch in np.intersect1d(left_out, self.patches):
            own, rows = np.flatnonzero(self.patches == patch), left_out == patch
            misses = np.linalg.solve(self.inverse[np.ix_(own, own)], weights[own])
            scores[rows] -= (layers[self.process.by][rows] + 1) @ self.inverse[own].T @ misses
        return scores
