"""Recognise parameters of the form ``f(table[labels])``, and probe what their entries depend on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor import subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import Reshape, SpecifyShape

from custom_steps.compat import indexes_first_axis_only, parameters_of
from custom_steps.graph.numpy_function import NumpyFunction, Values, value_inputs, walk
from custom_steps.graph.view import ModelView, Overlay, State

_GATHERS = (
    subtensor.AdvancedSubtensor,
    getattr(subtensor, "AdvancedSubtensor1", subtensor.AdvancedSubtensor),
)
_SELECTIONS = (*_GATHERS, subtensor.Subtensor, Reshape, DimShuffle, SpecifyShape, ViewOp)


@dataclass
class Table:
    """A parameter with one row for each label, or a single row that all labels share."""

    function: NumpyFunction
    parents: frozenset[str]
    pixel_ndim: int

    def __call__(self, values: Values) -> np.ndarray:
        """(K or 1, ...), where the other axes are those of one pixel's parameter."""
        if isinstance(values, State):
            return values.derived(self.function, self.parents, lambda: self._evaluate(values))
        return self._evaluate(values)

    def _evaluate(self, values: Values) -> np.ndarray:
        table = self.function(values)
        if self.pixel_ndim == 0:
            return table[None]
        return table.reshape(len(table), *table.shape[self.pixel_ndim :])

    def layout(
        self, state: State, name: str, inverse: Callable[[np.ndarray], np.ndarray] = np.asarray
    ) -> np.ndarray | None:
        """If `inverse(table)` only rearranges the variable, the flat index of each entry in it."""
        if self.parents != {name}:
            return None
        shape = state[name].shape
        size = int(np.prod(shape))

        def entries(flat: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                return inverse(self(Overlay(state, {name: flat.reshape(shape)})))

        positions = np.rint(entries(np.arange(1.0, size + 1))) - 1
        if not ((positions >= 0) & (positions < size)).all():
            return None
        index = positions.astype(int)
        rng = np.random.default_rng(0)
        signs = (1, -1) if inverse is np.asarray else (1,)
        for scale in (sign * size for sign in signs for size in (1e-30, 1.0, 1e30)):
            probe = scale * rng.uniform(0.1, 10, size)
            if not np.allclose(entries(probe), probe[index], rtol=1e-9, atol=0):
                return None
        return index


def is_gather(node: Apply) -> bool:
    """Whether the node is ``table[index]`` or ``table[index, :]``, with an array of integers."""
    if not isinstance(node.op, _GATHERS):
        return False
    return indexes_first_axis_only(node) and "int" in getattr(node.inputs[1], "dtype", "")


def is_selection(view: ModelView, index: Variable, field: Variable) -> bool:
    """Whether `index` only picks or rearranges the field's pixels."""
    while index is not field:
        node = index.owner
        if node is None or index in view.leaves:
            return False
        if not isinstance(node.op, _SELECTIONS) or view.parents(*node.inputs[1:]):
            return False
        index = node.inputs[0]
    return True


def _row_wise_indices(view: ModelView, expression: Variable, field: Variable) -> list | None:
    """The selections of the field that index tables, if all later operations act within rows."""
    node = expression.owner
    if expression in view.leaves or node is None:
        return None
    dependent = [x for x in value_inputs(node) if field.name in view.parents(x)]
    if is_gather(node) and dependent == [node.inputs[1]]:
        return dependent if is_selection(view, dependent[0], field) else None
    indices: list[Variable] = []
    for x in dependent:
        found = _row_wise_indices(view, x, field)
        if found is None:
            return None
        indices += found
    pixel_ndim = indices[0].ndim
    if isinstance(node.op, DimShuffle):
        kept = tuple(node.op.new_order[:pixel_ndim]) == tuple(range(pixel_ndim))
    elif isinstance(node.op, Blockwise):
        kept = node.op.batch_ndim(node) >= pixel_ndim
    else:
        kept = isinstance(node.op, Elemwise | SpecifyShape | ViewOp)
    others = [] if isinstance(node.op, SpecifyShape) else value_inputs(node)
    shared = (x in dependent or _is_shared(x, pixel_ndim) for x in others)
    return indices if kept and all(shared) else None


def _is_shared(expression: Variable, pixel_ndim: int) -> bool:
    expression = _without_broadcast(expression)
    return all(expression.type.broadcastable[:pixel_ndim])


def _without_broadcast(expression: Variable) -> Variable:
    while (node := expression.owner) and len(value_inputs(node)) == len(node.inputs) - 1 == 1:
        expression = node.inputs[1]
    return expression


def find_tables(
    view: ModelView, state: State, field: str, n_labels: int, parameters: list[Variable]
) -> tuple[list[Table], np.ndarray] | None:
    """The parameters as tables by the field's label, and the pixels that index them.

    The pixels are flat indices into the grid, in the shape of the parameters' leading axes.
    Returns None unless each parameter is such a table or is shared by all pixels.
    """
    rv, lattice = view.model[field], view.lattices[field]
    parameters = [_without_broadcast(parameter) for parameter in parameters]
    indexed = [x for x in parameters if field in view.parents(x)]
    found = [_row_wise_indices(view, x, rv) for x in indexed]
    if not found or None in found:
        return None
    indices = {index for some in found for index in some or []}
    grid = np.arange(lattice.active.size).reshape(lattice.shape)
    pixels, *others = (view.function(index, {rv: grid})(state) for index in indices)
    if pixels.ndim == 0 or not all(np.array_equal(pixels, other) for other in others):
        return None
    if not all(x in indexed or _is_shared(x, pixels.ndim) for x in parameters):
        return None
    every_label = np.arange(n_labels).reshape(-1, *[1] * (pixels.ndim - 1))
    givens = dict.fromkeys(indices, every_label)
    ndim, functions = pixels.ndim, (view.function(x, givens) for x in parameters)
    return [Table(f, view.parents(f.output) - {field}, ndim) for f in functions], pixels


def as_table(view: ModelView, parameter: Variable, pixel_ndim: int = 0) -> Table:
    return Table(view.function(parameter), view.parents(parameter), pixel_ndim)


def shared_table(view: ModelView, parameter: Variable, pixel_ndim: int) -> Table | None:
    """A parameter that no pixel axis varies, as a table of one row."""
    parameter = _without_broadcast(parameter)
    return as_table(view, parameter, pixel_ndim) if _is_shared(parameter, pixel_ndim) else None


def acts_element_wise(view: ModelView, expressions: list[Variable], name: str) -> bool:
    """Whether each element of the expressions draws on one element of a variable, at most.

    Experiment alone cannot tell: a maximum or a switch hides a dependence until values cross.
    """
    rearranged: dict[Variable, tuple] = {view.free[name]: ()}
    for x in walk(expressions, view.leaves):
        node = None if x in view.leaves else x.owner
        routes = {rearranged[i] for i in value_inputs(node) if i in rearranged} if node else set()
        if node is None or not routes:
            continue
        if len(routes) > 1 or not isinstance(node.op, (Elemwise, *_SELECTIONS)):
            return False
        moves = () if isinstance(node.op, Elemwise | ViewOp) else (node.op, *node.inputs[1:])
        rearranged[x] = (*routes.pop(), *moves)
    return len({rearranged[x] for x in expressions if x in rearranged}) <= 1


def label_axes(view: ModelView, field: str) -> dict[str, int]:
    """The axis of each variable that runs over the field's labels, to renumber them by."""
    model, rv = view.model, view.model[field]
    outputs = [x for other in model.basic_RVs for x in other.owner.inputs] + model.potentials
    pending = [(parameters_of(rv)[0], rv.ndim)]
    for x in walk(outputs, view.leaves):
        node = None if x in view.leaves else x.owner
        if node and is_gather(node) and is_selection(view, node.inputs[1], rv):
            pending.append((node.inputs[0], 0))
    axes = {}
    while pending:
        x, axis = pending.pop()
        if x.owner is None or x.type.broadcastable[axis]:
            continue
        node = x.owner
        if x.name in model.named_vars:
            axes[x.name] = axis
        if x in view.leaves:
            if axis < x.ndim - node.op.ndim_supp:
                pending += [(p, axis) for p in node.inputs if getattr(p, "ndim", 0) >= x.ndim]
        elif isinstance(node.op, Elemwise | ViewOp):
            pending += [(p, axis) for p in node.inputs]
        elif isinstance(node.op, DimShuffle):
            pending.append((node.inputs[0], node.op.new_order[axis]))
        elif is_gather(node) and axis >= node.inputs[1].ndim:
            pending.append((node.inputs[0], axis - node.inputs[1].ndim + 1))
    # What is derived from those and used nowhere, such as a matrix's diagonal, says so by its dims.
    dims = model.named_vars_to_dims
    known = {dims[name][axis] for name, axis in axes.items() if dims.get(name)} - {None}
    for x in model.deterministics:
        own = [i for i, dim in enumerate(dims.get(x.name) or ()) if dim in known]
        if len(own) == 1 and view.parents(x) & axes.keys():
            axes.setdefault(x.name, own[0])
    return axes


def selected_sites(view: ModelView, labels: Variable) -> tuple[str, np.ndarray] | None:
    """If `labels` only picks unmasked pixels of one field: its name, and the site of each."""
    fields = view.parents(labels) & view.lattices.keys()
    if len(fields) != 1 or not is_selection(view, labels, rv := view.model[min(fields)]):
        return None
    lattice = view.lattices[rv.name]
    sites = view.value(labels, {rv: lattice.to_grid(lattice.sites, -1)})
    return None if sites.min() < 0 else (rv.name, sites)


def same_values(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.isclose(first, second, rtol=1e-9, atol=1e-12, equal_nan=True)


def find_owners(
    function: Callable[[np.ndarray], np.ndarray], n_inputs: int, n_settings: int
) -> np.ndarray | None:
    """The input that each output depends on, -1 for none. None if some depend on several.

    `function` takes a setting, 0 ... n_settings - 1, for each input, and returns a flat array.
    Setting each input by one bit of its number spells out the owner in log2(n_inputs) calls.
    """
    inputs = np.arange(n_inputs)
    uniform = [function(np.full(n_inputs, setting)) for setting in range(n_settings)]
    owners = np.full(len(uniform[0]), -1)
    for setting in range(1, n_settings):
        new = (owners < 0) & ~same_values(uniform[0], uniform[setting])
        if new.any():
            owners[new] = 0
            for bit in range(int(n_inputs - 1).bit_length()):
                outputs = function((inputs >> bit & 1) * setting)
                owners[new & ~same_values(outputs, uniform[0])] += 1 << bit
    if owners.max(initial=0) >= n_inputs:
        return None
    rng = np.random.default_rng(0)
    trials = (rng.integers(n_settings, size=n_inputs) for _ in range(20))
    return owners if all(explains(uniform, owners, x, function(x)) for x in trials) else None


def owning_blocks(view: ModelView, name: str, count: int, terms: Callable) -> np.ndarray | None:
    """`find_owners` for ``terms(state)``, among `count` equal blocks of a variable's values."""
    rng, key = np.random.default_rng(0), view.value_names[name]
    state, *settings = (view.generic_state(rng) for _ in range(3))
    blocks = np.stack([setting[key].reshape(count, -1) for setting in settings])

    def chosen(choice: np.ndarray) -> np.ndarray:
        state.set_transformed(name, blocks[choice, np.arange(count)].reshape(state[key].shape))
        return np.ravel(terms(state))

    return find_owners(chosen, count, 2)


def explains(
    uniform: Sequence[np.ndarray], owners: np.ndarray, settings: np.ndarray, outputs: np.ndarray
) -> bool:
    """Whether each output is what it was when every input had its owner's setting."""
    own_setting = settings[owners]
    return all(
        (same_values(outputs, values) | (own_setting != setting)).all()
        for setting, values in enumerate(uniform)
    )
