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


class LatentMoves:
    """The update on plain arrays. With `is_positive`, it learns how near each pixel's walls are."""

    def __init__(self, is_positive: bool) -> None:
        self.is_positive, self._averaged = is_positive, 1
        self.usual: np.ndarray | None = None

    def least_squares(self, observed: np.ndarray, mixing: np.ndarray) -> np.ndarray:
        """The latent values (P, R) that the image alone suggests."""
        rows = observed @ np.linalg.pinv(mixing)
        return np.maximum(rows, 1e-3 * abs(rows).mean()) if self.is_positive else rows

    def __call__(
        self,
        latent: np.ndarray,
        labels: np.ndarray,
        likelihood: tuple[np.ndarray, np.ndarray, float],
        prior: tuple[np.ndarray, np.ndarray],
        rng: np.random.Generator,
        tuning: bool,
        threads: int = 1,
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """New values (P, R), and by cluster their starts and two moments, then the squared error.

        `likelihood` holds the observed rows, the mixing matrix and the noise variance. `prior`
        holds the clusters' means (K, R) and precisions (K, R, R).
        """
        (observed, mixing, variance), (means, prior_precision) = likelihood, prior
        precision = mixing @ mixing.T / variance + prior_precision
        root = np.ascontiguousarray(invert_lower(np.linalg.cholesky(precision)).mT)
        covariance = root @ root.mT
        gain = covariance @ mixing / variance
        offset = np.matvec(covariance, np.matvec(prior_precision, means))
        unmixing, sites = np.ascontiguousarray(-mixing.T), np.arange(len(labels), dtype=np.int32)
        kernel = kernels.move_non_negative if self.is_positive else kernels.draw_gaussian

        def update(chunk: slice) -> tuple:
            ordered, starts = sort_by_label(sites[chunk], labels, len(gain))
            sums = kernel(latent, ordered, starts, observed, unmixing, gain, offset, *noise)
            return (starts, *sums)

        latent = latent.copy() if self.is_positive else np.empty((len(observed), len(mixing)))
        for _ in range(TUNING_MOVES if self.is_positive and tuning else 1):
            noise: tuple = (root, new_key(rng))
            if self.is_positive:
                self._learn_walls(latent, tuning)
                noise = (np.ascontiguousarray(precision), self.usual, noise[1])
            parts = map_chunks(update, len(latent), threads)
        return latent, [np.sum(part, 0) for part in zip(*parts, strict=True)]

    def _learn_walls(self, latent: np.ndarray, tuning: bool) -> None:
        if self.usual is None:
            self.usual = np.maximum(latent, 1e-18).astype(np.float32)
        elif tuning:
            # A geometric mean that favours later draws forgets a start far from a wall.
            self._averaged += 1
            ratio = np.maximum(latent, 1e-18).astype(np.float32) / self.usual
            self.usual *= ratio ** np.float32(3 / (self._averaged + 2))


class LatentUpdate(Update):
    """a_p ~ Normal(Λ⁻¹ (M y_p / s² + Σ_k⁻¹ ψ_k), Λ⁻¹), with Λ = M Mᵀ / s² + Σ_k⁻¹ and k = z_p.

    If the clusters are truncated at zero, so is this, and slice moves replace the direct draw.
    """

    tuned = ("moves",)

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
        self.moves = LatentMoves(self.is_positive)

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        match structure.factors[name], structure.children(name):
            case GaussianClusters() as clusters, [LinearMixing() as mixing]:
                if len(mixing.image) == clusters.lattice.size:
                    return cls(structure, name, clusters, mixing)
        return None

    def least_squares(self, state: State) -> np.ndarray:
        return self.moves.least_squares(*self.mixing.projection(state)[0][:2])

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        clusters = self.clusters
        (observed, mixing, _), variance = self.mixing.projection(state)
        latent, (starts, first, second, residual) = self.moves(
            clusters.rows(state),
            state.labels(clusters.field),
            (observed, mixing, variance),
            (clusters.means(state), clusters.precisions(state)),
            rng,
            state.tuning,
            state.threads,
        )
        state.set(self.name, latent.reshape(self.structure.view.point[self._key].shape))
        self.mixing.residual(state, inside=float(residual))
        if isinstance(clusters, DiagonalClusters):
            clusters.sums(state, known=Sums.centred(np.diff(starts).astype(float), first, second))

    @property
    def _key(self) -> str:
        return self.structure.view.value_names[self.name]
