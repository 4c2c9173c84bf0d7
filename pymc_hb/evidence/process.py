"""Gaussian processes on the teachers' one-hot classes, with a random effect for each patch."""

import numpy as np
from scipy import linalg
from scipy.spatial.distance import pdist

from pymc_hb.evidence.kernels import add_matern
from pymc_hb.evidence.teachers import Teachers
from pymc_hb.spectra.layers import CONTEXT, PLAIN, Layers

ROWS_AT_ONCE = 128
"""Their likeness to the teachers then stays in the processor's cache."""
STRAY_VARIANCE = 0.3
"""The noise of a label that is as likely a stray as not."""


class Likeness:
    """The mean over the layers of a Matérn 3/2 kernel, as wide as twice the median distance.

    Widths fitted by marginal likelihood fail here: the patches' effects explain everything.
    """

    def __init__(self, known: Layers) -> None:
        self.size, self._parts = len(known["broad"]), {}
        for name in CONTEXT:
            distances = pdist(known[name][:: self.size // 400 + 1])
            typical = np.median(distances[distances > 0]) if distances.any() else 1
            rows = known[name].astype(float)
            part = np.column_stack([-2 * rows, np.ones(self.size), np.vecdot(rows, rows)])
            self._parts[name] = np.ascontiguousarray(3 / (2 * typical) ** 2 * part.T, np.float32)

    def __call__(self, layers: Layers) -> Layers:
        """Likenesses (n, teachers), from 0 to 1: of the pixels alone, and with their context."""
        total = np.zeros((len(layers["broad"]), self.size), np.float32)
        plain = np.empty_like(total)
        for start in range(0, len(total), 16 * ROWS_AT_ONCE):
            sides = {}
            for name in CONTEXT:
                rows = layers[name][start : start + 16 * ROWS_AT_ONCE]
                sides[name] = np.column_stack(
                    [rows, np.vecdot(rows, rows), np.ones(len(rows), "f4")]
                )
            for at in range(0, len(rows), ROWS_AT_ONCE):
                block = total[start + at : start + at + ROWS_AT_ONCE]
                for name, part in self._parts.items():
                    add_matern(block.ravel(), (sides[name][at : at + ROWS_AT_ONCE] @ part).ravel())
                    if name == PLAIN[-1]:
                        np.divide(block, len(PLAIN), out=plain[start + at :][: len(block)])
                block /= len(CONTEXT)
        return {"likeness": total, "plain_likeness": plain}


class Process:
    """`by` names a likeness. `shared` is the variance of a patch's effect, and `noise` that of
    one label."""

    def __init__(
        self, teachers: Teachers, known: Layers, by: str, shared: float, noise: float
    ) -> None:
        core, self.by = teachers.is_core, by
        self.patches, likeness = teachers.patches[core], known[by].astype(float)
        trust = np.maximum(teachers.trust[core], 1e-3)
        is_beside = self.patches[:, None] == self.patches
        # A patch is trusted as far as its best label. What a label lacks of that is its own noise.
        best = (is_beside * trust).max(1)
        effect = is_beside * (shared + (shared + 0.1) * (1 / best - 1))
        own = noise / trust + STRAY_VARIANCE * (best / trust - 1)
        covariance = (likeness + likeness.T) / 2 + 1 + effect + np.diag(own)
        self.inverse = linalg.inv(covariance)
        self.weights = self.inverse @ np.eye(teachers.n_classes)[teachers.classes[core]]

    def __call__(self, layers: Layers, left_out: np.ndarray) -> np.ndarray:
        """Scores (n, J). Leaving a patch out needs only its block of the inverse covariance."""
        scores = layers[self.by] @ self.weights.astype(np.float32) + self.weights.sum(0)
        for patch in np.intersect1d(left_out, self.patches):
            own, rows = np.flatnonzero(self.patches == patch), left_out == patch
            misses = np.linalg.solve(self.inverse[np.ix_(own, own)], self.weights[own])
            scores[rows] -= (layers[self.by][rows] + 1) @ self.inverse[own].T @ misses
        return scores
