"""What differs between PyTensor 2 (PyMC 5) and PyTensor 3 (PyMC 6)."""

from typing import Any

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable


def draw_symbolically(
    op: RandomVariable, *params: Any, rng: Any = None, **kwargs: Any
) -> TensorVariable:
    """`op(*params)`. PyTensor 3 wants the generator passed in and its next state asked for."""
    if not hasattr(pt.random, "shared_rng"):
        return op(*params, rng=rng, **kwargs)
    rng = pt.random.shared_rng(seed=None) if rng is None else rng
    return op(*params, rng=rng, return_next_rng=True, **kwargs)[1]
