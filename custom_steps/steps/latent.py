"""Each pixel's latent values, given its cluster and the image: Gaussian, sparse or gamma."""

from typing import Any, Self

import numpy as np

from custom_steps.compat import parameters_of
from custom_steps.factors.amounts import MeasuredTotal, Measurement
from custom_steps.factors.base import family_of
from custom_steps.factors.clusters import DiagonalClusters, GaussianClusters, Sums
from custom_steps.factors.mixing import LinearMixing, is_row_by_row, split_product
from custom_steps.factors.structure import Structure
from custom_steps.graph.view import State
from custom_steps.kernels import latent as kernels
from custom_steps.kernels.amounts import move_amounts
from custom_steps.kernels.chunks import map_chunks
from custom_steps.kernels.gaussian import invert_lower
from custom_steps.kernels.labels import sort_by_label
from custom_steps.kernels.truncated import SMALLEST
from custom_steps.kernels.vector_math import new_key
from custom_steps.steps.update import Conjugate, Update, prior_family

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
        rows, labels = clusters.rows(state), state.labels(clusters.field)
        prior = clusters.means(state), clusters.precisions(state)
        latent, (starts, first, second, residual) = self.moves(
            rows, labels, (observed, mixing, variance), prior, rng, state.tuning, state.threads
        )
        state.set(self.name, latent.reshape(state[state.view.value_names[self.name]].shape))
        self.mixing.residual(state, inside=float(residual))
        if isinstance(clusters, DiagonalClusters):
            clusters.sums(state, known=Sums.centred(np.diff(starts).astype(float), first, second))


AT_ONCE = 1024
FEW_SITES, MOST_SCANS = 100, 3
"""Fewer sites than that get more scans, which then cost next to nothing."""


class AmountsUpdate(Update):
    """Exact Gibbs moves, which also redraw whether each amount is present."""

    method = "sparse Gibbs"

    def __init__(
        self, structure: Structure, name: str, measurement: Measurement, totals: list[MeasuredTotal]
    ) -> None:
        super().__init__(structure, name)
        self.amounts, self.measurement, self.totals = measurement.amounts, measurement, totals
        self.reason = f"absent or normal given {self.amounts.field}, and seen in {measurement.name}"

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        children = structure.children(name)
        totals = [child for child in children if isinstance(child, MeasuredTotal)]
        match [child for child in children if child not in totals]:
            case [Measurement() as measurement]:
                return cls(structure, name, measurement, totals)
        return None

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        amounts, measurement, key = self.amounts, self.measurement, int(new_key(rng))
        labels, prior = state.labels(amounts.field), amounts.prior(state)
        values = state[self.name].copy()
        pulls = [total.sd(state) ** -2.0 for total in self.totals]
        scans = min(FEW_SITES // len(amounts.drawn) + 1, MOST_SCANS)
        measurement.weights(state)  # Once, before the threads ask for them.

        def move(chunk: slice) -> None:
            own = amounts.drawn[chunk]
            precision = np.linalg.inv(measurement.covariances(state, own))
            linear, scale = np.matvec(precision, measurement.estimates[own]), amounts.scale[own]
            for total, pull in zip(self.totals, pulls, strict=True):
                precision += pull[own, None, None]
                linear += (pull[own] * total.totals[own])[:, None]
            shares, generator = values[own] / scale, np.random.default_rng([key, chunk.start])
            likelihood = precision * scale[..., None] ** 2, linear * scale
            sparse = prior.take(labels[own], 1), amounts.absent, amounts.trace
            move_amounts(shares, *likelihood, *sparse, scans, generator)
            values[own] = shares * scale

        map_chunks(move, len(amounts.drawn), state.threads, AT_ONCE)
        state.set(self.name, values)


class PoissonFactorUpdate(Conjugate):
    """Share each count among the components that may have made it. The rest is conjugate."""

    method, because = "gamma-Poisson Gibbs", "a gamma factor of the Poisson rate of {}"

    def __init__(self, structure: Structure, name: str, layout: Any, product: tuple) -> None:
        super().__init__(structure, name, layout)
        (self.latent, self.profiles), counts = product, structure.view.observed[self.child.name]
        self.counts = counts.reshape(-1, counts.shape[-1]).astype(np.int64)

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        view, children = structure.view, structure.children(name)
        if prior_family(structure, name) != "gamma" or len(children) != 1:
            return None
        child = children[0].variable
        is_poisson = child.name in view.observed and family_of(child) == "poisson"
        product = split_product(view, parameters_of(child)[0]) if is_poisson else None
        if product is None or not is_row_by_row(view, child, *product):
            return None
        latent, profiles = product
        layout = None if name == latent else profiles.layout(view.initial_state(), name)
        return None if name != latent and layout is None else cls(structure, name, layout, product)

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        latent = state[self.latent].reshape(len(self.counts), -1)
        profiles, value = self.profiles(state)[0], state[self.name]
        by_pixel, by_band = np.zeros(latent.shape), np.zeros(profiles.shape)
        for band, counts in enumerate(self.counts.T):
            rates = np.maximum(latent * profiles[:, band], SMALLEST)
            shares = rng.multinomial(counts, rates / rates.sum(1, keepdims=True))
            by_pixel += shares
            by_band[:, band] = shares.sum(0)
        if self.layout is None:
            events, exposure = by_pixel.reshape(value.shape), profiles.sum(1)
        else:
            events = self.totals(state, by_band)
            exposure = self.totals(state, latent.sum(0)[:, None])
        shape, scale = self.prior(state)
        drawn = rng.gamma(shape + events) / (1 / scale + exposure)
        state.set(self.name, np.maximum(drawn, SMALLEST))
