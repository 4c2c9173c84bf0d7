"""Numba kernels for the running summaries."""

import numpy as np

from custom_steps.kernels.vector_math import kernel


@kernel
def add_moments(values: np.ndarray, count: int, mean: np.ndarray, scatter: np.ndarray) -> None:
    """Add the `count`-th flat `values` to their running mean and scatter (Welford 1962)."""
    share = 1 / count
    for i in range(len(values)):
        gap = values[i] - mean[i]
        mean[i] += share * gap
        scatter[i] += (1 - share) * gap * gap


@kernel
def add_votes(labels: np.ndarray, first: int, votes: np.ndarray) -> np.ndarray:
    """Count the labels of the sites from `first` on in `votes` (K, P). Returns their areas (K,)."""
    areas = np.zeros((4, len(votes)), np.int64)
    for i in range(len(labels)):
        k = np.uint32(labels[i])
        votes[k, np.uint32(first + i)] += 1
        areas[i & 3, k] += 1
    return areas[0] + areas[1] + areas[2] + areas[3]
