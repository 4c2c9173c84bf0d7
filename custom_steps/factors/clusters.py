"""Gaussian clusters: each pixel's values are normal, with the parameters of its label."""

from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from scipy.special import log_ndtr

from custom_steps.factors.base import Factor, VarianceFactor
from custom_steps.graph.tables import Table, find_tables
from custom_steps.graph.view import ModelView, State
from custom_steps.kernels import gaussian
from custom_steps.kernels.labels import sort_by_label
from custom_steps.simulation import Term

_LARGEST = 1e15
"""Bound on a float32 coefficient, so that its square stays finite."""


class Sums(NamedTuple):
    """By cluster: pixels (K,), sums (K, D), and sums of squares (K, D) or products (K, D, D)."""

    counts: np.ndarray
    first: np.ndarray
    second: np.ndarray


class GaussianClusters(Factor):
    """What the diagonal and the full covariance have in common."""

    def __init__(
        self, view: ModelView, variable: Variable, field: str, n_labels: int, tables: list[Table]
    ) -> None:
        super().__init__(view, variable)
        self.field, self.n_labels, self.lattice = field, n_labels, view.lattices[field]
        self.mean, self.spread = (_Columns(table) for table in tables[:2])
        self.size = State(view, view.point)[self.name].size // self.lattice.size
        self._observed_rows: np.ndarray | None = None

    def rows(self, state: State) -> np.ndarray:
        """The values, (P, D) float64."""
        if self._observed_rows is not None:
            return self._observed_rows
        rows = np.require(state[self.name], np.float64, "CW").reshape(self.lattice.size, -1)
        if self.name in self.view.observed:
            self._observed_rows = rows
        return rows

    def means(self, state: State) -> np.ndarray:
        return np.broadcast_to(self.mean(state), (self.n_labels, self.size))

    def sums(self, state: State, known: Sums | None = None) -> Sums:
        """The sums by cluster. A step that has just computed them passes them as `known`."""
        return state.derived(
            (self, "sums"), [self.name, self.field], lambda: known or self._compute_sums(state)
        )

    def _compute_sums(self, state: State) -> Sums:
        raise NotImplementedError

    def precisions(self, state: State) -> np.ndarray:
        """(K, D, D)."""
        raise NotImplementedError


class _Columns(Table):
    """A table with an axis for the values even where a pixel has a single one."""

    def __init__(self, table: Table) -> None:
        super().__init__(table.function, table.parents, table.pixel_ndim)

    def __call__(self, values: object) -> np.ndarray:
        table = super().__call__(values).astype(float, copy=False)  # type: ignore[arg-type]
        return table[:, None] if table.ndim == 1 else table


def _standardisation(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A centre and a gain that bring the values near one, where float32 is safe."""
    some = rows[:: max(1, len(rows) // 64)]
    centre = some.mean(0)
    extent = abs(some - centre).max(0)
    return centre, 1 / np.where(extent > 0, extent, 1)


def _single(*arrays: np.ndarray) -> list[np.ndarray]:
    return [np.ascontiguousarray(np.clip(x, -_LARGEST, _LARGEST), np.float32) for x in arrays]


def _diagonal_term(
    rows: np.ndarray, means: np.ndarray, sd: np.ndarray, constant: np.ndarray
) -> Term:
    centre, gain = _standardisation(rows)
    weight = np.broadcast_to(np.sqrt(0.5) / sd, means.shape)
    tables = _single(weight / gain, weight * (means - centre), constant - constant.max())
    return lambda logits, pixels: gaussian.add_diagonal_log_density(
        logits, pixels, rows, centre, gain, *tables
    )


class DiagonalClusters(GaussianClusters, VarianceFactor):
    """``Normal(mean[z], sd[z])``, or the same truncated below at zero (`is_positive`)."""

    is_positive = False

    def _compute_sums(self, state: State) -> Sums:
        labels = state.labels(self.field)
        return Sums(*gaussian.diagonal_sums(self.rows(state), labels, self.n_labels))

    def sds(self, state: State) -> np.ndarray:
        return np.broadcast_to(self.spread(state), (self.n_labels, self.size))

    def precisions(self, state: State) -> np.ndarray:
        return np.eye(self.size) / self.sds(state)[:, None] ** 2

    def squared_errors(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        counts, first, second = self.sums(state)
        mean, counts = self.mean(state), np.broadcast_to(counts[:, None], first.shape)
        return counts, np.maximum(second - mean * (2 * first - counts * mean), 0)

    def _log_mass(self, state: State) -> np.ndarray | float:
        return log_ndtr(self.mean(state) / self.spread(state)) if self.is_positive else 0.0

    def log_terms(self, state: State) -> np.ndarray:
        return super().log_terms(state) - self.sums(state).counts[:, None] * self._log_mass(state)

    def dependent_terms(self, state: State) -> list[np.ndarray]:
        return [self.means(state), self.sds(state)]

    def evidence(self, state: State, field: str, n_labels: int) -> Term:
        sd = self.sds(state)
        constant = -(np.log(sd) + self._log_mass(state)).sum(1)
        return _diagonal_term(self.rows(state), self.means(state), sd, constant)


class FullClusters(GaussianClusters):
    """``MvNormal(mean[z], cov[z])``, or with one covariance for all clusters."""

    def _compute_sums(self, state: State) -> Sums:
        runs = sort_by_label(self.lattice.sites, state.labels(self.field), self.n_labels)
        return Sums(*gaussian.full_sums(self.rows(state), *runs))

    def whitening(self, state: State) -> np.ndarray:
        """The inverse Cholesky factors of the covariances, (K or 1, D, D)."""
        return state.derived(
            (self, "whitening"),
            self.spread.parents,
            lambda: np.tril(np.linalg.inv(np.linalg.cholesky(self.spread(state)))),
        )

    def precisions(self, state: State) -> np.ndarray:
        whitening = self.whitening(state)
        return np.broadcast_to(whitening.mT @ whitening, (self.n_labels, self.size, self.size))

    def scatter(self, state: State) -> np.ndarray:
        """Σ (x - mean)(x - mean)ᵀ by cluster, (K, D, D)."""
        counts, first, second = self.sums(state)
        means = self.means(state)
        cross = means[:, :, None] * (first - counts[:, None] * means / 2)[:, None]
        return second - cross - cross.mT

    def _log_constant(self, state: State) -> np.ndarray:
        diagonal = np.diagonal(self.whitening(state), axis1=1, axis2=2)
        return np.broadcast_to(np.log(diagonal / np.sqrt(2 * np.pi)).sum(1), self.n_labels)

    def log_terms(self, state: State) -> np.ndarray:
        try:
            squares = (self.precisions(state) * self.scatter(state)).sum((1, 2))
        except np.linalg.LinAlgError:
            return np.full(self.n_labels, -np.inf)
        return self.sums(state).counts * self._log_constant(state) - squares / 2

    def dependent_terms(self, state: State) -> list[np.ndarray]:
        covariances = np.broadcast_to(self.spread(state), (self.n_labels, self.size, self.size))
        weights = np.random.default_rng(0).uniform(1, 2, (self.size, self.size))
        return [self.means(state) @ weights[0], (covariances * weights).sum((1, 2))]

    def evidence(self, state: State, field: str, n_labels: int) -> Term:
        rows, means, whitening = self.rows(state), self.means(state), self.whitening(state)
        constant = self._log_constant(state)
        if len(whitening) == 1:
            return _diagonal_term(
                rows @ whitening[0].T, means @ whitening[0].T, np.ones(1), constant
            )
        centre, gain = _standardisation(rows)
        weight, pad = np.sqrt(0.5) * whitening, (0, -self.size % 4)
        tables = _single(
            np.pad(weight / gain, ((0, 0), pad, pad)),
            np.pad(np.matvec(weight, means - centre), ((0, 0), pad)),
            constant - constant.max(),
        )
        return lambda logits, pixels: gaussian.add_full_log_density(
            logits, pixels, rows, centre, gain, *tables
        )


def is_truncated_at_zero(view: ModelView, variable: Variable) -> bool:
    """Whether the variable is a TruncatedNormal on (0, ∞)."""
    op = variable.owner.op
    if op.name != "truncated_normal":
        return False
    bounds = op.dist_params(variable.owner)[2:]
    if view.parents(*bounds):
        return False
    lower, upper = (view.function(bound)(State(view, view.point)) for bound in bounds)
    return bool((lower == 0).all() and (upper == np.inf).all())


def recognise_clusters(
    view: ModelView, variable: Variable, n_labels: dict[str, int]
) -> GaussianClusters | None:
    op, state = variable.owner.op, State(view, view.point)
    fields = view.parents_of(variable) & view.lattices.keys()
    is_positive = is_truncated_at_zero(view, variable)
    if len(fields) != 1 or not (is_positive or op.name in ("normal", "multivariate_normal")):
        return None
    (field,) = fields
    parameters = list(op.dist_params(variable.owner)[:2])
    found = find_tables(view, state, field, n_labels[field], parameters)
    if found is None:
        return None
    (tables, pixels), shape = found, state[variable.name].shape
    one_row_a_site = (
        np.array_equal(pixels.ravel(), view.lattices[field].pixels)
        and shape[: pixels.ndim] == pixels.shape
        and len(shape) - pixels.ndim in ((1,) if op.ndim_supp else (0, 1))
    )
    if not one_row_a_site:
        return None
    if op.ndim_supp:
        return FullClusters(view, variable, field, n_labels[field], tables)
    factor = DiagonalClusters(view, variable, field, n_labels[field], tables)
    factor.is_positive = is_positive
    return factor
