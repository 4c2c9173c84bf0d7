"""The density of a Potts field, alone or given a parent field."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.scalar.basic import Cast
from scipy.special import log_softmax

from custom_steps.factors.base import Factor
from custom_steps.graph.numpy_function import NumpyFunction
from custom_steps.graph.tables import Table, find_tables, shared_table
from custom_steps.graph.view import ModelView, State
from custom_steps.kernels import labels as kernels
from custom_steps.kernels.chunks import map_chunks
from custom_steps.kernels.vector_math import IMPOSSIBLE
from custom_steps.normaliser import log_normaliser
from custom_steps.simulation import (
    Term,
    as_logits,
    neighbour_term,
    rows_term,
    total_logits,
    unary_rows,
)


def _normalised(rows: np.ndarray) -> np.ndarray:
    return log_softmax(rows.astype(float, copy=False), -1)


def _before_cast(x: Variable) -> Variable:
    """The kernels would only cast a float32 term back."""
    is_cast = x.owner and isinstance(getattr(x.owner.op, "scalar_op", None), Cast)
    return x.owner.inputs[0] if is_cast and x.owner.inputs[0].dtype == "float32" else x


def table_term(table: np.ndarray, other: np.ndarray) -> Term:
    """The term ``table[other[pixel]]``, for log-probabilities (J, K) and labels (P,)."""
    finite = np.ascontiguousarray(np.fmax(table, IMPOSSIBLE), np.float32)
    return lambda logits, pixels: kernels.add_table(logits, pixels, other, finite)


class PottsFactor(Factor):
    """`table` is set when the unary term is one row for each label of `above`, or a single row.

    That field is also the `parent` if it has the same sites.
    """

    def __init__(self, view: ModelView, variable: Variable, n_labels: dict[str, int]) -> None:
        super().__init__(view, variable)
        op, state = variable.owner.op, view.initial_state()
        unary, beta = op.dist_params(variable.owner)
        self.lattice, self.options = op.lattice, op.options
        self.unary_parents = view.parents(unary)
        self._unary, self._beta = view.function(_before_cast(unary)), view.function(beta)
        self._fixed: dict[Callable, np.ndarray] = {}
        self.parent: str | None = None
        self.above: str | None = None
        self.above_sites: np.ndarray | slice = slice(None)
        """For each site, the one of that field that it lies in."""
        self.table: Table | None = shared_table(view, unary, self.lattice.ndim)
        for field in self.unary_parents & view.lattices.keys():
            self._find_table(state, field, n_labels[field], unary)
        self.n_labels = (self.table or self._unary)(state).shape[-1]
        self.learns_beta = bool(view.parents(beta))
        self.has_edges = bool(self.learns_beta or self._beta(state))
        self.is_pseudo = self.options.approximate and self.has_edges
        self.is_approximate = self.is_pseudo and bool(self.parents)
        self.is_cheap = self.table is not None or not self.unary_parents or self.is_pseudo
        if not self.options.approximate:
            log_normaliser(self.lattice, unary, beta, check_only=True)

    @cached_property
    def _log_normaliser(self) -> NumpyFunction:
        unary, beta = self._unary.output, self._beta.output
        return self.view.function(log_normaliser(self.lattice, unary, beta))

    def _find_table(self, state: State, field: str, n_labels: int, unary: Variable) -> None:
        found = find_tables(self.view, state, field, n_labels, [unary])
        other = self.view.lattices[field]
        if not found or found[1].shape != self.lattice.shape:
            return
        sites = self.lattice.to_sites(other.to_grid(other.sites, -1).ravel()[found[1]])
        if self.lattice.same_sites(other) and np.array_equal(sites, other.sites):
            self.parent = self.above = field
        elif sites.min() >= 0:
            self.above, self.above_sites = field, sites
        self.table = found[0][0] if self.above else None

    def labels_above(self, state: State) -> np.ndarray:
        """(P,): each site's row of the table."""
        return state.labels(self.above or "")[self.above_sites]

    def beta(self, state: State) -> float:
        """The granularity for this sweep."""
        if state.tuning and self.options.tune_beta is not None:
            return float(self.options.tune_beta)
        return float(self._beta(state))

    def log_table(self, state: State) -> np.ndarray:
        """log p(label | parent's label), (J, K), or (1, K) without a parent."""
        table = self.table
        assert table is not None
        return state.derived((self, "table"), table.parents, lambda: log_softmax(table(state), -1))

    def rows(self, state: State, form: Callable[..., np.ndarray] = np.asarray) -> np.ndarray:
        """`form` of the unary term (P, K) or (1, K)."""
        if form in self._fixed:
            return self._fixed[form]

        def compute() -> np.ndarray:
            return form(unary_rows(self.lattice, self._unary(state)))

        rows = state.derived((self, form), self.unary_parents, compute)
        if not self.unary_parents:
            self._fixed[form] = rows
        return rows

    def unary(self, state: State) -> Term:
        if self.above is not None:
            return table_term(self.log_table(state), self.labels_above(state))
        return rows_term(self.rows(state, as_logits))

    def counts(self, state: State) -> np.ndarray:
        """Sites for each entry of `log_table`."""

        def count() -> np.ndarray:
            if teachers := state.auxiliary.get(f"teachers of {self.name}"):
                shape = self.log_table(state).shape
                return kernels.count_pairs(teachers.parent_labels, teachers.labels, *shape)
            labels = state.labels(self.name)
            if self.above is None:
                return np.bincount(labels, minlength=self.n_labels)[None]
            shape = self.log_table(state).shape
            return kernels.count_pairs(self.labels_above(state), labels, *shape)

        uses = [self.name, self.above or self.name, f"teachers of {self.name}"]
        return state.derived((self, "counts"), uses, count)

    def is_unstarted(self, state: State) -> bool:
        """Whether the labels say nothing yet: they are all equal, or are the support point."""
        labels = state.labels(self.name)
        if self.above is None:
            best = self.rows(state, as_logits).argmax(1)
        else:
            best = self.log_table(state).argmax(1)[self.labels_above(state)]
        if self.options.known is not None:
            known = self.lattice.to_sites(self.options.known)
            best = np.where(known < 0, best, known)
        return bool(np.ptp(labels) == 0 or (labels == best).all())

    def evidence(self, state: State, field: str, n_labels: int) -> Term:
        if field == self.above != self.parent and not self.has_edges:
            shape = self.view.lattices[field].size, self.n_labels
            above = np.arange(shape[0])[self.above_sites]
            cells = above * self.n_labels + state.labels(self.name)
            counts = np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)
            return rows_term(as_logits(counts @ np.fmax(self.log_table(state), IMPOSSIBLE).T))
        if field != self.parent:
            return super().evidence(state, field, n_labels)
        # Not `tune_beta`: its local normaliser all but cancels this evidence inside a region,
        # and the parent's commoner labels would overrun its rare ones during the burn-in.
        beta = float(self._beta(state))
        table, labels = self.log_table(state), state.labels(self.name)
        likelihood = table_term(table.T, labels)
        if beta == 0:
            return likelihood
        probabilities, edges = np.exp(table), self.lattice.adjacency

        def pseudo_likelihood(logits: np.ndarray, pixels: np.ndarray) -> None:
            likelihood(logits, pixels)
            kernels.subtract_local_normaliser(logits, pixels, labels, probabilities, *edges, beta)

        return pseudo_likelihood

    def pixel_terms(self, state: State) -> np.ndarray:
        """Each site's log-probability: given its neighbours, under a pseudo-likelihood."""
        rows = np.broadcast_to(self.rows(state), (self.lattice.size, self.n_labels))
        labels, sites = state.labels(self.name), self.lattice.sites
        if self.is_pseudo:
            pull = neighbour_term(self.lattice, labels, float(self._beta(state)))
            rows = rows + total_logits([pull], sites, self.n_labels).T
        return _normalised(rows)[sites, labels]

    def _pseudo_total(self, state: State) -> float:
        """The sum of `pixel_terms`, by the float32 kernels."""
        labels, sites = state.labels(self.name), self.lattice.sites
        terms = [self.unary(state), neighbour_term(self.lattice, labels, float(self._beta(state)))]

        def total(chunk: slice) -> float:
            logits = total_logits(terms, sites[chunk], self.n_labels)
            return kernels.sum_log_shares(logits, labels[chunk])

        return sum(map_chunks(total, len(sites), state.threads))

    def _unary_total(self, state: State) -> float:
        if self.table is None:
            return kernels.sum_chosen(self.rows(state, _normalised), state.labels(self.name))
        counts = self.counts(state)
        return float(self.log_table(state)[counts > 0] @ counts[counts > 0])

    def log_terms(self, state: State) -> np.ndarray:
        if self.is_pseudo:
            return np.asarray(self._pseudo_total(state) if self._beta(state) >= 0 else -np.inf)
        depends_on = self.unary_parents | {self.name, f"teachers of {self.name}"}
        total = state.derived((self, "unary"), depends_on, lambda: self._unary_total(state))
        beta = float(self._beta(state))
        if beta != 0:
            agreement = partial(self.lattice.agreement, state[self.name])
            total += beta * state.derived((self, "agreement"), [self.name], agreement)
        if self.parents - self.unary_parents:
            total -= float(self._log_normaliser(state))
        return np.asarray(total if beta >= 0 else -np.inf)
