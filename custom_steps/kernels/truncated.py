"""Gaussians restricted to an interval, to the positive orthant, or to the simplex."""

import numpy as np

from custom_steps.kernels.vector_math import kernel

SMALLEST = 1e-250
"""Floor on a positive value, so that its logarithm exists."""


@kernel
def _distance_from_wall(start: float, width: float, rng: np.random.Generator) -> float:
    """x - start, for a standard normal x within [start, start + width] and start >= 0.

    Rejection from a truncated exponential (Robert 1995). Returning the distance keeps full
    precision however far in the tail `start` is.
    """
    peak = min(2 / (start + np.sqrt(start * start + 4)), width / 2)
    rate = start + peak
    mass = -np.expm1(-rate * width)
    while True:
        distance = -np.log1p(-rng.random() * mass) / rate
        if 2 * rng.standard_exponential() >= (distance - peak) ** 2:
            return distance


@kernel
def split_interval(mean: float, sd: float, total: float, rng: np.random.Generator) -> tuple:
    """(x, total - x) for an exact draw x of Normal(mean, sd²) within [0, total]."""
    if mean <= 0:
        x = sd * _distance_from_wall(-mean / sd, total / sd, rng)
        return x, total - x
    if mean >= total:
        rest = sd * _distance_from_wall((mean - total) / sd, total / sd, rng)
        return total - rest, rest
    while True:
        if total > 2 * sd:
            x = mean + sd * rng.standard_normal()
            if 0 < x < total:
                return x, total - x
        else:
            x = total * rng.random()
            if 2 * rng.standard_exponential() >= ((x - mean) / sd) ** 2:
                return x, total - x


@kernel
def move_on_simplex(
    points: np.ndarray,
    centre: np.ndarray,
    precision: np.ndarray,
    concentration: np.ndarray,
    scans: int,
    rng: np.random.Generator,
) -> None:
    """Update rows of `points` (K, R) under Dirichlet(concentration) × Normal(centre, 1/precision).

    Each move redraws how two coordinates share their total, from the Gaussian terms of both.
    That is an exact Gibbs draw under a flat Dirichlet, and a Metropolis proposal otherwise.
    """
    size = points.shape[1]
    for k in range(len(points)):
        x, m, w, alpha = points[k], centre[k], precision[k], concentration[k]
        for move in range(scans * size if size > 1 else 0):
            i = move % size
            j = (i + 1 + int(rng.random() * (size - 1))) % size
            total = x[i] + x[j]
            mean = (w[i] * m[i] + w[j] * (total - m[j])) / (w[i] + w[j])
            first, second = split_interval(mean, 1 / np.sqrt(w[i] + w[j]), total, rng)
            first, second = max(first, SMALLEST), max(second, SMALLEST)
            gain = (alpha[i] - 1) * np.log(first / x[i]) + (alpha[j] - 1) * np.log(second / x[j])
            if gain >= 0 or rng.standard_exponential() > -gain:
                x[i], x[j] = first, second


@kernel
def move_in_orthant(
    points: np.ndarray,
    precision: np.ndarray,
    linear: np.ndarray,
    scans: int,
    rng: np.random.Generator,
) -> None:
    """Gibbs scans of the rows x >= 0 of `points` (N, R) under exp(linear·x - xᵀ precision x/2)."""
    for n in range(len(points)):
        x = points[n]
        for move in range(scans * len(x)):
            r = move % len(x)
            pull = linear[n, r]
            for c in range(len(x)):
                pull -= precision[n, r, c] * x[c] if c != r else 0.0
            weight = precision[n, r, r]
            x[r] = max(split_interval(pull / weight, weight**-0.5, np.inf, rng)[0], SMALLEST)
