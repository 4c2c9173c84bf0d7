"""Clusters: each pixel's values are normal, Student's t or Dirichlet, by the row of its label."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy.special import gammaln, log_ndtr

from custom_steps.factors.base import (
    ClusterFactor,
    Factor,
    TeachingSites,
    VarianceFactor,
    family_of,
    is_truncated_at_zero,
)
from custom_steps.graph.numpy_function import Values
from custom_steps.graph.tables import Table, find_tables
from custom_steps.graph.view import ModelView, State
from custom_steps.kernels import gaussian
from custom_steps.kernels.gaussian import invert_lower
from custom_steps.kernels.labels import sort_by_label
from custom_steps.simulation import Term, as_logits, rows_term, total_logits

FARTHEST = 1e4
"""Standard deviations from the data's centre, beyond which a cluster needs float64."""
_LARGEST = 1e15
"""Bound on a float32 coefficient, so that its square stays finite."""


class Sums(NamedTuple):
    """By cluster: pixels (K,), sums (K, D), and the scatter around the cluster's average.

    The scatter holds squares (K, D) or products (K, D, D).
    """

    counts: np.ndarray
    first: np.ndarray
    scatter: np.ndarray

    @property
    def averages(self) -> np.ndarray:
        return self.first / np.where(self.counts > 0, self.counts, 1)[:, None]

    @classmethod
    def centred(cls, counts: np.ndarray, first: np.ndarray, second: np.ndarray) -> "Sums | None":
        """From plain sums of squares or products. None if rounding has lost the scatter."""
        averages = cls(counts, first, second).averages
        is_full = second.ndim == 3
        scatter = second - (first[:, :, None] * averages[:, None] if is_full else first * averages)
        kept, whole = (np.einsum("kii->ki", x) if is_full else x for x in (scatter, second))
        return None if (kept < 1e-8 * whole)[counts != 1].any() else cls(counts, first, scatter)


class GaussianClusters(ClusterFactor):
    """What the diagonal and the full covariance have in common."""

    is_positive = False
    nu = np.inf
    spread: Table

    def __init__(
        self, view: ModelView, variable: Variable, field: str, tables: list[Table]
    ) -> None:
        super().__init__(view, variable, field, tables)
        self.mean, self.spread = (_Columns(x.function, x.parents, x.pixel_ndim) for x in tables[:2])
        self._is_cut = self.name in view.model[field].owner.op.options.cut
        self._observed_rows: np.ndarray | None = None

    def rows(self, state: State) -> np.ndarray:
        """The values, (P, D) float64."""
        if self._observed_rows is not None:
            return self._observed_rows
        rows = np.require(state[self.name], np.float64, ["C", "W"]).reshape(self.lattice.size, -1)
        if self.name in self.view.observed:
            self._observed_rows = rows
        return rows

    def means(self, state: State) -> np.ndarray:
        return np.broadcast_to(self.mean(state), (self.n_labels, self.size))

    def sums(self, state: State, known: Sums | None = None) -> Sums:
        """The sums by cluster. A step that has just computed them passes them as `known`."""
        if self.teachers(state) is not None:
            known = None
        uses = [self.name, self.field, f"teachers of {self.field}", f"scales of {self.name}"]
        return state.derived((self, "sums"), uses, lambda: known or self._compute_sums(state))

    def teachers(self, state: State) -> TeachingSites | None:
        return None if self._is_cut else state.auxiliary.get(f"teachers of {self.field}")

    def members(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The rows that the parameters are learnt from, and their labels."""
        if (teachers := self.teachers(state)) is None:
            return self.rows(state), state.labels(self.field)
        return self.rows(state).take(teachers.sites, axis=0), teachers.labels

    def _compute_sums(self, state: State) -> Sums:
        rows, labels = self.members(state)
        plain = self._plain_sums(state, rows, labels)
        if sums := Sums.centred(*plain):
            return sums
        around = rows - Sums(*plain).averages[labels]
        return Sums(plain[0], plain[1], self._plain_sums(state, around, labels)[2])

    def _plain_sums(self, state: State, rows: np.ndarray, labels: np.ndarray) -> tuple:
        raise NotImplementedError

    def precisions(self, state: State) -> np.ndarray:
        """(K, D, D)."""
        raise NotImplementedError

    def covariances(self, state: State) -> np.ndarray:
        return np.broadcast_to(self.spread(state), (self.n_labels, self.size, self.size))

    def row_terms(self, state: State) -> np.ndarray:
        labels = state.labels(self.field)
        gaps = self.rows(state) - self.means(state).take(labels, 0)
        return np.einsum("pi,pij,pj->p", gaps, self.precisions(state).take(labels, 0) / -2, gaps)


class _Columns(Table):
    """A table with an axis for the values even where a pixel has a single one."""

    def _evaluate(self, values: Values) -> np.ndarray:
        table = super()._evaluate(values).astype(float, copy=False)
        return table[:, None] if table.ndim == 1 else table


def standardisation(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A centre and a gain that bring the values near one, where float32 is safe."""
    some = rows[:: max(1, len(rows) // 64)]
    centre = some.mean(0)
    extent = abs(some - centre).max(0)
    return centre, 1 / np.where(extent > 0, extent, 1)


def as_single(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(np.ascontiguousarray(np.clip(x, -_LARGEST, _LARGEST), np.float32) for x in arrays)


def precise_term(
    rows: np.ndarray, means: np.ndarray, weight: np.ndarray, constant: np.ndarray
) -> Term:
    """constant - |weight (row - mean)|² in float64, for clusters that float32 would blur."""
    weight = np.broadcast_to(weight, (len(means), *weight.shape[-2:]))

    def add(logits: np.ndarray, pixels: np.ndarray) -> None:
        for k, mean in enumerate(means):
            squares = np.square((rows[pixels] - mean) @ weight[k].T).sum(1)
            logits[k] += np.maximum(constant[k] - constant.max() - squares, -(_LARGEST**2))

    return add


def diagonal_term(
    rows: np.ndarray, means: np.ndarray, sd: np.ndarray, constant: np.ndarray
) -> Term:
    centre, gain = standardisation(rows)
    weight, size = np.sqrt(0.5) / sd, means.shape[1]
    if abs(weight * (means - centre)).max() > FARTHEST:
        return precise_term(rows, means, weight[..., None] * np.eye(size), constant)
    padded = np.zeros((2, len(means), size + -size % 4))
    padded[0, :, :size], padded[1, :, :size] = weight / gain, weight * (means - centre)
    tables = as_single(*padded, constant - constant.max())
    return lambda logits, pixels: gaussian.add_diagonal_log_density(
        logits, pixels, rows, centre, gain, *tables
    )


class DiagonalClusters(GaussianClusters, VarianceFactor):
    """``Normal(mean[z], sd[z])``, or the same truncated below at zero (`is_positive`)."""

    def _plain_sums(self, state: State, rows: np.ndarray, labels: np.ndarray) -> tuple:
        return gaussian.diagonal_sums(rows, labels, self.n_labels)

    def sds(self, state: State) -> np.ndarray:
        return np.broadcast_to(self.spread(state), (self.n_labels, self.size))

    def precisions(self, state: State) -> np.ndarray:
        return np.eye(self.size) / self.sds(state)[:, None] ** 2

    def covariances(self, state: State) -> np.ndarray:
        sd = self.sds(state)[:, None]
        return np.eye(self.size) * np.where(sd > 0, sd, np.nan) ** 2

    def row_terms(self, state: State) -> np.ndarray:
        labels, rows = state.labels(self.field), self.rows(state)
        scores = (rows - self.means(state).take(labels, 0)) / self.sds(state).take(labels, 0)
        scores = np.where(rows < 0, np.inf, scores) if self.is_positive else scores
        return np.square(scores) @ np.full(self.size, -0.5)

    def squared_errors(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        sums = self.sums(state)
        counts, gaps = sums.counts[:, None], sums.averages - self.mean(state)
        return counts, np.maximum(sums.scatter, 0) + counts * gaps**2

    def _log_mass(self, state: State) -> np.ndarray | float:
        return log_ndtr(self.mean(state) / self.spread(state)) if self.is_positive else 0.0

    def log_terms(self, state: State) -> np.ndarray:
        return super().log_terms(state) - self.sums(state).counts[:, None] * self._log_mass(state)

    def dependent_terms(self, state: State) -> list[np.ndarray]:
        return [self.means(state), self.sds(state)]

    def evidence(self, state: State, field: str, n_labels: int) -> Term:
        sd = self.sds(state)
        constant = -(np.log(sd) + self._log_mass(state)).sum(1)
        return diagonal_term(self.rows(state), self.means(state), sd, constant)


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
        roots = partial(np.linalg.cholesky, self.spread(state))
        return state.derived(
            (self, "whitening"), self.spread.parents, lambda: invert_lower(roots())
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
            uses = {self.name} | self.spread.parents
            whitened = state.derived((self, "whitened"), uses, lambda: rows @ whitening[0].T)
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
    slopes, shifts = weight / gain, np.matvec(weight, means - centre)
    padded = np.pad(slopes, ((0, 0), pad, pad)), np.pad(shifts, ((0, 0), pad))
    tables = as_single(*padded, constant - constant.max())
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


class DirichletClusters(ClusterFactor):
    """``Dirichlet(concentration[z])``. The concentrations see the pixels through sums of logs."""

    def _logs(self, state: State) -> np.ndarray:
        """(P, R)."""
        rows = state[self.name].reshape(-1, self.size)
        return state.derived((self, "logs"), [self.name], lambda: np.log(rows, dtype=float))

    def _constants(self, state: State) -> np.ndarray:
        """(K,)."""
        table = self.tables[0](state)
        constants = gammaln(table.sum(1)) - gammaln(table).sum(1)
        return np.where((table > 0).all(1), constants, -np.inf)

    def log_terms(self, state: State) -> np.ndarray:
        def sums() -> tuple:
            return gaussian.diagonal_sums(
                self._logs(state), state.labels(self.field), self.n_labels
            )

        counts, logs, _ = state.derived((self, "sums"), [self.name, self.field], sums)
        return counts * self._constants(state) + np.vecdot(self.tables[0](state) - 1, logs)

    def dependent_terms(self, state: State) -> list[np.ndarray]:
        return list(self.tables[0](state).T)

    def row_terms(self, state: State) -> np.ndarray:
        powers = (self.tables[0](state) - 1).take(state.labels(self.field), 0)
        return (powers * self._logs(state)) @ np.ones(self.size)

    def log_jacobian(self, state: State) -> np.ndarray:
        """Of PyMC's simplex transform, up to a constant."""
        return self._logs(state) @ np.ones(self.size)

    def evidence(self, state: State, field: str, n_labels: int) -> Term:
        logits = self._logs(state) @ (self.tables[0](state) - 1).T + self._constants(state)
        return rows_term(as_logits(logits))


def recognise_clusters(
    view: ModelView, variable: Variable, n_labels: dict[str, int]
) -> Factor | None:
    op, state, family = variable.owner.op, view.initial_state(), family_of(variable)
    fields = view.parents_of(variable) & view.lattices.keys()
    is_positive = is_truncated_at_zero(view, variable)
    is_full = family in ("multivariate_normal", "multivariate_studentt")
    if len(fields) != 1 or not (is_positive or is_full or family in ("normal", "dirichlet")):
        return None
    (field,), parameters, nu = fields, list(op.dist_params(variable.owner)), np.inf
    if family == "multivariate_studentt":
        degrees = parameters.pop(0)
        if view.parents(degrees) or not all(degrees.type.broadcastable):
            return None
        nu = view.function(degrees)(state).item()
    ranks = variable.ndim, variable.ndim + is_full
    parameters = [pt.atleast_Nd(x, n=n) for x, n in zip(parameters, ranks, strict=False)]
    found = find_tables(view, state, field, n_labels[field], parameters)
    if found is None:
        return None
    (tables, pixels), shape = found, state[variable.name].shape
    is_in_order = np.array_equal(pixels.ravel(), view.lattices[field].pixels)
    has_rows = len(shape) - pixels.ndim in ((1,) if op.ndim_supp else (0, 1))
    if not (is_in_order and has_rows and shape[: pixels.ndim] == pixels.shape):
        return None
    if np.isfinite(nu) and variable.name not in view.observed:
        return None
    if family == "dirichlet":
        return DirichletClusters(view, variable, field, tables)
    factor = (FullClusters if is_full else DiagonalClusters)(view, variable, field, tables)
    factor.is_positive, factor.nu = is_positive, nu
    return factor
