"""`SparseAmounts` by cluster, their `Measured` estimates, and the two collapsed into one."""

import numpy as np
from pytensor.graph.basic import Variable
from scipy.special import log_ndtr

from custom_steps.compat import parameters_of
from custom_steps.distributions import MeasuredRV, SparseAmountsRV
from custom_steps.factors.base import ClusterFactor, Factor, GenericFactor
from custom_steps.graph.tables import Table, find_tables
from custom_steps.graph.view import ModelView, State
from custom_steps.kernels import amounts as kernels
from custom_steps.kernels.chunks import map_chunks
from custom_steps.kernels.labels import sort_by_label
from custom_steps.simulation import Term

MOST_SITES = 5000
"""The clusters' parameters are learnt from this many sites at most."""


def collapsed_data(
    estimates: np.ndarray, variances: np.ndarray, absent: float, trace: float
) -> np.ndarray:
    """(3, R, n), as the kernels take it, from rows (n, R) in units of each pixel's scale."""
    data = np.empty((3, *estimates.T.shape), np.float32)
    data[0], data[1] = estimates.T.clip(-1e6, 1e6), variances.T.clip(1e-12, 1e12)
    data[2] = kernels.log_absent(data[0], data[1], absent, trace)
    return data


def _log_normal(gaps: np.ndarray, sd: np.ndarray | float) -> np.ndarray:
    return -((gaps / sd) ** 2 + np.log(2 * np.pi)) / 2 - np.log(sd)


class ClusteredAmounts(ClusterFactor):
    """``SparseAmounts(mu[z], sigma[z], ...)`` (P, R), with its other parameters fixed."""

    is_cheap = False

    def __init__(
        self, view: ModelView, variable: Variable, field: str, tables: list[Table]
    ) -> None:
        super().__init__(view, variable, field, tables)
        self.size, self.count = view.shape(self.name)
        scale, absent, trace = map(view.value, parameters_of(variable)[2:])
        self.scale = np.broadcast_to(scale, (self.size, 1))
        self.absent, self.trace = absent.item(), trace.item()
        self.collapsed: Factor = GenericFactor(view, variable, is_cheap=False)
        self.drawn = np.arange(self.size)
        """The sites whose amounts are drawn. Nothing depends on the others', which have no term."""

    def prior(self, state: State) -> np.ndarray:
        """(2, K, R): mu and sigma."""
        prior = np.empty((2, self.n_labels, self.count))
        prior[0], prior[1] = (table(state) for table in self.tables)
        return prior

    def log_terms(self, state: State) -> np.ndarray:
        mu, sigma = self.prior(state)[:, state.labels(self.field)[self.drawn]]
        scale = self.scale[self.drawn]
        shares = state[self.name][self.drawn] / scale
        lacking = np.log(2 * self.absent) + _log_normal(shares, self.trace)
        present = np.log1p(-self.absent) + _log_normal(shares - mu, sigma) - log_ndtr(mu / sigma)
        return np.where(shares >= 0, np.logaddexp(lacking, present) - np.log(scale), -np.inf)

    def seen_by(self, name: str) -> Factor | None:
        return self.collapsed


class Measurement(Factor):
    """``Measured(amounts, weights, shapes)``. Its errors' parameters do not learn from it."""

    is_cheap = False

    def __init__(self, view: ModelView, variable: Variable, amounts: ClusteredAmounts) -> None:
        super().__init__(view, variable)
        _, weights, shapes = parameters_of(variable)
        self.amounts, self.estimates = amounts, view.observed[self.name]
        self.errors = view.parents(weights)
        """The variables that the covariances depend on."""
        self._weights = view.function(weights)
        self.shapes = view.value(shapes)[0]

    def weights(self, state: State) -> np.ndarray:
        weights = state.derived((self, "weights"), self.errors, lambda: self._weights(state))
        return np.broadcast_to(weights, (self.amounts.size, len(self.shapes)))

    def covariances(self, state: State, sites: np.ndarray) -> np.ndarray:
        return np.tensordot(self.weights(state)[sites], self.shapes, 1)

    def log_terms(self, state: State) -> np.ndarray:
        def terms(chunk: slice) -> np.ndarray:
            covariances = self.covariances(state, sites := self.amounts.drawn[chunk])
            gaps = self.estimates[sites] - state[self.amounts.name][sites]
            squares = np.vecdot(gaps, np.linalg.solve(covariances, gaps[..., None])[..., 0])
            return -(np.linalg.slogdet(2 * np.pi * covariances)[1] + squares) / 2

        return np.concatenate(map_chunks(terms, len(self.amounts.drawn), state.threads))

    def seen_by(self, name: str) -> Factor | None:
        return self if name == self.amounts.name else None


class MeasuredTotal(Factor):
    """An observed ``Normal(amounts.sum(1), sd)``, which draws the amounts' sum to a value."""

    is_cheap = False

    def __init__(self, view: ModelView, variable: Variable, amounts: ClusteredAmounts) -> None:
        super().__init__(view, variable)
        sd = parameters_of(variable)[1]
        self.amounts, self.totals = amounts, view.observed[self.name]
        self._sd, self._errors = view.function(sd), view.parents(sd)

    def sd(self, state: State) -> np.ndarray:
        sd = state.derived((self, "sd"), self._errors, lambda: self._sd(state))
        return np.broadcast_to(sd, self.amounts.size)

    def log_terms(self, state: State) -> np.ndarray:
        sites = self.amounts.drawn
        gaps = self.totals[sites] - state[self.amounts.name][sites].sum(1)
        return _log_normal(gaps, self.sd(state)[sites])

    def seen_by(self, name: str) -> Factor | None:
        return self if name == self.amounts.name else None


class CollapsedAmounts(Factor):
    """The likelihood that the clusters and their parameters get, with the amounts integrated out.

    It is the product of each estimate's exact marginal, so it leaves out how a pixel's errors are
    correlated. Given the amounts themselves, a cluster and its pixels would hold each other back.
    """

    def __init__(self, measurement: Measurement) -> None:
        self.measurement, self.amounts = measurement, measurement.amounts
        super().__init__(measurement.view, self.amounts.variable)
        size = self.amounts.size
        chosen = np.random.default_rng(0).choice(size, min(size, MOST_SITES), replace=False)
        self._some = np.sort(chosen).astype(np.int32)
        self._diagonals = np.einsum("jrr->jr", measurement.shapes)

    def _data(self, state: State, sites: np.ndarray) -> np.ndarray:
        measurement, amounts, scale = self.measurement, self.amounts, self.amounts.scale[sites]
        variances = measurement.weights(state)[sites] @ self._diagonals / scale**2
        estimates = measurement.estimates[sites] / scale
        return collapsed_data(estimates, variances, amounts.absent, amounts.trace)

    def log_terms(self, state: State) -> np.ndarray:
        amounts = self.amounts

        def by_cluster() -> tuple[np.ndarray, np.ndarray]:
            sites, starts = sort_by_label(self._some, state.labels(amounts.field), amounts.n_labels)
            return self._data(state, sites), starts

        uses = {amounts.field, *self.measurement.errors}
        data, starts = state.derived((self, "sorted"), uses, by_cluster)
        mu, sigma = amounts.prior(state)
        sums = kernels.collapsed_sums(data, starts, mu, sigma, amounts.absent)
        return np.where(sigma > 0, sums, -np.inf)

    def dependent_terms(self, state: State) -> list[np.ndarray]:
        return list(self.amounts.prior(state))

    def evidence(self, state: State, field: str, n_labels: int) -> Term:
        mu, sigma = self.amounts.prior(state)
        self.measurement.weights(state)

        def add(logits: np.ndarray, pixels: np.ndarray) -> None:
            data = self._data(state, pixels)
            logits += kernels.collapsed_evidence(data, mu, sigma, self.amounts.absent)

        return add


def _clustered(view: ModelView, variable: Variable, n_labels: dict[str, int]) -> Factor | None:
    mu, sigma, scale, absent, trace = parameters_of(variable)
    fields = view.parents_of(variable) & view.lattices.keys()
    is_shared = all(absent.type.broadcastable + trace.type.broadcastable)
    if len(fields) != 1 or variable.ndim != 2 or view.parents(scale, absent, trace):
        return None
    (field,), state = fields, view.initial_state()
    found = find_tables(view, state, field, n_labels[field], [mu, sigma])
    if not (found and is_shared and scale.type.broadcastable[-1]):
        return None
    is_in_order = np.array_equal(found[1], view.lattices[field].pixels)
    return ClusteredAmounts(view, variable, field, found[0]) if is_in_order else None


def _is_total(view: ModelView, mean: Variable, name: str) -> bool:
    if view.parents(mean) != {name}:
        return False
    state = view.generic_state(np.random.default_rng(0))
    values, totals = view.function(mean)(state), state[name].sum(1)
    return values.shape == totals.shape and np.allclose(values, totals, rtol=1e-9, atol=0)


def recognise_amounts(
    view: ModelView, variable: Variable, n_labels: dict[str, int], known: dict[str, Factor]
) -> Factor | None:
    """`known` holds the factors of the variable's parents."""
    op = variable.owner.op
    if isinstance(op, SparseAmountsRV):
        return _clustered(view, variable, n_labels) if variable.name in view.free else None
    parents = [known[name] for name in view.parents_of(variable)]
    amounts = next((f for f in parents if isinstance(f, ClusteredAmounts)), None)
    if amounts is None or variable.name not in view.observed:
        return None
    mean, *errors = op.dist_params(variable.owner)
    if view.parents(*errors) & {amounts.name, *view.lattices}:
        return None
    if op.name == "normal" and _is_total(view, mean, amounts.name):
        return MeasuredTotal(view, variable, amounts)
    if not isinstance(op, MeasuredRV) or mean is not amounts.variable or view.parents(errors[1]):
        return None
    if isinstance(amounts.collapsed, CollapsedAmounts) or not errors[1].type.broadcastable[0]:
        return None
    measurement = Measurement(view, variable, amounts)
    amounts.collapsed = CollapsedAmounts(measurement)
    return measurement
