"""Endmembers as the typical spectra of pure, even areas, and not as the most extreme pixels."""

from typing import NamedTuple

import numpy as np

from custom_steps.toolkit import kernel

MOST_IMPURITY, IMPURITY_BY_MISFIT = 0.15, 4.0
"""A pixel is pure if others' share is below the first, and the second times its misfit."""
ROUNDS, MOST_SPECTRA, FEWEST_SPARE_BANDS = 5, 200, 20
FEWEST_SHARE = 0.005
"""At least this share of the pixels counts as pure for each endmember."""


@kernel
def clamped(estimates: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Non-negative rows (n, R). The most negative estimate is set to 0 and the others adjust."""
    out, size = estimates.copy(), len(covariance)
    left, column = np.empty_like(covariance), np.empty(size)
    for x in out:
        for turn in range(size):
            worst, lowest = -1, 0.0
            for r in range(size):
                variance = left[r, r] if turn else covariance[r, r]
                if x[r] < 0 and variance > 0 and x[r] ** 2 / variance > lowest:
                    worst, lowest = r, x[r] ** 2 / variance
            if worst < 0:
                break
            source, excess = left if turn else covariance, x[worst]
            for i in range(size):
                column[i] = source[worst, i]
            for i in range(size):
                gain = 1.0 if i == worst else column[i] / column[worst]
                x[i] -= gain * excess
                for j in range(size):
                    left[i, j] = source[i, j] - gain * column[j]
            for i in range(size):
                left[i, worst] = 0
        for r in range(size):
            x[r] = max(x[r], 0)
    return out


class PureAreas(NamedTuple):
    spectra: np.ndarray
    """(R, d): each endmember, the median of its members."""
    members: list[np.ndarray]
    """For each, the rows of its pure pixels, from the purest on."""
    misfit: float
    """The mean distance of a pixel from its mixture."""


def _unmixed(
    sample: np.ndarray, squares: np.ndarray, spectra: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's impurity (n, R) as each endmember, and its distance (n,) from its mixture."""
    estimator = np.linalg.pinv(spectra)
    free, gram = sample @ estimator, spectra @ spectra.T
    amounts = clamped(free, estimator.T @ estimator)
    left = squares + np.vecdot(amounts @ gram, amounts - 2 * free)
    # Halfway between shares of the area and of the light: a trace of something bright spoils a
    # dark spectrum, and much of something dark hides in a bright one.
    amounts *= np.diag(gram) ** 0.25
    return 1 - amounts / np.maximum(amounts.sum(1, keepdims=True), 1e-300), np.sqrt(left.clip(0))


def refined(sample: np.ndarray, roughness: np.ndarray, spectra: np.ndarray) -> PureAreas:
    """Unmix the `sample` (n, d) with `spectra` (R, d) and take those from its pure pixels, in turn.

    Of the pure pixels, the half counts whose `roughness` (n,) is lowest.
    """
    squares, fewest = np.vecdot(sample, sample), max(1, int(FEWEST_SHARE * len(sample)))
    # White noise averages out of the amounts, so only the rest of the misfit can pass for impurity.
    powers = np.linalg.eigvalsh(sample.T @ sample / len(sample))[: -len(spectra)]
    noise = len(powers) * np.median(powers) if len(powers) >= FEWEST_SPARE_BANDS else 0
    for _ in range(ROUNDS):
        impurities, distances = _unmixed(sample, squares, spectra)
        angles, members = np.sqrt((distances**2 - noise).clip(0) / squares.clip(1e-300)), []
        for impurity in impurities.T:
            least = np.partition(impurity, fewest - 1)[fewest - 1]
            usual = np.median(angles[impurity <= max(least, MOST_IMPURITY)])
            limit = max(least, min(MOST_IMPURITY, IMPURITY_BY_MISFIT * usual))
            pure = np.flatnonzero(impurity <= limit)
            even = pure[np.argsort(roughness[pure], kind="stable")[: (len(pure) + 1) // 2]]
            even = even[:: len(even) // MOST_SPECTRA + 1]
            members.append(even[np.argsort(impurity[even], kind="stable")])
        spectra = np.array([np.median(sample[rows], 0) for rows in members])
    return PureAreas(spectra, members, float(_unmixed(sample, squares, spectra)[1].mean()))
