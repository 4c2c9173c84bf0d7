"""Observed codes of some of a field's sites, which err by a confusion matrix."""

import numpy as np
from pytensor.graph.basic import Variable
from scipy.special import xlogy

from custom_steps.confused_labels import ConfusedLabelsRV, plain_matrix
from custom_steps.factors.base import Factor
from custom_steps.graph.tables import Table, selected_sites
from custom_steps.graph.view import ModelView, State
from custom_steps.simulation import Term, as_logits, rows_term


class ConfusedLabelsFactor(Factor):
    """`labelled` (n,) holds the sites and `given` their codes."""

    is_tempered = False

    def __init__(self, view: ModelView, variable: Variable, field: str, sites: np.ndarray) -> None:
        super().__init__(view, variable)
        matrix = plain_matrix(variable.owner.op.dist_params(variable.owner)[1])
        self.matrix = Table(view.function(matrix), view.parents(matrix), 0)
        self.field, self.labelled = field, sites.ravel()
        self.given = view.observed[self.name].ravel().astype(np.intp)
        count = self.matrix(State(view, view.point)).shape[2]
        if not ((self.given >= 0) & (self.given < count)).all():
            raise ValueError(f"The codes of {self.name!r} must lie from 0 to {count - 1}.")

    def counts(self, state: State) -> np.ndarray:
        """(J, K): the observations of each code on each label."""
        shape = self.matrix(state).shape[1:]
        pairs = state.labels(self.field)[self.labelled] * shape[1] + self.given
        return np.bincount(pairs, minlength=shape[0] * shape[1]).reshape(shape)

    def log_terms(self, state: State) -> np.ndarray:
        return xlogy(self.counts(state), self.matrix(state)[0])

    def dependent_terms(self, state: State) -> list[np.ndarray]:
        return [self.matrix(state)[0]]

    def evidence(self, state: State, field: str, n_labels: int) -> Term:
        rows = np.zeros((self.view.lattices[field].size, n_labels))
        with np.errstate(divide="ignore"):
            np.add.at(rows, self.labelled, np.log(self.matrix(state)[0].T)[self.given])
        return rows_term(as_logits(rows))


def recognise_confused_labels(view: ModelView, variable: Variable) -> ConfusedLabelsFactor | None:
    if not isinstance(variable.owner.op, ConfusedLabelsRV) or variable.name not in view.observed:
        return None
    truth, matrix = variable.owner.op.dist_params(variable.owner)
    found = selected_sites(view, truth)
    if found is None or view.parents(matrix) & view.lattices.keys():
        return None
    is_one_each = found[1].shape == view.observed[variable.name].shape
    return ConfusedLabelsFactor(view, variable, *found) if is_one_each else None
