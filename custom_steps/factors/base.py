"""What every factor offers, and the factor that takes its terms from PyMC's own `logp`."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm
from pymc.distributions.multivariate import MvStudentTRV
from pytensor.graph.basic import Variable
from pytensor.scalar.basic import Add
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.random.op import RandomVariable

from custom_steps.graph.numpy_function import NumpyFunction
from custom_steps.graph.tables import Table, explains, find_owners, same_values
from custom_steps.graph.view import ModelView, State
from custom_steps.simulation import Term, as_logits, rows_term


class TeachingSites(NamedTuple):
    """The sites that a field's parameters learn from, with their own and their parent's labels."""

    sites: np.ndarray
    labels: np.ndarray
    parent_labels: np.ndarray


class Factor:
    """The density of one variable given its parents, or one potential."""

    is_cheap = True
    """Whether `log_terms` avoids a pass over the pixels once their sums are known."""

    is_tempered = True
    """Whether a field's `tempering` applies to this evidence."""

    def __init__(self, view: ModelView, variable: Variable) -> None:
        self.view, self.variable, self.name = view, variable, variable.name
        is_potential = variable not in view.leaves
        self.parents = view.parents(variable) if is_potential else view.parents_of(variable)
        self._sites: dict[str, np.ndarray] = {}

    def log_terms(self, state: State) -> np.ndarray:
        """An array that sums to the factor's log-density."""
        raise NotImplementedError

    def seen_by(self, name: str) -> "Factor | None":
        """What the update of the parent `name` takes in this factor's place, if anything."""
        return self

    def dependent_terms(self, state: State) -> list[np.ndarray]:
        """Arrays shaped as `log_terms`, which each term depends on a parameter through."""
        return [self.log_terms(state)]

    def row_terms(self, state: State) -> np.ndarray:
        """The log-density up to a constant, in terms that keep the pixels' latent values apart."""
        return self._generic.log_terms(state)

    @cached_property
    def _generic(self) -> "Factor":
        return GenericFactor(self.view, self.variable, False)

    def pixel_terms(self, state: State) -> np.ndarray:
        """Terms, flat, that hold all of the factor's dependence on label fields."""
        return self.log_terms(state).ravel()

    def evidence(self, state: State, field: str, n_labels: int) -> Term:
        """The factor's log-density for each label of each site of a parent field."""
        sites = self.sites(field, n_labels)
        labels, size = state.labels(field), self.view.lattices[field].size
        actual, trial = self.pixel_terms(state), State(self.view, state.point)
        by_label = []
        for label in range(n_labels):
            trial.set_labels(field, np.full(size, label, np.int32))
            by_label.append(self.pixel_terms(trial))
        if any((~same_values(by_label[0], terms))[sites < 0].any() for terms in by_label[1:]):
            # Another variable's value, such as a factor of zero, hid these terms' owners so far.
            sites = self._sites[field] = np.maximum(sites, self._probe(trial, field, n_labels))
        if not explains(by_label, sites, labels, actual):
            raise self._coupling_error(field)
        rows = [np.bincount(sites + 1, terms, size + 1)[1:] for terms in by_label]
        return rows_term(as_logits(np.nan_to_num(np.stack(rows, 1), nan=-np.inf, neginf=-np.inf)))

    def sites(self, field: str, n_labels: int) -> np.ndarray:
        """The site whose label each of `pixel_terms` depends on, or -1."""
        if field not in self._sites:
            state = self.view.generic_state(np.random.default_rng(0))
            self._sites[field] = self._probe(state, field, n_labels)
        return self._sites[field]

    def _probe(self, state: State, field: str, n_labels: int) -> np.ndarray:
        lattice = self.view.lattices[field]

        def terms(labels: np.ndarray) -> np.ndarray:
            state.set(field, labels.reshape(lattice.shape))
            return self.pixel_terms(state)

        pixels = find_owners(terms, lattice.active.size, n_labels)
        if pixels is None:
            raise self._coupling_error(field)
        if not lattice.active.ravel()[pixels[pixels >= 0]].all():
            raise ValueError(
                f"{self.name!r} depends on masked pixels of {field!r}, which have no label."
                f" Index with {field}[~mask]."
            )
        return np.where(pixels >= 0, lattice.to_grid(lattice.sites, -1).ravel()[pixels], -1)

    def _coupling_error(self, field: str) -> ValueError:
        return ValueError(
            f"{self.name!r} couples pixels: a term of its log-density depends on the labels of"
            f" several pixels of {field!r}. The Potts step needs a likelihood that factors over"
            " pixels, with one term or more for each pixel. Edges between pixels go in the"
            " field's graph=. For a coarse pixel that mixes labels, declare"
            " fine = pm.Normal('fine', levels[field], sd), and observe the mean of its blocks."
        )


class ClusterFactor(Factor):
    """A variable whose parameters are `tables`, with a row for each label of a `field`."""

    def __init__(
        self, view: ModelView, variable: Variable, field: str, tables: list[Table]
    ) -> None:
        super().__init__(view, variable)
        self.field, self.tables, self.lattice = field, tables, view.lattices[field]
        self.n_labels = max(len(table(view.initial_state())) for table in tables)
        self.size = int(np.prod(view.shape(self.name))) // self.lattice.size


class GenericFactor(Factor):
    """Any distribution or potential, through the model's own log-density."""

    def __init__(self, view: ModelView, variable: Variable, is_cheap: bool) -> None:
        super().__init__(view, variable)
        self.is_cheap = is_cheap

    @cached_property
    def _logp(self) -> NumpyFunction:
        variable = self.variable
        if variable not in self.view.leaves:
            return self.view.function(_before_sum(variable))
        if isinstance(variable.owner.op, RandomVariable):
            return self.view.function(pm.logp(variable, variable, warn_rvs=False))
        (logp,) = self.view.model.logp([variable], jacobian=False, sum=False)
        return self.view.function(logp)

    def log_terms(self, state: State) -> np.ndarray:
        return self._logp(state)


def _before_sum(potential: Variable) -> Variable:
    """A potential's terms before they were added up, which may still be one for each pixel."""
    while node := potential.owner:
        scalar = type(getattr(node.op, "scalar_op", None))
        is_sum = isinstance(node.op, CAReduce) and scalar is Add
        is_copy = isinstance(node.op, Elemwise) and scalar.__name__ == "Identity"
        if not (is_sum or is_copy or type(node.op).__name__ == "ViewOp"):
            break
        potential = node.inputs[0]
    return potential


class VarianceFactor(Factor):
    """A factor that is Gaussian in a table of variances, so their prior can be conjugate."""

    spread: Table

    def to_variance(self, spread: np.ndarray) -> np.ndarray:
        return np.square(spread)

    def squared_errors(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """How many values each variance governs, and the sum of their squared errors."""
        raise NotImplementedError

    def log_terms(self, state: State) -> np.ndarray:
        counts, squares = self.squared_errors(state)
        variance = self.to_variance(spread := self.spread(state))
        with np.errstate(all="ignore"):
            terms = -(counts * np.log(2 * np.pi * variance) + squares / variance) / 2
        return np.where(spread > 0, terms, -np.inf)


def family_of(variable: Variable) -> str | None:
    """PyTensor's name for a variable's distribution, such as "normal". None for a derived one."""
    op = variable.owner.op
    return op.name if isinstance(op, RandomVariable | MvStudentTRV) else None


def is_truncated_at_zero(view: ModelView, variable: Variable) -> bool:
    """Whether the variable is a TruncatedNormal on (0, ∞)."""
    op = variable.owner.op
    if family_of(variable) != "truncated_normal":
        return False
    bounds = op.dist_params(variable.owner)[2:]
    if view.parents(*bounds):
        return False
    lower, upper = (view.value(bound) for bound in bounds)
    return bool((lower == 0).all() and (upper == np.inf).all())
