"""A Gaussian process on the indicators of a field's labels, with its functions summed out."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from custom_steps.compat import draw_symbolically, logp_of, print_name, support_point_of
from custom_steps.potts import n_labels_of


class GaussianIndicatorsRV(RandomVariable):
    name = "gaussian_indicators"
    signature = "(n),(n,k),(n,n),()->(n,k)"
    dtype = "float64"
    _print_name = print_name("GaussianIndicators", [])

    @classmethod
    def rng_fn(
        cls, rng: np.random.Generator, field: Any, mean: Any, cov: Any, power: Any, size: Any
    ) -> np.ndarray:
        noise = rng.standard_normal((*(size or ()), *mean.shape[-2:]))
        noise = np.linalg.cholesky(cov / power) @ (noise - noise.mean(-1, keepdims=True))
        return np.eye(mean.shape[-1])[field] - mean + noise


class GaussianIndicators(Continuous):
    r"""Says that each label's indicator is a draw of a Gaussian process over the field's sites.

    With the indicators E (n, K), and R = E - `mean`, it adds to the model's log-density

    .. math::

        -\frac{\tau}{2} \big(\operatorname{tr} R^T C^{-1} R + (K - 1) \log\det 2 \pi C\big)

    A site's K indicators sum to one, so they count as K - 1 values. The field is then a Potts
    field whose couplings are :math:`-\tau C^{-1}`, and `pm.sample` draws it as one. The variable
    itself is the gap between the indicators and the process, and is observed to be zero.

    Parameters
    ----------
    field : Potts variable (n,)
    mean : tensor (n, K) or (K,)
        Each row sums to one.
    cov : tensor (n, n)
        The covariance C between the sites, with the noise on its diagonal.
    power : float
        The power τ of the term. Below 1, the sites count as fewer independent ones.

    Examples
    --------
    >>> with pm.Model():
    ...     z = Potts("z", np.zeros(3), shape=len(kernel))
    ...     GaussianIndicators("indicators", z, np.full(3, 1 / 3), kernel + noise * np.eye(n))
    ...     NoisyLabels("labels", z, 0.8, 3, observed=given)
    """

    rv_type = GaussianIndicatorsRV

    def __new__(cls, name: str, field: TensorVariable, *args: Any, **kwargs: Any) -> TensorVariable:
        lattice = getattr(getattr(getattr(field, "owner", None), "op", None), "lattice", None)
        if lattice is None or lattice.ndim != 1 or not lattice.active.all():
            raise ValueError("GaussianIndicators needs a Potts variable of one axis, with no mask.")
        kwargs.setdefault("observed", np.zeros((lattice.size, n_labels_of(field))))
        return super().__new__(cls, name, field, *args, **kwargs)

    @classmethod
    def rv_op(cls, *params: Any, **kwargs: Any) -> Any:
        return draw_symbolically(GaussianIndicatorsRV(), *params, **kwargs)

    @classmethod
    def dist(
        cls, field: TensorVariable, mean: Any, cov: Any, power: float = 1.0, **kwargs: Any
    ) -> TensorVariable:
        mean = pt.as_tensor(mean) + np.zeros((field.owner.op.lattice.size, n_labels_of(field)))
        cov = pt.as_tensor(cov).astype("float64")
        return super().dist([field, mean, cov, pt.as_tensor(np.float64(power))], **kwargs)


@logp_of(GaussianIndicatorsRV)
def _logp(op: Any, values: list, _rng: Any, _size: Any, *parameters: Any, **_: Any) -> Any:
    field, mean, cov, power = parameters
    count, root = mean.shape[-1], pt.linalg.cholesky(cov)
    gaps = pt.eq(field[:, None], pt.arange(count)) - mean - values[0]
    squares = (pt.linalg.solve_triangular(root, gaps, lower=True) ** 2).sum()
    return -power / 2 * (squares + (count - 1) * pt.log(2 * np.pi * pt.diag(root) ** 2).sum())


@support_point_of(GaussianIndicatorsRV)
def _zero(op: Any, rv: Any, *_: Any) -> TensorVariable:
    return pt.zeros_like(rv)
