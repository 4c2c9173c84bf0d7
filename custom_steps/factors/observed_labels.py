"""Observed labels of some of a field's sites, which err by chance or by a confusion matrix."""

import numpy as np
from pytensor.graph.basic import Variable
from scipy.special import xlogy

from custom_steps.compat import parameters_of
from custom_steps.factors.base import Factor
from custom_steps.graph.tables import as_table, selected_sites
from custom_steps.graph.view import ModelView, State
from custom_steps.kernels.labels import add_to_given
from custom_steps.kernels.vector_math import IMPOSSIBLE
from custom_steps.observed_labels import ConfusedLabelsRV, NoisyLabelsRV, plain_matrix
from custom_steps.simulation import Term, as_logits, rows_term


class NoisyLabelsFactor(Factor):
    """`labelled` (n,) holds the sites and `given` their labels. A weight of 0 hides a label.

    `patches` (n,) holds each label's element of the variable `shifts`, or -1 if it has none.
    """

    is_tempered = False

    def __init__(
        self,
        view: ModelView,
        variable: Variable,
        field: str,
        sites: np.ndarray,
        patches: np.ndarray,
    ) -> None:
        super().__init__(view, variable)
        _, confidence, shift = parameters_of(variable)
        self.shifts, self.patches = min(view.parents(shift), default=None), patches
        self.field, self.labelled, self.options = field, sites, variable.owner.op.options
        self.confidence = as_table(view, confidence)
        self.given = view.observed[self.name].ravel().astype(np.int32)
        weights = 1.0 if self.options.weights is None else self.options.weights.ravel()
        self.weights = np.broadcast_to(weights, sites.shape)
        self._has_repeats = len(np.unique(sites)) < len(sites)

    def _meant(self, state: State) -> np.ndarray:
        """The labels with their shifts undone."""
        if self.shifts is None:
            return self.given
        return (self.given - np.r_[state[self.shifts], 0][self.patches]) % self.options.n_labels

    def agrees(self, state: State) -> np.ndarray:
        return state.labels(self.field)[self.labelled] == self.given

    def tally(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """Right and wrong labels, for each confidence that there is."""

        def count() -> tuple[np.ndarray, np.ndarray]:
            agrees = state.labels(self.field)[self.labelled] == self._meant(state)
            right, wrong = agrees & (self.weights > 0), ~agrees & (self.weights > 0)
            is_shared = self.confidence(state).size == 1
            return (right.sum(), wrong.sum()) if is_shared else (right, wrong)

        return state.derived((self, "tally"), [self.field, self.shifts or self.field], count)

    def log_terms(self, state: State) -> np.ndarray:
        (right, wrong), confidence = self.tally(state), self.confidence(state).ravel()
        other = (1 - confidence) / (self.options.n_labels - 1)
        return xlogy(right, confidence) + xlogy(wrong, other)

    def dependent_terms(self, state: State) -> list[np.ndarray]:
        return [self.confidence(state).ravel()]

    def evidence(self, state: State, field: str, n_labels: int) -> Term:
        confidence = self.confidence(state).ravel()
        with np.errstate(divide="ignore"):
            odds = np.log(confidence) - np.log((1 - confidence) / (self.options.n_labels - 1))
        size, odds = self.view.lattices[field].size, np.clip(odds, IMPOSSIBLE, -IMPOSSIBLE)
        if self._has_repeats:
            cells = self.labelled * n_labels + self._meant(state)
            rows = np.bincount(cells, self.weights * odds, size * n_labels).reshape(size, -1)
            return rows_term(as_logits(rows))
        meant, gain = np.zeros(size, np.int32), np.zeros(size, np.float32)
        meant[self.labelled] = self._meant(state)
        gain[self.labelled] = self.weights * odds
        return lambda logits, pixels: add_to_given(logits, pixels, meant, gain)


def _patches(view: ModelView, shift: Variable, count: int) -> np.ndarray | None:
    """For ``shifts[patch]``, that index, with -1 where the shift is 0. None for another form."""
    state, parents = view.initial_state(), view.parents(shift)
    if not parents:
        return None if view.function(shift)(state).any() else np.full(count, -1)
    rv = view.free[min(parents)]
    if len(parents) > 1 or rv.ndim != 1 or getattr(rv.owner.op, "name", None) != "categorical":
        return None
    numbers = np.arange(1, state[rv.name].size + 1)
    first, second = (view.function(shift, {rv: x})(state) for x in (numbers, numbers**2))
    return first - 1 if first.shape == (count,) and np.array_equal(first**2, second) else None


def recognise_noisy_labels(view: ModelView, variable: Variable) -> NoisyLabelsFactor | None:
    if not isinstance(variable.owner.op, NoisyLabelsRV) or variable.name not in view.observed:
        return None
    truth, confidence, shift = parameters_of(variable)
    found = selected_sites(view, truth)
    if found is None or view.parents(confidence) & view.lattices.keys():
        return None
    field, sites = found
    options = variable.owner.op.options
    # Calibration and the choice of teachers take a site to have one label.
    may_repeat = options.powers is None and options.teachers == "all"
    count = sites.size if may_repeat else len(np.unique(sites))
    one_each = sites.shape == view.observed[variable.name].shape == (count,)
    if not one_each or (patches := _patches(view, shift, len(sites))) is None:
        return None
    return NoisyLabelsFactor(view, variable, field, sites, patches)


class ConfusedLabelsFactor(Factor):
    """`labelled` (n,) holds the sites and `given` their codes."""

    is_tempered = False

    def __init__(self, view: ModelView, variable: Variable, field: str, sites: np.ndarray) -> None:
        super().__init__(view, variable)
        matrix = plain_matrix(parameters_of(variable)[1])
        self.matrix = as_table(view, matrix)
        self.field, self.labelled = field, sites.ravel()
        self.given = view.observed[self.name].ravel().astype(np.intp)
        count = self.matrix(view.initial_state()).shape[2]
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
    truth, matrix = parameters_of(variable)
    found = selected_sites(view, truth)
    if found is None or view.parents(matrix) & view.lattices.keys():
        return None
    is_one_each = found[1].shape == view.observed[variable.name].shape
    return ConfusedLabelsFactor(view, variable, *found) if is_one_each else None
