"""Evaluate a PyTensor graph with NumPy, node by node.

The expressions that steps read from a model are small, and a model has dozens. Compiling each
would take seconds whenever a prior is swapped, to save microseconds a sweep.
"""

from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from functools import reduce
from importlib import import_module
from operator import itemgetter
from typing import Any, Protocol

import numpy as np
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.scalar.basic import AND, Add, Cast, Identity, Mul, Second
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Max
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

_REDUCTIONS: dict[type, np.ufunc] = {Add: np.add, AND: np.logical_and}


class Values(Protocol):
    def __getitem__(self, name: str, /) -> Any: ...


def is_second(node: Apply) -> bool:
    """Whether the node broadcasts its second input to the shape of its first."""
    return isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, Second)


def value_inputs(node: Apply) -> list[Variable]:
    """The inputs whose values matter, leaving out those that only give a shape."""
    if isinstance(node.op, Shape | Shape_i):
        return []
    return node.inputs[1:] if is_second(node) else node.inputs


def walk(
    outputs: Iterable[Variable], leaves: Container = (), inputs_of: Callable = value_inputs
) -> Iterator[Variable]:
    """Each variable that `outputs` are computed from, inputs first, stopping at `leaves`."""
    seen = set()
    stack = [(output, False) for output in outputs]
    while stack:
        variable, expanded = stack.pop()
        if expanded:
            yield variable
        elif variable not in seen:
            seen.add(variable)
            stack.append((variable, True))
            if variable.owner is not None and variable not in leaves:
                stack.extend((parent, False) for parent in inputs_of(variable.owner))


def _library_function(spec: tuple[str, int, int] | None, n_inputs: int) -> Callable | None:
    if spec is None or spec[1:] != (n_inputs, 1):
        return None
    module, _, name = spec[0].rpartition(".")
    return getattr(import_module(module or "numpy"), name, None)


def _elementwise(node: Apply) -> Callable | None:
    scalar, dtype = node.op.scalar_op, node.outputs[0].dtype
    if isinstance(scalar, Second):
        return lambda like, x: (
            x if np.shape(x) == np.shape(like) else np.broadcast_arrays(like, x)[1]
        )
    if isinstance(scalar, Cast | Identity):
        return lambda x: np.asarray(x, dtype)
    function: Callable | None
    if isinstance(scalar, Add | Mul):
        ufunc = np.add if isinstance(scalar, Add) else np.multiply
        function = ufunc if len(node.inputs) == 2 else lambda *terms: reduce(ufunc, terms)
    else:
        spec = node.op.nfunc_spec or getattr(scalar, "nfunc_spec", None)
        function = _library_function(spec, len(node.inputs))
    if function is None or "float" not in dtype or any(x.dtype == dtype for x in node.inputs):
        return function
    # NumPy would take the logarithm of an int8 in half precision.
    return lambda *inputs: function(*(np.asarray(x, dtype) for x in inputs))


def _highest_of_rows(x: np.ndarray) -> np.ndarray:
    return reduce(np.maximum, np.moveaxis(x, -1, 0)) if x.shape[-1] < 20 else x.max(-1)


def _implementation(output: Variable) -> Callable:
    node, op = output.owner, output.owner.op
    if any(isinstance(x.type, RandomType) for x in node.inputs):
        raise ValueError(f"{output} is random but is no variable of the model: give it a name.")
    if isinstance(op, CheckParameterValue):
        return lambda x, *valid: x if all(valid) else np.full_like(x, -np.inf)
    if isinstance(op, SpecifyShape):
        return lambda x, *_: x
    if isinstance(op, Reshape):
        return np.reshape
    if isinstance(op, Shape):
        return lambda x: np.array(np.shape(x), np.int64)
    if isinstance(op, MakeVector):
        return lambda *items: np.array(items, op.dtype)
    if isinstance(op, DimShuffle):
        order = (*op.shuffle, *op.drop)
        kept = (None if axis == "x" else slice(None) for axis in op.new_order)
        index = (*kept, *[0] * len(op.drop))
        if order == tuple(sorted(order)):
            return lambda x: np.asarray(x)[index]
        return lambda x: np.asarray(x).transpose(order)[index]
    if isinstance(op, Elemwise) and (function := _elementwise(node)):
        return function
    if isinstance(op, Blockwise) and op.gufunc_spec and op.gufunc_spec[0] == "numpy.matmul":
        return np.matmul
    if isinstance(op, Max) and op.axis == (node.inputs[0].ndim - 1,):
        return _highest_of_rows
    if isinstance(op, CAReduce) and (ufunc := _REDUCTIONS.get(type(op.scalar_op))):
        is_by_row = node.inputs[0].ndim > 1 and op.axis == (node.inputs[0].ndim - 1,)
        if ufunc is np.add and is_by_row and node.inputs[0].dtype == output.dtype == "float64":
            # Over short rows, this is several times faster than `sum`.
            return lambda x: x @ np.ones(x.shape[-1])
        return lambda x: ufunc.reduce(x, op.axis, output.dtype)

    def perform(*inputs: Any) -> Any:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        arrays = [np.asarray(x) if isinstance(x, np.generic) else x for x in inputs]
        op.perform(node, arrays, storage)
        return storage[output.index][0]

    return perform


def _always_passes(op: Any, known: list, conditions: list[int], varying: set[int]) -> bool:
    is_fixed = isinstance(op, CheckParameterValue) and varying.isdisjoint(conditions)
    return is_fixed and all(np.all(known[j]) for j in conditions)


class NumpyFunction:
    """The value of `output`, given the values of the `leaves` it depends on, by name.

    `givens` fixes other variables of the graph, to arrays of any shape. Whatever depends on no
    leaf is computed once, so shared variables are read at the first call.
    """

    def __init__(
        self, output: Variable, leaves: Container = (), givens: Mapping | None = None
    ) -> None:
        self.output, self.givens = output, dict(givens or {})

        def inputs_of(node: Apply) -> list[Variable]:
            return [] if any(x in self.givens for x in node.outputs) else node.inputs

        self.order = list(walk([output], leaves, inputs_of))
        self.leaves = {x for x in self.order if x in leaves and x not in self.givens}
        self._program: tuple[list, list, list, int] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_program": None}

    def _prepare(self) -> tuple[list, list, list, int]:
        slot = {variable: i for i, variable in enumerate(self.order)}
        known: list[Any] = [None] * len(slot)
        reads, steps, varying = [], [], set()
        seen: dict[tuple, int] = {}
        for i, variable in enumerate(self.order):
            if variable in self.givens:
                known[i] = self.givens[variable]
            elif variable in self.leaves:
                reads.append((i, variable.name))
                varying.add(i)
            elif isinstance(variable, Constant):
                known[i] = variable.data
            elif isinstance(variable, SharedVariable):
                known[i] = variable.get_value(borrow=True)
            elif variable.owner is None:
                raise ValueError(f"{variable} has no value and is no variable of the model.")
            else:
                function = _implementation(variable)
                inputs = [slot[x] for x in variable.owner.inputs]
                if varying.isdisjoint(inputs):
                    known[i] = function(*(known[j] for j in inputs))
                elif _always_passes(variable.owner.op, known, inputs[1:], varying):
                    slot[variable] = inputs[0]
                elif (key := (variable.owner.op, variable.index, *inputs)) in seen:
                    slot[variable] = seen[key]
                else:
                    steps.append((i, function, itemgetter(*inputs), inputs))
                    varying.add(seen.setdefault(key, i))
        last = slot[self.order[-1]]
        needed = {j for *_, inputs in steps for j in inputs} | {last}
        return [x if i in needed else None for i, x in enumerate(known)], reads, steps, last

    @np.errstate(all="ignore")
    def __call__(self, values: Values | None = None) -> np.ndarray:
        if self._program is None:
            self._program = self._prepare()
        known, reads, steps, last = self._program
        slots = known.copy()
        for i, name in reads:
            slots[i] = values[name]  # type: ignore[index]
        for i, function, take, inputs in steps:
            slots[i] = function(*take(slots)) if len(inputs) > 1 else function(take(slots))
        return np.asarray(slots[last])
