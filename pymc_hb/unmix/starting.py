"""Starting clusters, by k-means within each class, and the amounts that their pixels have."""

import numpy as np
from scipy.cluster.vq import vq
from scipy.optimize import nnls

from custom_steps.partition import k_means, partition
from pymc_hb.model.low_level import FeatureGuess, owners_of
from pymc_hb.model.mixing import AmountGuess, typical_amount
from pymc_hb.spectra.projection import Projected, span_of

MOST_LABELS = 8000
GUESSED_PIXELS, GUESS_WEIGHT = 2000, 30
"""The pixels that amounts are guessed from, and the weight of that against a typical cluster's."""


def capped_by_class(given: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Positions of at most about `MOST_LABELS` labels. Large classes are thinned first."""
    counts = np.bincount(given)
    caps = np.arange(1, MOST_LABELS + 1)
    cap = caps[np.minimum(counts, caps[:, None]).sum(1) <= MOST_LABELS][-1]
    return np.flatnonzero(rng.random(len(given)) < cap / counts[given])


def share_clusters(n_clusters: int, counts: np.ndarray) -> np.ndarray:
    """Clusters for each class, (J,): evenly while each gets 7 labels, then by size."""
    turn, size = np.meshgrid(np.arange(1, n_clusters + 1), counts)
    rank = np.where((turn == 1) | (size >= 7 * turn), turn - 0.5 * size / size.max(), np.inf)
    order = np.lexsort(((turn / np.maximum(size, 1e-9)).ravel(), rank.ravel()))
    return np.bincount(order[:n_clusters] // n_clusters, minlength=len(counts))


def guess_clusters(
    rows: np.ndarray, given: np.ndarray, shares: np.ndarray, ridge: float, rng: np.random.Generator
) -> FeatureGuess:
    """Clusters for trusted `rows` (n, D) with the classes `given`, `shares` (J,) to each class."""
    if not shares.all():
        # With fewer clusters than classes, every class shares them all.
        groups = partition(rows, int(shares.sum()), rng)
        centres = np.array([rows[groups == k].mean(0) for k in np.unique(groups)])
        means = centres[np.arange(shares.sum()) % len(centres)]
    else:
        members = [rows[given == j] for j in range(len(shares))]
        means = np.concatenate(
            [k_means(own, count, rng)[0] for own, count in zip(members, shares, strict=True)]
        )
    distances = np.vecdot(means, means) - 2 * rows @ means.T
    errors = rows - means[np.where(owners_of(shares)[given], distances, np.inf).argmin(1)]
    within = errors.T @ errors / len(rows)
    within += (ridge * np.trace(within) / len(within) + 1e-4) * np.eye(len(within))
    return FeatureGuess(means, within, shares)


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
