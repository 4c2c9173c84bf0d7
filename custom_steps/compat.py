"""What differs between PyTensor 2 (PyMC 5) and PyTensor 3 (PyMC 6)."""

from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.type_other import NoneTypeT


def draw_symbolically(
    op: RandomVariable, *params: Any, rng: Any = None, **kwargs: Any
) -> TensorVariable:
    """`op(*params)`. PyTensor 3 wants the generator passed in and its next state asked for."""
    if not hasattr(pt.random, "shared_rng"):
        return op(*params, rng=rng, **kwargs)
    rng = pt.random.shared_rng(seed=None) if rng is None else rng
    return op(*params, rng=rng, return_next_rng=True, **kwargs)[1]


def indexes_first_axis_only(node: Apply) -> bool:
    """Whether an indexing node takes all of its later axes.

    PyTensor 2 passes slices as inputs, and PyTensor 3 keeps them on the op.
    """
    on_op = getattr(node.op, "idx_list", None) or [0]
    is_whole = [part == slice(None) for part in on_op[1:]] + [*map(_is_whole, node.inputs[2:])]
    return not isinstance(on_op[0], slice) and all(is_whole)


def _is_whole(index: Variable) -> bool:
    if type(index.type).__name__ != "SliceType":
        return False
    if index.owner is None:
        return getattr(index, "data", None) == slice(None)
    return all(isinstance(bound.type, NoneTypeT) for bound in index.owner.inputs)
