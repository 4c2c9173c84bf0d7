"""Pixels that lack some bands: how many there are, and their spectra filled in from the rest."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymc_hb.errors import InputError, note_input, warn_input
from pymc_hb.io.cube import Cube
from pymc_hb.saved import Saved

MOST_FACTORS, SAMPLE_VALUES = 40, 300_000


@dataclass(frozen=True)
class Factors(Saved):
    """Spectra as `mean` + standard normal scores @ `loadings` + noise (probabilistic PCA)."""

    mean: np.ndarray
    loadings: np.ndarray
    """(k, d)."""
    noise: np.ndarray
    """(d,): standard deviations."""

    @classmethod
    def of(cls, mean: np.ndarray, covariance: np.ndarray) -> "Factors":
        sd = np.sqrt(np.diag(covariance))
        sd = np.where(sd > 0, sd, sd.max())
        variances, axes = (x[..., ::-1] for x in np.linalg.eigh(covariance / np.outer(sd, sd)))
        count = max(min(MOST_FACTORS, len(mean) - 1), 1)
        rest = max(variances[count:].mean() if count < len(mean) else 0, 1e-4)
        loadings = (axes[:, :count] * np.sqrt(np.maximum(variances[:count] - rest, 0))).T
        return cls(mean, loadings * sd, np.sqrt(rest) * sd)

    def filled(self, spectra: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
        """`spectra` (n, d) with each NaN at its conditional mean or, with `rng`, drawn."""
        seen, loadings = np.isfinite(spectra), self.loadings / self.noise
        pulls = np.where(seen, (spectra - self.mean) / self.noise, 0) @ loadings.T
        _, first, pattern = np.unique(np.packbits(seen, 1), True, True, axis=0)
        alike = np.split(np.argsort(pattern), np.cumsum(np.bincount(pattern))[:-1])
        for own, rows in zip(seen[first], alike, strict=True):
            precision = np.eye(len(loadings)) + loadings[:, own] @ loadings[:, own].T
            if rng:
                root = np.linalg.cholesky(precision)
                pulls[rows] += rng.standard_normal(pulls[rows].shape) @ root.T
            pulls[rows] = np.linalg.solve(precision, pulls[rows].T).T
        noise = self.noise * rng.standard_normal(spectra.shape) if rng else 0
        return np.where(seen, spectra, self.mean + pulls @ self.loadings + noise)


def learn_factors(cube: Cube) -> Factors:
    """By stochastic EM on a sample of pixels, since few or none may be complete."""
    rng, share = np.random.default_rng(0), SAMPLE_VALUES / np.prod([*cube.shape, len(cube.bands)])
    parts = [
        block[np.isfinite(block).any(-1) & (rng.random(block.shape[:2]) < share)]
        for _, block in cube.blocks()
    ]
    sample = np.concatenate(parts).astype(float)
    if (thin := np.isfinite(sample).sum(0) < 2).any():
        raise InputError(
            f"Bands {cube.band_names(thin)} have too few values to fill the rest. Exclude them."
        )
    whole = np.where(np.isfinite(sample), sample, np.nanmean(sample, 0))
    for _ in range(15):
        factors = Factors.of(whole.mean(0), np.atleast_2d(np.cov(whole.T)))
        whole = factors.filled(sample, rng)
    return factors


class FilledCube(Cube):
    """`cube` with every pixel whole that has any band."""

    def __init__(self, cube: Cube, factors: Factors) -> None:
        super().__init__(cube.image, cube.bands)
        self.inner, self.factors = cube, factors

    def window(self, rows: slice, columns: slice) -> Cube:
        return FilledCube(self.inner.window(rows, columns), self.factors)

    def loaded(self) -> Cube:
        return FilledCube(self.inner.loaded(), self.factors)

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        for rows, block in self.inner.blocks():
            seen = np.isfinite(block)
            if (partly := seen.any(-1) & ~seen.all(-1)).any():
                block = block.astype(np.result_type(block, np.float32))
                block[partly] = self.factors.filled(block[partly].astype(float))
            yield rows, block


def count_gaps(cube: Cube) -> np.ndarray:
    """Counts of the pixels that lack all bands, some bands, and among those each band."""
    counts = []
    for _, block in (cube.inner if isinstance(cube, FilledCube) else cube).blocks():
        empty = (lacks := ~np.isfinite(block)).all(-1)
        partly = lacks.any(-1) & ~empty
        counts.append(np.r_[empty.sum(), partly.sum(), lacks[partly].sum(0)])
    return np.sum(counts, 0)


def report_gaps(counts: np.ndarray, cube: Cube, names: np.ndarray) -> None:
    """Say how much of the map is blank, and why. `names` (d,) are those of the bands."""
    (empty, partly), by_band, size = counts[:2], counts[2:], np.prod(cube.shape)

    def pixels(count: int) -> str:
        return f"{count:,} pixels ({count / size:.1%} of the image)"

    order = np.argsort(-by_band, kind="stable")[: min(5, np.count_nonzero(by_band))]
    worst = ", ".join(map(str, names[order]))
    if empty:
        note_input(
            f"{pixels(empty)} are blank in the maps: they are masked, or have no data in any band."
        )
    if partly and isinstance(cube, FilledCube):
        warn_input(
            f"{pixels(partly)} lack some bands, most often {worst}. Those are filled in from each"
            " pixel's other bands, so its probabilities may be too sure."
        )
    elif partly:
        warn_input(
            f"{pixels(partly)} are blank in the maps because they lack some bands, most often"
            f' {worst}. To map them from the rest, set missing_bands="use" (--missing-bands use).'
        )
