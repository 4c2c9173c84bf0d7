"""Design-based estimates from a stratified random sample (Cochran 1977; Olofsson et al. 2014)."""

import numpy as np

Z = 1.96


class Sample:
    """`strata` (n,) holds each point's stratum from 0, and `sizes` the strata's pixels."""

    def __init__(self, strata: np.ndarray, sizes: np.ndarray) -> None:
        self.strata, self.sizes, self.counts = strata, sizes, np.bincount(strata)
        self.weights = (sizes / self.counts)[strata]
        self._members = np.eye(len(sizes))[strata].T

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
        within = np.where(
            degrees > 0, squares / np.maximum(degrees, 1), np.square(values).max() / 4
        )
        return self.sizes**2 / self.counts * (self.counts < self.sizes) @ within

    def totals(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each column's stratified total, and the half-width of its 95% interval."""
        return self.weights @ values, Z * np.sqrt(self.variance(values))

    def assisted_totals(
        self, values: np.ndarray, guesses: np.ndarray, known: np.ndarray, expected: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The regression estimator, with `guesses` (n, J) whose totals are `known`.

        All classes share the slope, so that their areas still add up to the whole.
        """
        x, y, weights = self._centred(guesses), self._centred(values), self.weights**2
        # The slope is shrunk towards 1, at which the guesses are calibrated, as by a few points.
        prior = 0.5 * weights.mean() * np.square(values).max()
        slope = np.clip(
            (weights @ np.vecdot(x, y) + prior) / (weights @ np.vecdot(x, x) + prior), 0, 1.5
        )
        errors = values - slope * guesses
        return slope * known + self.weights @ errors, Z * np.sqrt(self.variance(errors, expected))

    def ratios(self, hits: np.ndarray, cases: np.ndarray) -> np.ndarray:
        """The share of `cases` (n, J) that are `hits`, with Wilson's 95% interval: (3, J)."""
        with np.errstate(all="ignore"):
            total = self.weights @ cases
            share = self.weights @ hits / total
            variance = self.variance(hits - np.nan_to_num(share) * cases) / total**2
            by_weights = total**2 / (self.weights**2 @ cases)
            size = np.where(
                share * (1 - share) * variance > 1e-15, share * (1 - share) / variance, by_weights
            )
            centre = (share + Z**2 / 2 / size) / (1 + Z**2 / size)
            reach = Z * np.sqrt(share * (1 - share) / size + Z**2 / 4 / size**2) / (1 + Z**2 / size)
        return np.array(
            [share, np.minimum(centre - reach, share), np.maximum(centre + reach, share)]
        ).clip(0, 1)
