"""Two conjugate priors that PyMC lacks."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from custom_steps.kernels.linalg import invert_lower


class LogUniformRV(RandomVariable):
    name = "log_uniform"
    signature = "(),()->()"
    dtype = "floatX"
    _print_name = ("LogUniform", "\\operatorname{LogUniform}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, lower: Any, upper: Any, size: Any) -> np.ndarray:
        return np.exp(rng.uniform(np.log(lower), np.log(upper), size))


class LogUniform(PositiveContinuous):
    """p(x) ∝ 1/x between `lower` and `upper`: Jeffreys' prior for a variance, made proper."""

    rv_op = LogUniformRV()

    @classmethod
    def dist(cls, lower: Any, upper: Any, **kwargs: Any) -> TensorVariable:
        return super().dist([pt.as_tensor(x, dtype="float64") for x in (lower, upper)], **kwargs)

    def support_point(rv: Any, size: Any, lower: Any, upper: Any) -> TensorVariable:
        middle = pt.sqrt(lower) * pt.sqrt(upper)
        return middle if rv_size_is_none(size) else pt.full(size, middle)

    def logp(value: Any, lower: Any, upper: Any) -> TensorVariable:
        density = -pt.log(value) - pt.log(pt.log(upper) - pt.log(lower))
        logp = pt.switch((value >= lower) & (value <= upper), density, -np.inf)
        return check_parameters(logp, lower > 0, upper > lower, msg="0 < lower < upper")


def draw_inverse_wishart(rng: np.random.Generator, nu: Any, scale: np.ndarray) -> np.ndarray:
    """One draw for each matrix of `scale` (..., D, D), by Bartlett's decomposition."""
    size = scale.shape[-1]
    bartlett = np.tril(rng.standard_normal(scale.shape), -1)
    degrees = np.broadcast_to(np.asarray(nu)[..., None] - np.arange(size), scale.shape[:-1])
    bartlett[..., range(size), range(size)] = np.sqrt(rng.chisquare(degrees))
    inverse = invert_lower(bartlett.reshape(-1, size, size)).reshape(scale.shape)
    root = inverse @ np.linalg.cholesky(scale).mT
    return root.mT @ root


class InverseWishartRV(RandomVariable):
    name = "inverse_wishart"
    signature = "(),(d,d)->(d,d)"
    dtype = "floatX"
    _print_name = ("InverseWishart", "\\operatorname{InverseWishart}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, nu: Any, scale: Any, size: Any) -> np.ndarray:
        batch = np.broadcast_shapes(np.shape(nu), scale.shape[:-2], size or ())
        return draw_inverse_wishart(rng, nu, np.broadcast_to(scale, batch + scale.shape[-2:]))


class InverseWishart(Continuous):
    """Covariance matrices (..., D, D), with p(Σ) ∝ |Σ|^(-(nu + D + 1)/2) exp(-tr(scale Σ⁻¹)/2).

    The mean is scale / (nu - D - 1). It is meant for the Gibbs step: the matrix has no
    unconstraining transform, so NUTS cannot sample it.
    """

    rv_op = InverseWishartRV()

    @classmethod
    def dist(cls, nu: Any, scale: Any, **kwargs: Any) -> TensorVariable:
        return super().dist([pt.as_tensor(x, dtype="float64") for x in (nu, scale)], **kwargs)

    def support_point(rv: Any, size: Any, nu: Any, scale: Any) -> TensorVariable:
        mode = scale / (nu[..., None, None] + scale.shape[-1] + 1)
        return mode if rv_size_is_none(size) else pt.full((*size, *scale.shape[-2:]), mode)

    def logp(value: Any, nu: Any, scale: Any) -> TensorVariable:
        size = scale.shape[-1]
        log_gamma = pt.gammaln((nu[..., None] - pt.arange(size)) / 2).sum(-1)
        logp = (
            nu / 2 * (_log_determinant(scale) - size * np.log(2))
            - (nu + size + 1) / 2 * _log_determinant(value)
            - (scale * pt.linalg.inv(value)).sum((-2, -1)) / 2
            - log_gamma
            - size * (size - 1) / 4 * np.log(np.pi)
        )
        return check_parameters(logp, nu > size - 1, msg="nu > D - 1")


def _log_determinant(matrix: TensorVariable) -> TensorVariable:
    return 2 * pt.log(pt.diagonal(pt.linalg.cholesky(matrix), axis1=-2, axis2=-1)).sum(-1)
