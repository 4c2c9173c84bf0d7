"""What PyMC lacks: sparse amounts with their measurements, and two conjugate priors."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous
from pymc.distributions.dist_math import check_parameters, normal_lcdf
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from custom_steps.kernels.gaussian import invert_lower


def _floats(*values: Any) -> list[TensorVariable]:
    return [pt.as_tensor(x).astype("float64") for x in values]


def _sized(value: TensorVariable, size: Any, core_ndim: int = 0) -> TensorVariable:
    """`value` repeated to a `size`, which leaves out the last `core_ndim` axes."""
    core = [value.shape[axis] for axis in range(-core_ndim, 0)]
    return value if rv_size_is_none(size) else pt.full((*size, *core) if core else size, value)


class SparseAmountsRV(RandomVariable):
    name = "sparse_amounts"
    signature = "(),(),(),(),()->()"
    dtype = "floatX"
    _print_name = ("SparseAmounts", "\\operatorname{SparseAmounts}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        # It takes a third of a second to import, and a fit never draws from this prior.
        from scipy import stats

        *parameters, size = arguments
        mu, sigma, scale, absent, trace = np.broadcast_arrays(*parameters)
        is_absent = rng.random(mu.shape if size is None else size) < absent
        mu, sigma = np.where(is_absent, 0, mu), np.where(is_absent, trace, sigma)
        return scale * stats.truncnorm.rvs(-mu / sigma, np.inf, mu, sigma, random_state=rng)


class SparseAmounts(Continuous):
    """`scale` times a share that is either absent or present.

    With the probability `absent` the share is HalfNormal(`trace`). Otherwise it is
    Normal(`mu`, `sigma`), truncated below at zero.
    """

    rv_op = SparseAmountsRV()

    @classmethod
    def dist(
        cls, mu: Any, sigma: Any, scale: Any, absent: float, trace: float, **kwargs: Any
    ) -> TensorVariable:
        return super().dist(_floats(mu, sigma, scale, absent, trace), **kwargs)

    def support_point(rv: Any, size: Any, mu: Any, sigma: Any, scale: Any, *_: Any) -> Any:
        return _sized(scale * pt.maximum(mu, sigma), size)

    def logp(value: Any, mu: Any, sigma: Any, scale: Any, absent: Any, trace: Any) -> Any:
        share = value / scale
        lacking = pt.log(2 * absent / trace) - (share / trace) ** 2 / 2
        present = pt.log((1 - absent) / sigma) - ((share - mu) / sigma) ** 2 / 2
        present -= normal_lcdf(0, 1, mu / sigma)
        larger = pt.maximum(lacking, present)
        density = larger + pt.log1p(pt.exp(-abs(lacking - present))) - pt.log(scale)
        logp = pt.switch(value >= 0, density - np.log(2 * np.pi) / 2, -np.inf)
        return check_parameters(logp, sigma > 0, scale > 0, msg="sigma > 0, scale > 0")


class MeasuredRV(RandomVariable):
    name = "measured"
    signature = "(r),(j),(j,r,r)->(r)"
    dtype = "floatX"
    _print_name = ("Measured", "\\operatorname{Measured}")

    @classmethod
    def rng_fn(cls, rng: Any, mu: Any, weights: Any, shapes: Any, size: Any) -> np.ndarray:
        root = np.linalg.cholesky(np.einsum("...j,...jrs->...rs", weights, shapes))
        batch = np.broadcast_shapes(mu.shape[:-1], root.shape[:-2], size or ())
        return mu + np.matvec(root, rng.standard_normal((*batch, mu.shape[-1])))


class Measured(Continuous):
    """Normal rows around `mu` (..., R), whose covariances are Σ_j weights[..., j] × shapes[j].

    The matrices `shapes` (J, R, R) are shared, so no row's own covariance has to be stored.
    """

    rv_op = MeasuredRV()

    @classmethod
    def dist(cls, mu: Any, weights: Any, shapes: Any, **kwargs: Any) -> TensorVariable:
        return super().dist(_floats(mu, weights, shapes), **kwargs)

    def support_point(rv: Any, size: Any, mu: Any, *_: Any) -> TensorVariable:
        return _sized(mu, size, 1)

    def logp(value: Any, mu: Any, weights: Any, shapes: Any) -> TensorVariable:
        covariance = (weights[..., None, None] * shapes).sum(-3)
        return pm.logp(pm.MvNormal.dist(pt.zeros(shapes.shape[-1:]), covariance), value - mu)


class StudentSquaresRV(RandomVariable):
    name = "student_squares"
    signature = "(),(),()->()"
    dtype = "floatX"
    _print_name = ("StudentSquares", "\\operatorname{StudentSquares}")

    @classmethod
    def rng_fn(cls, rng: Any, count: Any, nu: Any, variance: Any, size: Any) -> np.ndarray:
        count, nu, variance = np.broadcast_arrays(count, nu, variance)
        return count * variance * rng.f(count, nu, size)


class StudentSquares(PositiveContinuous):
    """The squared length of a Student's t vector of `count` values, each of scale² `variance`."""

    rv_op = StudentSquaresRV()

    @classmethod
    def dist(cls, count: Any, nu: Any, variance: Any, **kwargs: Any) -> TensorVariable:
        return super().dist(_floats(count, nu, variance), **kwargs)

    def support_point(rv: Any, size: Any, count: Any, nu: Any, variance: Any) -> TensorVariable:
        return _sized(count * variance, size)

    def logp(value: Any, count: Any, nu: Any, variance: Any) -> TensorVariable:
        ratio, half = value / nu / variance, (count + nu) / 2
        constant = pt.gammaln(half) - pt.gammaln(count / 2) - pt.gammaln(nu / 2) - pt.log(value)
        return count / 2 * pt.log(ratio) - half * pt.log(1 + ratio) + constant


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
        return super().dist(_floats(lower, upper), **kwargs)

    def support_point(rv: Any, size: Any, lower: Any, upper: Any) -> TensorVariable:
        return _sized(pt.sqrt(lower) * pt.sqrt(upper), size)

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
        return super().dist(_floats(nu, scale), **kwargs)

    def support_point(rv: Any, size: Any, nu: Any, scale: Any) -> TensorVariable:
        return _sized(scale / (nu[..., None, None] + scale.shape[-1] + 1), size, 2)

    def logp(value: Any, nu: Any, scale: Any) -> TensorVariable:
        size = scale.shape[-1]
        log_gamma = pt.gammaln((nu[..., None] - pt.arange(size)) / 2).sum(-1)
        constant = nu / 2 * (_log_determinant(scale) - size * np.log(2)) - log_gamma
        trace = (scale * pt.linalg.inv(value)).sum((-2, -1))
        logp = constant - (nu + size + 1) / 2 * _log_determinant(value) - trace / 2
        logp -= size * (size - 1) / 4 * np.log(np.pi)
        return check_parameters(logp, nu > size - 1, msg="nu > D - 1")


def _log_determinant(matrix: TensorVariable) -> TensorVariable:
    return 2 * pt.log(pt.diagonal(pt.linalg.cholesky(matrix), axis1=-2, axis2=-1)).sum(-1)
