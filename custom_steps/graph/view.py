"""A model's variables by name, and their values at one point of a chain."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
import pymc as pm
from pymc.distributions.distribution import support_point
from pymc.initial_point import make_initial_point_fn
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable

from custom_steps.graph.numpy_function import NumpyFunction, value_inputs, walk
from custom_steps.potts import PottsRV


def initial_point(
    model: pm.Model, given: Mapping[str, np.ndarray] | None = None
) -> dict[str, np.ndarray]:
    """As `model.initial_point()`, with the natural values in `given` taking precedence."""
    given, leaves = given or {}, set(model.basic_RVs)
    values = {rv.name: NumpyFunction(model.rvs_to_values[rv])() for rv in model.observed_RVs}
    transformed = {}
    try:
        for rv in (x for x in walk(model.free_RVs[::-1]) if x in model.free_RVs):
            start = given.get(rv.name, model.rvs_to_initial_values[rv])
            if not isinstance(start, np.ndarray):
                if start is not None:
                    raise NotImplementedError
                start = NumpyFunction(support_point(rv), leaves)(values)
            value = values[rv.name] = np.asarray(start, rv.dtype)
            if transform := model.rvs_to_transforms[rv]:
                value = NumpyFunction(transform.forward(rv, *rv.owner.inputs), leaves)(values)
            transformed[model.rvs_to_values[rv].name] = value
    except (NotImplementedError, KeyError, ValueError):
        # A start that is symbolic or random needs PyMC's own machinery.
        return make_initial_point_fn(model=model, overrides=given)(0)
    return {value.name: transformed[value.name] for value in model.value_vars}


T = TypeVar("T")


class ModelView:
    """What the steps need to know of a model. `point` gives the shapes of its variables."""

    def __init__(self, model: pm.Model, point: Mapping[str, np.ndarray]) -> None:
        self.model, self.point = model, dict(point)
        self.free = {rv.name: rv for rv in model.free_RVs}
        self.value_names = {name: model.rvs_to_values[rv].name for name, rv in self.free.items()}
        self.leaves = {*model.basic_RVs, *model.value_vars}
        ops = {rv.name: rv.owner.op for rv in model.basic_RVs}
        self.lattices = {name: op.lattice for name, op in ops.items() if isinstance(op, PottsRV)}
        for name, lattice in self.lattices.items():
            dims = model.named_vars_to_dims.get(name) or ()
            for dim, length in zip(dims, lattice.shape, strict=False):
                if dim and NumpyFunction(model.dim_lengths[dim])() != length:
                    raise ValueError(
                        f"The dim {dim!r} changed its length, but the Potts field {name!r} keeps"
                        f" the shape {lattice.shape} that it was declared with. Declare the model"
                        " again for the new grid."
                    )
        values = model.rvs_to_values
        self.observed = {rv.name: NumpyFunction(values[rv])() for rv in model.observed_RVs}
        self.forward: dict[str, NumpyFunction] = {}
        self.backward: dict[str, NumpyFunction] = {}
        for name, rv in self.free.items():
            if transform := model.rvs_to_transforms[rv]:
                self.forward[name] = self.function(transform.forward(rv, *rv.owner.inputs))
                self.backward[name] = self.function(
                    transform.backward(values[rv], *rv.owner.inputs)
                )
        graph = walk([*model.basic_RVs, *model.potentials, *values.values()])
        shared = (x for x in graph if isinstance(x, SharedVariable) and x.name in model.named_vars)
        self._data = {x: x.get_value(borrow=True) for x in shared}

    def initial_state(self) -> "State":
        return State(self, self.point)

    def value(self, expression: Variable, givens: Mapping | None = None) -> np.ndarray:
        """At the initial point."""
        return self.function(expression, givens)(self.initial_state())

    def is_continuous(self, name: str) -> bool:
        return self.free[name].dtype.startswith("float")

    def function(self, expression: Variable, givens: Mapping | None = None) -> NumpyFunction:
        return NumpyFunction(expression, self.leaves, givens)

    def log_jacobian(self, name: str) -> NumpyFunction | None:
        """That of a free variable's transform, if it has one."""
        rv = self.free[name]
        transform, value = self.model.rvs_to_transforms[rv], self.model.rvs_to_values[rv]
        return transform and self.function(transform.log_jac_det(value, *rv.owner.inputs))

    def parents(self, *expressions: Variable) -> frozenset[str]:
        """The free variables whose values the expressions use directly."""
        used = walk(expressions, self.leaves)
        return frozenset(x.name for x in used if x.name in self.free and self.free[x.name] is x)

    def parents_of(self, rv: Variable) -> frozenset[str]:
        return self.parents(*value_inputs(rv.owner))

    def shape(self, name: str) -> tuple[int, ...]:
        return self.initial_state()[name].shape

    def check_data_unchanged(self) -> None:
        for variable, value in self._data.items():
            now = variable.get_value(borrow=True)
            if now is not value and not np.array_equal(now, value, equal_nan=True):
                raise ValueError(
                    f"The data {variable.name!r} changed after this step was made: make it again."
                )

    def generic_state(self, rng: np.random.Generator) -> "State":
        """A state near the initial one in which no two values coincide by accident."""
        point = dict(self.point)
        for name, key in self.value_names.items():
            value = point[key]
            if value.dtype.kind == "f":
                noise = rng.uniform(-0.3, 0.3, value.shape)
                op = self.free[name].owner.op
                if name in self.backward or str(getattr(op, "name", "")).startswith("multivariate"):
                    point[key] = np.asarray(value + noise)
                elif op.ndim_supp == 2:
                    point[key] = value * (1 + noise[..., :1, :1])
                elif op.ndim_supp == 0:
                    point[key] = np.where(value == 0, abs(noise), value * (1 + noise))
        return State(self, point)


class State:
    """Values by name: free variables, their transformed values, and observed variables.

    Arrays are replaced, never changed in place, because PyMC keeps references to them.
    """

    def __init__(
        self, view: ModelView, point: Mapping[str, Any], tuning: bool = False, threads: int = 1
    ) -> None:
        self.view, self.point = view, dict(point)
        self.tuning, self.threads = tuning, threads
        self.auxiliary: dict[str, Any] = {}
        """What a sweep draws for its own use, and does not store."""
        self.conditionals: dict[str, np.ndarray | None] = {}
        """For each field named here, its update leaves the probabilities (P, K) it drew from."""
        self._natural: dict[str, np.ndarray] = {}
        self._derived: dict[Hashable, tuple[frozenset[str], Any]] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        if name in self.point:
            return self.point[name]
        if name in self.view.observed:
            return self.view.observed[name]
        if name not in self._natural:
            self._natural[name] = self.view.backward[name](self)
        return self._natural[name]

    def set(self, name: str, value: np.ndarray) -> None:
        """Give a free variable a value, on its natural scale."""
        if (forward := self.view.forward.get(name)) is None:
            return self.set_transformed(name, value)
        self._natural[name] = value
        self.set_transformed(name, forward(self))
        self._natural[name] = value

    def set_transformed(self, name: str, value: np.ndarray) -> None:
        key = self.view.value_names[name]
        self.point[key] = np.asarray(value, self.view.point[key].dtype)
        self._natural.pop(name, None)
        self._forget(name)

    def set_auxiliary(self, name: str, value: Any) -> None:
        self.auxiliary[name] = value
        self._forget(name)

    def without_auxiliaries(self) -> "State":
        """This state, after dropping them and all that was derived from them."""
        while self.auxiliary:
            self._forget(self.auxiliary.popitem()[0])
        return self

    def _forget(self, name: str) -> None:
        self._derived = {k: entry for k, entry in self._derived.items() if name not in entry[0]}

    def derived(self, key: Hashable, depends_on: Iterable[str], compute: Callable[[], T]) -> T:
        """`compute()`, remembered until one of the variables it depends on changes."""
        if key not in self._derived:
            self._derived[key] = frozenset(depends_on), compute()
        return self._derived[key][1]

    def labels(self, field: str) -> np.ndarray:
        """A Potts field's labels on its sites, (P,) int32."""

        def on_sites() -> np.ndarray:
            return np.require(self.view.lattices[field].to_sites(self[field]), np.int32, ["C", "W"])

        return self.derived(("labels", field), [field], on_sites)

    def set_labels(self, field: str, labels: np.ndarray) -> None:
        self.set(field, self.view.lattices[field].to_grid(labels))
        self.derived(("labels", field), [field], lambda: labels)


class Overlay:
    """A state with a few values replaced, to ask what an expression would be."""

    def __init__(self, state: State, replaced: Mapping[str, np.ndarray]) -> None:
        self.state, self.replaced = state, replaced

    def __getitem__(self, name: str) -> np.ndarray:
        return self.replaced[name] if name in self.replaced else self.state[name]
