"""Gaussian clusters of latent values as the image shows them, with those values summed out."""

import numpy as np

from custom_steps.factors.base import Factor
from custom_steps.factors.clusters import GaussianClusters, Sums
from custom_steps.factors.full_clusters import full_term
from custom_steps.factors.mixing import LinearMixing, Projection
from custom_steps.graph.view import State
from custom_steps.kernels.gaussian import full_sums
from custom_steps.kernels.labels import sort_by_label
from custom_steps.kernels.linalg import invert_lower
from custom_steps.simulation import Term


class MarginalClusters(Factor):
    """y_p ~ Normal(ψ_k M, Mᵀ Σ_k M + s² I), in the span of the fixed loadings M."""

    def __init__(self, clusters: GaussianClusters, mixing: LinearMixing) -> None:
        super().__init__(clusters.view, clusters.variable)
        self.clusters, self.mixing = clusters, mixing

    def _projection(self, state: State) -> tuple[Projection, float]:
        uses = self.mixing.spread.parents
        return state.derived((self.mixing, "span"), uses, lambda: self.mixing.projection(state))

    def _moments(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """(K, R) and (K, R, R)."""
        (_, mixing, _), variance = self._projection(state)
        spread = mixing.T @ self.clusters.covariances(state) @ mixing
        return self.clusters.means(state) @ mixing, spread + variance * np.eye(mixing.shape[1])

    def _sums(self, state: State) -> tuple[np.ndarray, Sums]:
        """A centre, and the sums of products about it."""
        clusters, observed = self.clusters, self._projection(state)[0].observed
        runs = sort_by_label(
            clusters.lattice.sites, state.labels(clusters.field), clusters.n_labels
        )
        return observed[0], Sums(*full_sums(observed - observed[0], np.ones(len(observed)), *runs))

    def log_terms(self, state: State) -> np.ndarray:
        """(K,), up to a constant."""
        uses = {self.clusters.field, *self.mixing.spread.parents}
        centre, sums = state.derived((self.mixing, "by cluster"), uses, lambda: self._sums(state))
        means, spread = self._moments(state)
        means = (means - centre)[:, None]
        cross = means.mT * (sums.first[:, None] - sums.counts[:, None, None] * means / 2)
        squares = np.einsum("kii->k", np.linalg.solve(spread, sums.scatter - cross - cross.mT))
        return -(sums.counts * np.linalg.slogdet(spread)[1] + squares) / 2

    def evidence(self, state: State, field: str, n_labels: int) -> Term:
        means, spread = self._moments(state)
        whitening = invert_lower(np.linalg.cholesky(spread))
        return full_term(self._projection(state)[0].observed, means, whitening, np.inf)
