"""Design-based estimates from a stratified random sample (Cochran 1977; Olofsson et al. 2014)."""

from typing import Any

import numpy as np
from scipy import sparse

Z = 1.96
UNSEEN = 2
"""Errors of each kind that the points may have missed. With none seen, it is the rule of three."""


class Sample:
    """`strata` (n,) holds each point's stratum from 0, and `sizes` the strata's pixels.

    Independent samples of one map are averaged: `shares` says how much each stratum's one counts.
    """

    def __init__(self, strata: np.ndarray, sizes: np.ndarray, shares: Any = 1.0) -> None:
        self.strata, self.counts = strata, np.bincount(strata)
        self.weights = (shares * sizes / self.counts)[strata]
        # Each point's part in a variance, with the finite population correction.
        self.leverage = self.weights**2 * (1 - self.counts / sizes).clip(0)[strata]
        self._members = sparse.csr_array((np.ones(len(strata)), (strata, np.arange(len(strata)))))

    def _centred(self, values: np.ndarray) -> np.ndarray:
        return values - (self._members @ values / self.counts[:, None])[self.strata]

    def variance(self, values: np.ndarray, expected: np.ndarray | None = None) -> np.ndarray:
        """Of the estimated totals of `values` (n, J).

        A stratum's few points often hold no case of a rare class, and then claim no variance. With
        `expected` (n, J), the variance that the model expects counts as three more points.
        """
        squares, degrees = self._members @ self._centred(values) ** 2, self.counts[:, None] - 1.0
        if expected is not None:
            squares = squares + 3 * self._members @ expected / self.counts[:, None]
            degrees = degrees + 3
        # One point shows no spread, so its stratum is given the most that a share can have.
        most = np.square(values).max() / 4
        within = np.where(degrees > 0, squares / np.maximum(degrees, 1), most)
        return self._members @ self.leverage @ within

    def totals(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each column's stratified total, and the half-width of its 95% interval."""
        return self.weights @ values, Z * np.sqrt(self.variance(values))

    def slope(self, values: np.ndarray, guesses: np.ndarray) -> float:
        """Of `values` on `guesses` (n, J). Classes share it, so their areas still add up."""
        x, y, weights = self._centred(guesses), self._centred(values), self.weights**2
        # The slope is shrunk towards 1, at which the guesses are calibrated, as by a few points.
        prior = 0.5 * weights.mean() * np.square(values).max()
        slope = (weights @ np.vecdot(x, y) + prior) / (weights @ np.vecdot(x, x) + prior)
        return np.clip(slope, 0, 1.5)

    def assisted_totals(
        self, values: np.ndarray, guesses: np.ndarray, known: np.ndarray, expected: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The regression estimator, with `guesses` (n, J) whose totals are `known`."""
        slope = self.slope(values, guesses)
        errors = values - slope * guesses
        return slope * known + self.weights @ errors, Z * np.sqrt(self.variance(errors, expected))

    def ratios(self, hits: np.ndarray, cases: np.ndarray) -> np.ndarray:
        """The share of `cases` (n, J) that are `hits`, with Wilson's 95% interval: (3, J)."""
        return ratios(self.weights, self.leverage, hits, cases, self.variance)


def ratios(
    weights: np.ndarray,
    leverage: np.ndarray,
    hits: np.ndarray,
    cases: np.ndarray,
    spread: Any = None,
) -> np.ndarray:
    """As `Sample.ratios`, for any part of a sample. `spread` gives the variance of a total."""
    with np.errstate(all="ignore"):
        total = weights @ cases
        share = weights @ hits / total
        errors = hits - np.nan_to_num(share) * cases
        variance = (spread(errors) if spread else leverage @ errors**2) / total**2
        by_weights = total**2 / (leverage @ cases**2)
        binomial = share * (1 - share)
        size = np.where(binomial * variance > 1e-15, binomial / variance, by_weights)
        centre = (share + Z**2 / 2 / size) / (1 + Z**2 / size)
        reach = Z * np.sqrt(binomial / size + Z**2 / 4 / size**2) / (1 + Z**2 / size)
    low, high = np.minimum(centre - reach, share), np.maximum(centre + reach, share)
    return np.clip([share, low, high], 0, 1)


def cautious_reach(
    variance: np.ndarray, weights: np.ndarray, leverage: np.ndarray, is_class: np.ndarray
) -> np.ndarray:
    """(2, J): how far the 95% interval of a total reaches down and up.

    Few points often show no error, and then no variance. So `UNSEEN` errors are allowed for, each
    with the weight of a point where it could lie: within `is_class` (n, J), or outside it.
    """
    sides = np.stack([is_class, 1 - is_class]) + 1e-9
    return Z * np.sqrt(variance + UNSEEN * (leverage @ sides / (weights @ sides)) ** 2)
