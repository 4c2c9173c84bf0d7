"""Starting clusters, by k-means within each class."""

import numpy as np

from custom_steps.partition import k_means, partition
from pymc_hb.model.low_level import FeatureGuess, owners_of

MOST_LABELS = 8000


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
