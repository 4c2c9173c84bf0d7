"""Distributions for amounts that are often absent, and that are measured with unequal errors."""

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


def _floats(*values: Any) -> list[TensorVariable]:
    return [pt.as_tensor(x).astype("float64") for x in values]


def _sized(value: TensorVariable, size: Any) -> TensorVariable:
    return value if rv_size_is_none(size) else pt.full(size, value)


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
        return mu if rv_size_is_none(size) else pt.full((*size, mu.shape[-1]), mu)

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
