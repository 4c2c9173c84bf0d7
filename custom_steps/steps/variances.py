"""Conjugate updates of variances, precisions and covariance matrices."""

from functools import partial
from typing import Any, Self

import numpy as np
from scipy.special import gammainc, gammaincc, gammainccinv, gammaincinv, ndtr, ndtri

from custom_steps.distributions import draw_inverse_wishart
from custom_steps.factors.base import Factor, VarianceFactor
from custom_steps.factors.clusters import FullClusters
from custom_steps.factors.mixing import LinearMixing, SumOfSquares
from custom_steps.factors.structure import Structure
from custom_steps.graph.view import State
from custom_steps.kernels.truncated import SMALLEST
from custom_steps.steps.update import Conjugate, prior_family


def _only_in_spread(factor: Factor, name: str) -> bool:
    others = [getattr(factor, part, None) for part in ("mean", "loadings")]
    return not any(table and name in table.parents for table in others)


def _variance_to_power(child: VarianceFactor, power: float, spread: np.ndarray) -> np.ndarray:
    return child.to_variance(spread) ** power


class VarianceUpdate(Conjugate):
    """σ² ~ InverseGamma(shape + n / 2, scale + Σ errors² / 2), or the same for a precision."""

    method, because = "inverse-gamma Gibbs", "its prior is conjugate for the variance of {}"

    def __init__(self, structure: Structure, name: str, layouts: list) -> None:
        super().__init__(structure, name, layouts)
        self.family = prior_family(structure, name)
        if self.family == "gamma":
            self.reason = self.reason.replace("variance", "precision", 1)
        # Latent values and the noise hold each other back, by the share that they have of the data.
        self.overrelaxation = 0.0
        match sorted(self.children, key=lambda child: isinstance(child, SumOfSquares)):
            case [LinearMixing(image=image), SumOfSquares(shape=rest)]:
                self.overrelaxation = min(1.2 * image.size / (image.size + 2 * rest), 0.9)

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        family = prior_family(structure, name)
        if family not in ("invgamma", "log_uniform", "gamma"):
            return None
        layouts, power = [], -1.0 if family == "gamma" else 1.0
        for child in structure.children(name):
            if not isinstance(child, VarianceFactor) or getattr(child, "is_positive", False):
                return None
            inverse = partial(_variance_to_power, child, power)
            layouts.append(child.spread.layout(structure.initial_state(), name, inverse))
            if layouts[-1] is None or not _only_in_spread(child, name):
                return None
        return cls(structure, name, layouts) if layouts else None

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        shape, rate = np.zeros(state[self.name].shape), np.zeros(state[self.name].shape)
        for child, layout in zip(self.children, self.layout, strict=True):
            assert isinstance(child, VarianceFactor)
            counts, squares = child.squared_errors(state)
            shape += self.totals(state, np.broadcast_to(counts, squares.shape), layout) / 2
            rate += self.totals(state, squares, layout) / 2
        first, second = self.prior(state)
        if self.family == "log_uniform":
            value = 1 / _bounded_gamma(shape, rate, 1 / second, 1 / first, rng)
            if self.overrelaxation and not state.tuning:
                values = np.array([state[self.name], value, first, second])
                value = _overrelaxed(values, shape, rate, self.overrelaxation)
        else:
            rate += 1 / second if self.family == "gamma" else second
            precision = np.maximum(rng.gamma(shape + first) / rate, SMALLEST)
            value = precision if self.family == "gamma" else 1 / precision
        state.set(self.name, np.asarray(value))


def _overrelaxed(values: np.ndarray, shape: np.ndarray, rate: np.ndarray, share: float) -> Any:
    """A variance on the other side of its conditional (Adler 1981), by normal scores.

    `values` are the present one, an independent draw, and the prior's two bounds. That draw stands
    as it is if the bounds matter, or the present value is far out.
    """
    scores = ndtri(gammainc(shape, rate / values))
    if not (abs(scores[:2]).max() < 7 < abs(scores[2:]).min() and scores[2] > 0 > scores[3]):
        return values[1]
    return rate / gammaincinv(shape, ndtr(np.sqrt(1 - share**2) * scores[1] - share * scores[0]))


def _bounded_gamma(
    shape: np.ndarray, rate: np.ndarray, low: np.ndarray, high: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Gamma(shape, rate) within [low, high]. With no data, shape 0, it is log-uniform."""
    with np.errstate(all="ignore"):
        value = rng.gamma(shape) / rate
        inside = (value > low) & (value < high)
        if inside.all():
            return value
        u = rng.random(shape.shape)
        from_below, from_above = (
            inverse(shape, u * mass(shape, rate * low) + (1 - u) * mass(shape, rate * high)) / rate
            for mass, inverse in ((gammainc, gammaincinv), (gammaincc, gammainccinv))
        )
        beyond_low = shape < rate * low
        redrawn = np.where(beyond_low, from_above, from_below)
        # Where even the tail's mass underflows, all of it is at the nearer bound.
        is_drawn = (redrawn > 0) & (redrawn < np.inf)
        redrawn = np.where(is_drawn, redrawn, np.where(beyond_low, 0, high))
        redrawn = np.where(shape > 0, redrawn, low * (high / low) ** u)
    return np.where(inside, value, np.clip(redrawn, low * (1 + 1e-9), high * (1 - 1e-9)))


class CovarianceUpdate(Conjugate):
    """Σ_k ~ InverseWishart(nu + n_k, scale + scatter_k), or pooled if the clusters share Σ."""

    method, because = "inverse-Wishart Gibbs", "its prior is conjugate for the covariance of {}"

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        if prior_family(structure, name) != "inverse_wishart":
            return None
        match structure.children(name):
            case [FullClusters() as clusters] if _only_in_spread(clusters, name):
                layout = clusters.spread.layout(structure.initial_state(), name)
                size = np.prod(structure.view.shape(name))
                if layout is not None and np.array_equal(layout.ravel(), np.arange(size)):
                    return cls(structure, name)
        raise ValueError(
            f"{name!r} has an InverseWishart prior, which can only be sampled as the covariance"
            " of one MvNormal whose mean is indexed by a Potts field."
        )

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        counts, scatter = self.child.counts(state), self.child.scatter(state)
        shape = state[self.name].shape
        if shape != scatter.shape:
            counts, scatter = counts.sum(), scatter.sum(0).reshape(shape)
        nu, scale = self.prior(state)
        state.set(self.name, draw_inverse_wishart(rng, nu + counts, scale + scatter))


class DiagonalCovarianceUpdate(Conjugate):
    """The inverse-gamma update of variances (K, D) that make up diagonal covariance matrices."""

    method = "inverse-gamma Gibbs"
    because = "its prior is conjugate for the diagonal covariance of {}"

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        match prior_family(structure, name), structure.children(name):
            case "invgamma", [FullClusters() as clusters] if _only_in_spread(clusters, name):
                shape = (clusters.n_labels, clusters.size)
                layout = clusters.spread.layout(structure.initial_state(), name, _diagonal_or_nan)
                in_order = np.arange(np.prod(shape)).reshape(shape)
                fits = layout is not None and structure.view.shape(name) == shape
                if fits and np.array_equal(np.asarray(layout), in_order):
                    return cls(structure, name)
        return None

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        squares = np.diagonal(self.child.scatter(state), axis1=1, axis2=2)
        (shape, scale), counts = self.prior(state), self.child.counts(state)[:, None]
        precision = rng.gamma(shape + counts / 2, 1 / (scale + squares / 2))
        state.set(self.name, 1 / np.maximum(precision, SMALLEST))


def _diagonal_or_nan(matrices: np.ndarray) -> np.ndarray:
    diagonal = np.diagonal(matrices, axis1=1, axis2=2)
    is_diagonal = np.count_nonzero(matrices) == np.count_nonzero(diagonal)
    return diagonal if is_diagonal else np.full(diagonal.shape, np.nan)
