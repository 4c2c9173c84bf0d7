"""Means of Gaussian clusters, under a normal prior or on the simplex."""

from typing import Self

import numpy as np

from custom_steps.factors.clusters import DiagonalClusters, GaussianClusters
from custom_steps.factors.structure import Structure
from custom_steps.graph.view import State
from custom_steps.kernels.truncated import move_on_simplex
from custom_steps.steps.proportions import draw_dirichlet
from custom_steps.steps.update import PriorParameters, Update, prior_family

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


class NormalMeansUpdate(Update):
    """The conjugate update of means with independent normal priors."""

    method = "Gaussian Gibbs"

    def __init__(self, structure: Structure, name: str, clusters: GaussianClusters) -> None:
        super().__init__(structure, name)
        self.clusters, self.prior = clusters, PriorParameters(structure, name)
        self.reason = f"a normal prior on the cluster means of {clusters.name} is conjugate"

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        if prior_family(structure, name) != "normal":
            return None
        clusters = _clusters_with_mean(structure, name)
        return cls(structure, name, clusters) if clusters else None

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        counts, first, _ = self.clusters.sums(state)
        shape = state[self.name].shape
        mean, sd = (np.broadcast_to(x, shape).reshape(first.shape) for x in self.prior(state))
        each = self.clusters.precisions(state)
        precision = counts[:, None, None] * each + np.eye(first.shape[1]) / sd[:, None] ** 2
        linear = np.matvec(each, first) + mean / sd**2
        state.set(self.name, draw_from_precision(precision, linear, rng).reshape(shape))


class SimplexMeansUpdate(Update):
    """ψ_k ~ Dirichlet × Normal(ā_k, diag σ²_k / n_k). An empty cluster draws from the prior."""

    method = "simplex Gaussian Gibbs"

    def __init__(self, structure: Structure, name: str, clusters: DiagonalClusters) -> None:
        super().__init__(structure, name)
        self.clusters, self.prior = clusters, PriorParameters(structure, name)
        self.reason = f"a Dirichlet prior on the cluster means of {clusters.name}"

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        if prior_family(structure, name) != "dirichlet":
            return None
        clusters = _clusters_with_mean(structure, name)
        if not isinstance(clusters, DiagonalClusters):
            return None
        is_row_wise = structure.view.shape(name) == (clusters.n_labels, clusters.size)
        return cls(structure, name, clusters) if is_row_wise else None

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        counts, first, _ = self.clusters.sums(state)
        concentration = np.broadcast_to(self.prior(state)[0], first.shape)
        used, means = counts > 0, state[self.name].copy()
        moved, counts = means[used], counts[used, None]
        precision = counts / self.clusters.sds(state)[used] ** 2
        move_on_simplex(
            moved, first[used] / counts, precision, concentration[used], SIMPLEX_SCANS, rng
        )
        means[used] = moved
        if not used.all():
            means[~used] = draw_dirichlet(concentration[~used], rng)
        state.set(self.name, means)
