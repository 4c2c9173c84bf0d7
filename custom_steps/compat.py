"""What differs between PyMC 5 and 6, and what relies on their private parts."""

import sys
import traceback
from itertools import chain
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.backends.ndarray import NDArray
from pymc.distributions.distribution import _support_point
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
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


def parameters_of(rv: Variable) -> list[Variable]:
    """Those of a random variable's distribution, without its generator and its size."""
    return list(rv.owner.op.dist_params(rv.owner))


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


def print_name(name: str, departures: list[str]) -> tuple[str, str]:
    """A distribution's `_print_name`, plain and in LaTeX, with its sampler's departures."""
    if not departures:
        return name, rf"\operatorname{{{name}}}"
    note = f"[{'; '.join(departures)}]"
    return name + note, rf"\operatorname{{{name}}}\text{{{note}}}"


def model_being_assigned(variable: Variable) -> pm.Model | None:
    """The model that holds `variable`. PyMC asks a step about a variable without saying which."""
    callers = (frame.f_locals.get("model") for frame, _ in traceback.walk_stack(sys._getframe()))
    for model in chain([pm.Model.get_context(error_if_none=False)], callers):
        if isinstance(model, pm.Model) and model.named_vars.get(variable.name) is variable:
            return model
    return None


logp_of, support_point_of = _logprob.register, _support_point.register
"""Decorators that give a RandomVariable subclass its density and its starting value."""


def usual_transform(rv: TensorVariable) -> Any:
    """The transform that PyMC gives a variable of its own accord."""
    return _default_transform(rv.owner.op, rv)


class _EmptyTrace(NDArray):
    def record(self, *_: Any, **__: Any) -> None:
        self.draw_idx += 1


def empty_trace(model: pm.Model) -> Any:
    """A backend that stores nothing but a placeholder, for a callback that keeps the draws."""
    variable = model.value_vars[0]
    shapes, dtypes = {variable.name: ()}, {variable.name: np.int8}
    return _EmptyTrace(model=model, vars=[variable], fn=list, var_shapes=shapes, var_dtypes=dtypes)


def trace_being_predicted_from() -> Any:
    """The posterior that `pm.sample_posterior_predictive` is working through, if that called us."""
    for frame, _ in traceback.walk_stack(sys._getframe()):
        if frame.f_code.co_name == "sample_posterior_predictive" and "trace" in frame.f_locals:
            return getattr(frame.f_locals["trace"], "posterior", frame.f_locals["trace"])
    return None
