"""Labels that err by a confusion matrix, as a likelihood for a Potts field."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Discrete
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from custom_steps.compat import draw_symbolically, logp_of, print_name, support_point_of


class ConfusedLabelsRV(RandomVariable):
    name = "confused_labels"
    signature = "(),(j,k)->()"
    dtype = "int64"
    _print_name = print_name("ConfusedLabels", [])

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, truth: Any, matrix: Any, size: Any) -> np.ndarray:
        below = matrix.reshape(matrix.shape[-2:]).cumsum(1)[truth, :-1]
        return (rng.random(size or np.shape(truth))[..., None] >= below).sum(-1)


class ConfusedLabels(Discrete):
    """Code k with the probability ``matrix[truth, k]``. The codes may differ from the classes.

    If `matrix` is a Dirichlet variable, `pm.sample` gives it a conjugate draw.

    Parameters
    ----------
    truth : tensor (n,)
        Some pixels of a Potts field with J labels. A pixel may come more than once.
    matrix : tensor (J, K)
        Each row sums to one.

    Examples
    --------
    >>> with pm.Model():
    ...     z = Potts("z", unary, beta=0.5)
    ...     confusion = pm.Dirichlet("confusion", 1 + 4 * np.eye(3))
    ...     ConfusedLabels("old_map", z[rows, columns], confusion, observed=codes)
    """

    rv_type = ConfusedLabelsRV

    @classmethod
    def rv_op(cls, *params: Any, **kwargs: Any) -> Any:
        return draw_symbolically(ConfusedLabelsRV(), *params, **kwargs)

    @classmethod
    def dist(cls, truth: Any, matrix: Any, **kwargs: Any) -> TensorVariable:
        matrix = pt.as_tensor(matrix).astype("float64")
        if matrix.ndim != 2:
            raise ValueError(
                f"matrix must have the shape (classes, codes), got {matrix.ndim} axes."
            )
        return super().dist([pt.as_tensor(truth), matrix], **kwargs)


def plain_matrix(matrix: TensorVariable) -> TensorVariable:
    """Without the axes of length one that PyTensor puts before it."""
    return matrix[(0,) * (matrix.ndim - 2)] if matrix.ndim > 2 else matrix


@logp_of(ConfusedLabelsRV)
def _logp(
    op: ConfusedLabelsRV, values: list, _rng: Any, _size: Any, truth: Any, matrix: Any, **_: Any
) -> TensorVariable:
    (code,), matrix = values, plain_matrix(matrix)
    inside = pt.clip(code, 0, matrix.shape[1] - 1)
    chance = matrix.ravel()[pt.clip(truth, 0, matrix.shape[0] - 1) * matrix.shape[1] + inside]
    logp = pt.switch(pt.eq(code, inside), pt.log(chance), -np.inf)
    is_simplex = abs(matrix.sum(1) - 1) < 1e-6
    return check_parameters(logp, matrix >= 0, is_simplex, msg="each row of matrix sums to one")


@support_point_of(ConfusedLabelsRV)
def _likeliest(
    op: ConfusedLabelsRV, rv: Any, _rng: Any, _size: Any, truth: Any, matrix: Any
) -> TensorVariable:
    return pt.broadcast_to(plain_matrix(matrix).argmax(1)[truth], rv.shape).astype(op.dtype)
