"""Gaussian conditionals: the means of clusters, and the matrix of a linear mixing model."""

from functools import cached_property
from typing import Self

import numpy as np

from custom_steps.factors.base import is_truncated_at_zero
from custom_steps.factors.clusters import DiagonalClusters, GaussianClusters
from custom_steps.factors.mixing import LinearMixing
from custom_steps.factors.structure import Structure
from custom_steps.graph.view import State
from custom_steps.kernels.truncated import move_in_orthant, move_on_simplex
from custom_steps.steps.proportions import draw_dirichlet
from custom_steps.steps.update import Conjugate, prior_family

SIMPLEX_SCANS = 4


def draw_from_precision(
    precision: np.ndarray, linear: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draws (N, D) from the densities ∝ exp(linear·x - xᵀ precision x / 2)."""
    noise = np.matvec(np.linalg.cholesky(precision), rng.standard_normal(linear.shape))
    return np.linalg.solve(precision, (linear + noise)[..., None])[..., 0]


def _clusters_with_mean(structure: Structure, name: str) -> GaussianClusters | None:
    """The variable's only child, if that is untruncated and has the variable as its means."""
    match structure.children(name):
        case [GaussianClusters() as clusters] if name not in clusters.spread.parents:
            layout = clusters.mean.layout(structure.initial_state(), name)
            in_order = np.arange(clusters.n_labels * clusters.size).reshape(clusters.n_labels, -1)
            is_table = layout is not None and np.array_equal(layout, in_order)
            is_whole = np.prod(structure.view.shape(name)) == in_order.size
            if is_table and is_whole and not clusters.is_positive:
                return clusters
    return None


class NormalMeansUpdate(Conjugate):
    """The conjugate update of means with independent normal priors."""

    method, because = "Gaussian Gibbs", "a normal prior on the cluster means of {} is conjugate"

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        fits = prior_family(structure, name) == "normal" and _clusters_with_mean(structure, name)
        return cls(structure, name) if fits else None

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        counts, first, _ = self.child.sums(state)
        shape = state[self.name].shape
        mean, sd = (np.broadcast_to(x, shape).reshape(first.shape) for x in self.prior(state))
        each = self.child.precisions(state)
        precision = counts[:, None, None] * each + np.eye(first.shape[1]) / sd[:, None] ** 2
        linear = np.matvec(each, first) + mean / sd**2
        state.set(self.name, draw_from_precision(precision, linear, rng).reshape(shape))


class SimplexMeansUpdate(Conjugate):
    """ψ_k ~ Dirichlet × Normal(ā_k, diag σ²_k / n_k). An empty cluster draws from the prior."""

    method, because = "simplex Gaussian Gibbs", "a Dirichlet prior on the cluster means of {}"

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        is_dirichlet = prior_family(structure, name) == "dirichlet"
        clusters = is_dirichlet and _clusters_with_mean(structure, name)
        if not isinstance(clusters, DiagonalClusters):
            return None
        is_row_wise = structure.view.shape(name) == (clusters.n_labels, clusters.size)
        return cls(structure, name) if is_row_wise else None

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        counts, first, _ = self.child.sums(state)
        concentration = np.broadcast_to(self.prior(state)[0], first.shape)
        used, means = counts > 0, state[self.name].copy()
        moved, counts = means[used], counts[used, None]
        centres, precision = first[used] / counts, counts / self.child.sds(state)[used] ** 2
        move_on_simplex(moved, centres, precision, concentration[used], SIMPLEX_SCANS, rng)
        means[used] = moved
        if not used.all():
            means[~used] = draw_dirichlet(concentration[~used], rng)
        state.set(self.name, means)


ORTHANT_SCANS = 10


class LoadingsUpdate(Conjugate):
    """A Bayesian regression of each band on the latent values, non-negative if its prior is."""

    method, because = "Gaussian Gibbs", "a normal prior on the mixing matrix of {} is conjugate"

    @cached_property
    def is_positive(self) -> bool:
        return prior_family(self.structure, self.name) != "normal"

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        family, view = prior_family(structure, name), structure.view
        if family != "normal" and not is_truncated_at_zero(view, view.free[name]):
            return None
        match structure.children(name):
            case [LinearMixing() as mixing] if name not in mixing.spread.parents:
                layout = mixing.loadings.layout(structure.initial_state(), name)
                every_entry = np.arange(np.prod(view.shape(name)))
                if layout is not None and np.array_equal(np.sort(layout, None), every_entry):
                    return cls(structure, name, layout[0].T)
        return None

    def set_by_band(self, state: State, by_band: np.ndarray) -> None:
        """Set the variable from the mixing matrix as (d, R)."""
        value = np.empty(state[self.name].shape)
        value.ravel()[self.layout] = by_band
        state.set(self.name, value)

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        value, prior = state[self.name], self.prior(state)[:2]
        mean, sd = (np.broadcast_to(x, value.shape).ravel()[self.layout] for x in prior)
        gram, cross = self.child.moments(state)
        weight = np.broadcast_to(self.child.spread(state)[0] ** -2.0, len(mean))[:, None]
        precision = weight[..., None] * gram + np.eye(len(gram)) / sd[:, None] ** 2
        linear = np.ascontiguousarray(weight * cross.T + mean / sd**2)
        if self.is_positive:
            by_band = np.ascontiguousarray(value.ravel()[self.layout])
            move_in_orthant(by_band, precision, linear, ORTHANT_SCANS, rng)
        else:
            by_band = draw_from_precision(precision, linear, rng)
        self.set_by_band(state, by_band)
