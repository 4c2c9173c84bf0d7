"""Gaussian clusters: each pixel's values are normal, with the parameters of its label."""

from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from scipy.special import log_ndtr

from custom_steps.factors.base import Factor, TeachingSites, VarianceFactor
from custom_steps.graph.numpy_function import Values
from custom_steps.graph.tables import Table
from custom_steps.graph.view import ModelView, State
from custom_steps.kernels import gaussian
from custom_steps.simulation import Term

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
        kept, whole = (
            np.diagonal(x, axis1=1, axis2=2) if is_full else x for x in (scatter, second)
        )
        return None if (kept < 1e-8 * whole)[counts != 1].any() else cls(counts, first, scatter)


class GaussianClusters(Factor):
    """What the diagonal and the full covariance have in common."""

    is_positive = False
    nu = np.inf
    spread: Table

    def __init__(
        self, view: ModelView, variable: Variable, field: str, n_labels: int, tables: list[Table]
    ) -> None:
        super().__init__(view, variable)
        self.field, self.n_labels, self.lattice = field, n_labels, view.lattices[field]
        self.mean, self.spread = (_Columns(table) for table in tables[:2])
        self.size = State(view, view.point)[self.name].size // self.lattice.size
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

    def __init__(self, table: Table) -> None:
        super().__init__(table.function, table.parents, table.pixel_ndim)

    def _evaluate(self, values: Values) -> np.ndarray:
        table = super()._evaluate(values).astype(float, copy=False)
        return table[:, None] if table.ndim == 1 else table


def standardisation(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A centre and a gain that bring the values near one, where float32 is safe."""
    some = rows[:: max(1, len(rows) // 64)]
    centre = some.mean(0)
    extent = abs(some - centre).max(0)
    return centre, 1 / np.where(extent > 0, extent, 1)


def as_single(*arrays: np.ndarray) -> list[np.ndarray]:
    return [np.ascontiguousarray(np.clip(x, -_LARGEST, _LARGEST), np.float32) for x in arrays]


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
        counts = sums.counts[:, None]
        return counts, np.maximum(sums.scatter, 0) + counts * (
            sums.averages - self.mean(state)
        ) ** 2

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
