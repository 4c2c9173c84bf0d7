"""Each pixel's latent vector, between Gaussian clusters and linear mixing."""

from typing import Self

import numpy as np

from custom_steps.factors.clusters import DiagonalClusters, GaussianClusters, Sums
from custom_steps.factors.mixing import LinearMixing
from custom_steps.factors.structure import Structure
from custom_steps.graph.view import State
from custom_steps.kernels import latent as kernels
from custom_steps.kernels.chunks import map_chunks
from custom_steps.kernels.labels import sort_by_label
from custom_steps.kernels.linalg import invert_lower
from custom_steps.kernels.vector_math import new_key
from custom_steps.steps.update import Update

TUNING_MOVES = 3
"""Moves in a tuning sweep: the walls take longer to learn than all else takes to settle."""


class LatentUpdate(Update):
    """a_p ~ Normal(Λ⁻¹ (M y_p / s² + Σ_k⁻¹ ψ_k), Λ⁻¹), with Λ = M Mᵀ / s² + Σ_k⁻¹ and k = z_p.

    If the clusters are truncated at zero, so is this, and slice moves replace the direct draw.
    """

    tuned = ("usual",)

    def __init__(
        self, structure: Structure, name: str, clusters: GaussianClusters, mixing: LinearMixing
    ) -> None:
        super().__init__(structure, name)
        self.clusters, self.mixing = clusters, mixing
        self.is_positive = clusters.is_positive
        self.method = "non-negative Gaussian slice" if self.is_positive else "Gaussian Gibbs"
        self.reason = f"Gaussian given {clusters.field}, and mixed linearly into {mixing.name}"
        self.reset()

    def reset(self) -> None:
        self.usual: np.ndarray | None = None
        self._averaged = 1

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        match structure.factors[name], structure.children(name):
            case GaussianClusters() as clusters, [LinearMixing() as mixing]:
                if len(mixing.image) == clusters.lattice.size:
                    return cls(structure, name, clusters, mixing)
        return None

    def least_squares(self, state: State) -> np.ndarray:
        """The latent values (P, R) that the image alone suggests."""
        (observed, mixing, _), _ = self.mixing.projection(state)
        rows = observed @ np.linalg.pinv(mixing)
        return np.maximum(rows, 1e-3 * abs(rows).mean()) if self.is_positive else rows

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        for _ in range(TUNING_MOVES if self.is_positive and state.tuning else 1):
            self._move(state, rng)

    def _move(self, state: State, rng: np.random.Generator) -> None:
        clusters = self.clusters
        (observed, mixing, _), variance = self.mixing.projection(state)
        prior_precision = clusters.precisions(state)
        precision = mixing @ mixing.T / variance + prior_precision
        root = np.ascontiguousarray(invert_lower(np.linalg.cholesky(precision)).mT)
        covariance = root @ root.mT
        gain = covariance @ mixing / variance
        offset = np.matvec(covariance, np.matvec(prior_precision, clusters.means(state)))
        if self.is_positive:
            kernel, latent = kernels.move_non_negative, clusters.rows(state).copy()
            if self.usual is None:
                self.usual = np.maximum(latent, 1e-18).astype(np.float32)
            elif state.tuning:
                # A geometric mean that favours later draws forgets a start far from a wall.
                self._averaged += 1
                ratio = np.maximum(latent, 1e-18).astype(np.float32) / self.usual
                self.usual *= ratio ** np.float32(3 / (self._averaged + 2))
            noise = (np.ascontiguousarray(precision), self.usual, new_key(rng))
        else:
            kernel, latent = kernels.draw_gaussian, np.empty((len(observed), len(mixing)))
            noise = (root, new_key(rng))  # type: ignore[assignment]
        labels, unmixing = state.labels(clusters.field), np.ascontiguousarray(-mixing.T)

        def update(chunk: slice) -> tuple:
            ordered, starts = sort_by_label(clusters.lattice.sites[chunk], labels, len(gain))
            sums = kernel(latent, ordered, starts, observed, unmixing, gain, offset, *noise)
            return (starts, *sums)

        parts = map_chunks(update, len(latent), state.threads)
        starts, first, second, residual = (np.sum(part, 0) for part in zip(*parts, strict=True))
        state.set(self.name, latent.reshape(self.structure.view.point[self._key].shape))
        self.mixing.residual(state, inside=float(residual))
        if isinstance(clusters, DiagonalClusters):
            clusters.sums(state, known=Sums.centred(np.diff(starts).astype(float), first, second))

    @property
    def _key(self) -> str:
        return self.structure.view.value_names[self.name]
