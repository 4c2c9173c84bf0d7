"""The amounts of the starting clusters, near which retired settings hold their priors."""

import numpy as np
from scipy.cluster.vq import vq
from scipy.optimize import nnls

from pymc_hb.model.mixing import AmountGuess, typical_amount
from pymc_hb.spectra.projection import Projected, span_of

GUESSED_PIXELS, GUESS_WEIGHT = 2000, 30
"""The pixels that amounts are guessed from, and the weight of that against a typical cluster's."""


def guess_amounts(
    pixels: Projected, endmembers: np.ndarray, rows: np.ndarray, centres: np.ndarray
) -> AmountGuess:
    """By non-negative least squares, for clusters at `centres` (K, D) of features `rows` (P, D).

    Left free, a cluster's mean, its variance and its pixels' amounts hold each other back for
    thousands of sweeps, and the noise with them.
    """
    coordinates, some = span_of(endmembers)[1], slice(None, None, len(rows) // GUESSED_PIXELS + 1)
    amounts = np.array([nnls(coordinates.T, row, maxiter=999)[0] for row in pixels.inside[some]])
    # Every cluster has a share in all pixels, so that an empty one has a guess too.
    shares = np.eye(len(centres))[vq(rows[some], centres)[0]].T + 3 / len(amounts)
    shares /= shares.sum(1, keepdims=True)
    means, scale = shares @ amounts, typical_amount(pixels, coordinates)
    # A cluster that is narrower than least squares is uncertain would slow its pixels down.
    noise = pixels.outside.mean() / max(np.isfinite(endmembers[0]).sum() - len(coordinates), 1)
    doubt = np.minimum(noise * np.square(np.linalg.inv(coordinates)).sum(0), (0.3 * scale) ** 2)
    variances = shares @ amounts**2 - means**2 + doubt + (0.1 * scale) ** 2
    return AmountGuess(means, variances, GUESS_WEIGHT * len(rows) / len(centres))
