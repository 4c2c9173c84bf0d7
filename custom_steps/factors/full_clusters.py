"""Clusters with a covariance matrix, of their own or shared, and optionally heavy tails."""

import numpy as np
from scipy.special import gammaln

from custom_steps.factors.clusters import (
    FARTHEST,
    GaussianClusters,
    as_single,
    diagonal_term,
    precise_term,
    standardisation,
)
from custom_steps.graph.view import State
from custom_steps.kernels import gaussian
from custom_steps.kernels.labels import sort_by_label
from custom_steps.kernels.linalg import invert_lower
from custom_steps.simulation import Term, total_logits


class FullClusters(GaussianClusters):
    """``MvNormal(mean[z], cov[z])``, or ``MvStudentT`` with a fixed `nu`.

    The sums of a Student's t are weighted by the scales that `ScaleDraw` leaves in the state.
    """

    def _runs(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return sort_by_label(self.lattice.sites[: len(labels)], labels, self.n_labels)

    def _plain_sums(self, state: State, rows: np.ndarray, labels: np.ndarray) -> tuple:
        scales = state.auxiliary[f"scales of {self.name}"] if self._is_heavy else np.ones(len(rows))
        return gaussian.full_sums(rows, scales, *self._runs(labels))

    @property
    def _is_heavy(self) -> bool:
        return bool(np.isfinite(self.nu))

    def counts(self, state: State) -> np.ndarray:
        """Pixels by cluster, (K,), whatever their scales."""
        return np.bincount(self.members(state)[1], minlength=self.n_labels)

    def whitening(self, state: State) -> np.ndarray:
        """The inverse Cholesky factors of the covariances, (K or 1, D, D)."""
        return state.derived(
            (self, "whitening"),
            self.spread.parents,
            lambda: invert_lower(np.linalg.cholesky(self.spread(state))),
        )

    def precisions(self, state: State) -> np.ndarray:
        whitening = self.whitening(state)
        return np.broadcast_to(whitening.mT @ whitening, (self.n_labels, self.size, self.size))

    def distances(self, state: State) -> np.ndarray:
        """Each member's squared Mahalanobis distance from its own cluster."""
        rows, labels = self.members(state)
        whitening, means = self.whitening(state), self.means(state).copy()
        return gaussian.own_distances(rows, *self._runs(labels), means, whitening)

    def scatter(self, state: State) -> np.ndarray:
        """Σ (x - mean)(x - mean)ᵀ by cluster, (K, D, D)."""
        sums = self.sums(state)
        gaps = sums.averages - self.means(state)
        return sums.scatter + sums.counts[:, None, None] * gaps[:, :, None] * gaps[:, None]

    def log_terms(self, state: State) -> np.ndarray:
        try:
            constant = self.counts(state) * _log_constant(self.whitening(state), self.n_labels)
        except np.linalg.LinAlgError:
            return np.full(self.n_labels, -np.inf)
        if not self._is_heavy or f"scales of {self.name}" in state.auxiliary:
            return constant - (self.precisions(state) * self.scatter(state)).sum((1, 2)) / 2
        nu, half = self.nu, (self.nu + self.size) / 2
        tails = gammaln(half) - gammaln(nu / 2) - self.size / 2 * np.log(nu / 2)
        terms = tails - half * np.log1p(self.distances(state) / nu)
        return constant + np.bincount(self.members(state)[1], terms, self.n_labels)

    def dependent_terms(self, state: State) -> list[np.ndarray]:
        weights = np.random.default_rng(0).uniform(1, 2, (self.size, self.size))
        return [self.means(state) @ weights[0], (self.covariances(state) * weights).sum((1, 2))]

    def evidence(self, state: State, field: str, n_labels: int) -> Term:
        rows, whitening, whitened = self.rows(state), self.whitening(state), None
        if len(whitening) == 1:
            whitened = state.derived(
                (self, "whitened"), {self.name} | self.spread.parents, lambda: rows @ whitening[0].T
            )
        return full_term(rows, self.means(state), whitening, self.nu, whitened)


def _log_constant(whitening: np.ndarray, count: int) -> np.ndarray:
    diagonal = np.diagonal(whitening, axis1=1, axis2=2)
    return np.broadcast_to(np.log(diagonal / np.sqrt(2 * np.pi)).sum(1), count)


def _gaussian_term(
    rows: np.ndarray, means: np.ndarray, whitening: np.ndarray, constant: np.ndarray
) -> Term:
    centre, gain = standardisation(rows)
    weight, pad = np.sqrt(0.5) * whitening, (0, rows.shape[1] % 2)
    if abs(np.matvec(weight, means - centre)).max() > FARTHEST:
        return precise_term(rows, means, weight, constant)
    tables = as_single(
        np.pad(weight / gain, ((0, 0), pad, pad)),
        np.pad(np.matvec(weight, means - centre), ((0, 0), pad)),
        constant - constant.max(),
    )
    return lambda logits, pixels: gaussian.add_full_log_density(
        logits, pixels, rows, centre, gain, *tables
    )


def full_term(
    rows: np.ndarray,
    means: np.ndarray,
    whitening: np.ndarray,
    nu: float,
    whitened: np.ndarray | None = None,
) -> Term:
    """Student's t with `nu` degrees, or a Gaussian, from inverse Cholesky factors (K or 1, D, D).

    With one factor for all clusters, `whitened` may hold the rows under it.
    """
    (count, size), constant = means.shape, _log_constant(whitening, len(means))
    offsets = np.zeros(count) if np.isfinite(nu) else constant
    if len(whitening) == 1:
        whitened = rows @ whitening[0].T if whitened is None else whitened
        exponent = diagonal_term(whitened, means @ whitening[0].T, np.ones(1), offsets)
    else:
        exponent = _gaussian_term(rows, means, whitening, offsets)
    if not np.isfinite(nu):
        return exponent
    (relative,) = as_single(constant - constant.max())
    return lambda logits, pixels: gaussian.add_student_log_density(
        logits, total_logits([exponent], pixels, count), relative, float(nu), size
    )
