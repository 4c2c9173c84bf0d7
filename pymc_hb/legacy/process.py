"""The Gaussian processes of format 2, on one-hot classes with a random effect for each patch."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.spatial.distance import pdist

from custom_steps.kernels.vector_math import exp_negative, f32, kernel
from pymc_hb.classify.training import TrainingSet
from pymc_hb.saved import Saved
from pymc_hb.scene.layers import Layers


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

    def __call__(self, layers: Layers, left_out: np.ndarray) -> np.ndarray:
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
        scores, weights = self.process(layers, left_out), self.process.weights
        for patch in np.intersect1d(left_out, self.patches):
            own, rows = np.flatnonzero(self.patches == patch), left_out == patch
            misses = np.linalg.solve(self.inverse[np.ix_(own, own)], weights[own])
            scores[rows] -= (layers[self.process.by][rows] + 1) @ self.inverse[own].T @ misses
        return scores
