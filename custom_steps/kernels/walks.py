"""Random-walk Metropolis for many independent rows at once."""

import numpy as np

from custom_steps.kernels.vector_math import exponential, kernel, random_bits, uniform


@kernel
def propose(rows: np.ndarray, axes: np.ndarray, length: float, key: np.uint64) -> np.ndarray:
    """`rows` (n, D), moved along their `axes` (n, D, D) by even steps of the deviation `length`."""
    trial, size = rows.copy(), rows.shape[1]
    for p in range(len(rows)):
        for i in range(size):
            step = (uniform(random_bits(key, p * size + i)) - 0.5) * length * np.sqrt(12.0)
            for j in range(size):
                trial[p, j] += step * axes[p, i, j]
    return trial


@kernel
def accept(
    rows: np.ndarray, density: np.ndarray, trial: np.ndarray, tried: np.ndarray, key: np.uint64
) -> np.ndarray:
    """The rows after the test. Their `density` (n,) is updated in place."""
    after = rows.copy()
    for p in range(len(rows)):
        if tried[p] > density[p] - exponential(random_bits(key, p)):
            density[p] = tried[p]
            for j in range(rows.shape[1]):
                after[p, j] = trial[p, j]
    return after
