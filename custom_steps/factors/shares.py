"""Dirichlet clusters: each pixel's shares lie on a simplex, with the parameters of its label."""

import numpy as np
from pytensor.graph.basic import Variable
from scipy.special import gammaln

from custom_steps.factors.base import Factor
from custom_steps.graph.tables import Table
from custom_steps.graph.view import ModelView, State
from custom_steps.kernels.gaussian import diagonal_sums
from custom_steps.simulation import Term, as_logits, rows_term


class DirichletClusters(Factor):
    """``Dirichlet(concentration[z])``. The concentrations see the pixels through sums of logs."""

    def __init__(
        self, view: ModelView, variable: Variable, field: str, n_labels: int, tables: list[Table]
    ) -> None:
        super().__init__(view, variable)
        self.field, self.n_labels, (self.table,) = field, n_labels, tables
        self.size = view.shape(self.name)[-1]

    def _logs(self, state: State) -> np.ndarray:
        """(P, R)."""
        rows = state[self.name].reshape(-1, self.size)
        return state.derived((self, "logs"), [self.name], lambda: np.log(rows, dtype=float))

    def _constants(self, state: State) -> np.ndarray:
        """(K,)."""
        table = self.table(state)
        constants = gammaln(table.sum(1)) - gammaln(table).sum(1)
        return np.where((table > 0).all(1), constants, -np.inf)

    def log_terms(self, state: State) -> np.ndarray:
        counts, logs, _ = state.derived(
            (self, "sums"),
            [self.name, self.field],
            lambda: diagonal_sums(self._logs(state), state.labels(self.field), self.n_labels),
        )
        return counts * self._constants(state) + np.vecdot(self.table(state) - 1, logs)

    def dependent_terms(self, state: State) -> list[np.ndarray]:
        return list(self.table(state).T)

    def row_terms(self, state: State) -> np.ndarray:
        powers = (self.table(state) - 1).take(state.labels(self.field), 0)
        return (powers * self._logs(state)) @ np.ones(self.size)

    def log_jacobian(self, state: State) -> np.ndarray:
        """Of PyMC's simplex transform, up to a constant."""
        return self._logs(state) @ np.ones(self.size)

    def evidence(self, state: State, field: str, n_labels: int) -> Term:
        logits = self._logs(state) @ (self.table(state) - 1).T + self._constants(state)
        return rows_term(as_logits(logits))
