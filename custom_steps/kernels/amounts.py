"""Sparse amounts under Gaussian measurements. All values are in units of the pixel's scale."""

import math

import numpy as np

from custom_steps.kernels.truncated import SMALLEST, split_interval
from custom_steps.kernels.vector_math import exp_negative, f32, inline, kernel, log_positive

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@kernel
def _log_cdf(z: float) -> float:
    """Of the standard normal."""
    if z > -20:
        return math.log(0.5 * math.erfc(-z * math.sqrt(0.5)))
    return -z * z / 2 - math.log(-z) - LOG_ROOT_TWO_PI + math.log1p((3 / z**2 - 1) / z**2)


@kernel
def _log_mass(low: float, high: float) -> float:
    """Of the standard normal within an interval, which may lie far in either tail."""
    if low + high > 0:
        low, high = -high, -low
    upper = _log_cdf(high)
    return upper + math.log(max(-math.expm1(_log_cdf(low) - upper), SMALLEST))


@inline
def _log_cdf_single(z: f32) -> f32:
    """As `_log_cdf`, without branches, to 1e-4. The fit is that of Press and others (1992)."""
    t = f32(1) / (f32(1) + abs(z) * f32(0.5**1.5))
    series = f32(0.27886807) + t * (
        f32(-1.13520398) + t * (f32(1.48851587) + t * (f32(-0.82215223) + t * f32(0.17087277)))
    )
    series = f32(1.00002368) + t * (
        f32(0.37409196) + t * (f32(0.09678418) + t * (f32(-0.18628806) + t * series))
    )
    exponent, half = t * series - f32(1.26551223) - z * z * f32(0.5), t * f32(0.5)
    below = z < 0
    body = log_positive(half if below else f32(1) - half * exp_negative(exponent))
    return body + exponent if below else body


@inline
def _log_marginal(estimate: f32, error: f32, mu: f32, variance: f32) -> f32:
    """Of an estimate with the variance `error`, times the mass of its untruncated prior above 0."""
    total = error + variance
    z = (estimate * variance + mu * error) / np.sqrt(total * variance * error)
    gap = estimate - mu
    return _log_cdf_single(z) - f32(0.5) * (gap * gap / total + log_positive(total))


@kernel
def log_absent(
    estimates: np.ndarray, errors: np.ndarray, absent: float, trace: float
) -> np.ndarray:
    """(R, n): the log-probability that an amount is absent and is estimated as it was."""
    out, offset = np.empty_like(estimates), f32(math.log(2 * absent) - LOG_ROOT_TWO_PI)
    for r in range(len(out)):
        for p in range(out.shape[1]):
            out[r, p] = offset + _log_marginal(estimates[r, p], errors[r, p], f32(0), f32(trace**2))
    return out


@inline
def _fill_log_likelihoods(
    out: np.ndarray,
    estimates: np.ndarray,
    errors: np.ndarray,
    lacking: np.ndarray,
    mu: float,
    sigma: float,
    absent: float,
) -> None:
    offset = f32(math.log1p(-absent) - _log_cdf(mu / sigma) - LOG_ROOT_TWO_PI)
    centre, variance = f32(mu), f32(min(max(sigma * sigma, 1e-12), 1e12))
    for p in range(len(estimates)):
        present = offset + _log_marginal(estimates[p], errors[p], centre, variance)
        gap = exp_negative(-abs(present - lacking[p]))
        out[p] = max(present, lacking[p]) + log_positive(f32(1) + gap)


@kernel
def collapsed_sums(
    data: np.ndarray, starts: np.ndarray, mu: np.ndarray, sigma: np.ndarray, absent: float
) -> np.ndarray:
    """(K, R): the log-likelihood of each cluster's estimates, with the amounts integrated out.

    `data` (3, R, n) holds the estimates, their variances and `log_absent`, sorted by cluster.
    """
    sums, room = np.zeros(mu.shape), np.empty(data.shape[2], f32)
    for k in range(len(mu)):
        first, last = starts[k], starts[k + 1]
        for r in range(mu.shape[1]):
            own = data[0, r, first:last], data[1, r, first:last], data[2, r, first:last]
            _fill_log_likelihoods(room, own[0], own[1], own[2], mu[k, r], sigma[k, r], absent)
            total = 0.0
            for p in range(last - first):
                total += room[p]
            sums[k, r] = total
    return sums


@kernel
def collapsed_evidence(
    data: np.ndarray, mu: np.ndarray, sigma: np.ndarray, absent: float
) -> np.ndarray:
    """(K, n): the same terms for every pixel under every cluster."""
    out, room = np.zeros((len(mu), data.shape[2]), f32), np.empty(data.shape[2], f32)
    for k in range(len(mu)):
        for r in range(mu.shape[1]):
            _fill_log_likelihoods(
                room, data[0, r], data[1, r], data[2, r], mu[k, r], sigma[k, r], absent
            )
            for p in range(len(room)):
                out[k, p] += room[p]
    return out


@kernel
def _trade(
    r: int, precision: np.ndarray, pulls: np.ndarray, present: np.ndarray, room: np.ndarray
) -> None:
    """How the other present amounts best make up for one more unit of amount `r`.

    `pulls` (R,) are the precisions of their priors. The answer is the last row of `room`.
    """
    size = len(present)
    direction = room[size]
    for i in range(size):
        is_free = present[i] and i != r
        direction[i] = -precision[i, r] if is_free else 0.0
        for j in range(size):
            room[i, j] = precision[i, j] if is_free and present[j] and j != r else 0.0
        room[i, i] += pulls[i]
    for i in range(size):
        for j in range(i + 1, size):
            if room[j, i] != 0:
                factor = room[j, i] / room[i, i]
                direction[j] -= factor * direction[i]
                for c in range(i, size):
                    room[j, c] -= factor * room[i, c]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            direction[i] -= room[i, j] * direction[j]
        direction[i] /= room[i, i]


@kernel
def move_amounts(
    shares: np.ndarray,
    precision: np.ndarray,
    linear: np.ndarray,
    prior: np.ndarray,
    absent: float,
    trace: float,
    scans: int,
    rng: np.random.Generator,
) -> None:
    """Gibbs moves of `shares` (n, R) under exp(linear·x - xᵀ precision x / 2) × their prior.

    `prior` (2, n, R) holds mu and sigma. A move redraws whether one amount is present together
    with its size. A scan moves each amount alone, then along the line on which the other present
    amounts make up for it: the first suits what the data fix, and the second what they confuse.
    """
    size = shares.shape[1]
    present, room, odds = np.empty(size, np.bool_), np.empty((size + 1, size)), np.empty(size)
    tight = 1 / trace**2
    for p in range(len(shares)):
        x, mu, pulls = shares[p], prior[0, p], 1 / prior[1, p] ** 2
        for r in range(size):
            odds[r] = math.log((1 - absent) / (2 * absent) * trace / prior[1, p, r])
            odds[r] -= _log_cdf(mu[r] / prior[1, p, r])
            gain = (tight * x[r] ** 2 - pulls[r] * (x[r] - mu[r]) ** 2) / 2
            present[r] = rng.logistic() < odds[r] + gain
        for move in range(2 * scans * size):
            r, direction = move % size, room[size]
            if move // size % 2:
                _trade(r, precision[p], pulls, present, room)
            else:
                direction[:] = 0
            direction[r] = 1
            # 1. The Gaussian of the new x[r] without its own prior, and where the others reach 0.
            bend, slope, low, high = 0.0, 0.0, 0.0, np.inf
            for i in range(size):
                step = direction[i]
                if step == 0:
                    continue
                slope += step * linear[p, i]
                for j in range(size):
                    slope -= step * precision[p, i, j] * x[j]
                    bend += step * precision[p, i, j] * direction[j]
                if i != r:
                    slope -= step * pulls[i] * (x[i] - mu[i])
                    bend += step * pulls[i] * step
                    wall = x[r] - x[i] / step
                    if step > 0:
                        low = max(low, wall)
                    else:
                        high = min(high, wall)
            if not high > low:
                continue
            slope += bend * x[r]
            # 2. Absent or present, with the size integrated out.
            sd0, sd1 = (bend + tight) ** -0.5, (bend + pulls[r]) ** -0.5
            z0, z1 = slope * sd0, (slope + pulls[r] * mu[r]) * sd1
            gain = (z1 * z1 - z0 * z0 - pulls[r] * mu[r] ** 2) / 2 + math.log(sd1 / sd0)
            gain += _log_mass(low / sd1 - z1, high / sd1 - z1)
            gain -= _log_mass(low / sd0 - z0, high / sd0 - z0)
            present[r] = rng.logistic() < odds[r] + gain
            # 3. The size.
            sd, z = sd1 if present[r] else sd0, z1 if present[r] else z0
            if not np.isfinite(z):
                continue
            change = low + split_interval(z * sd - low, sd, high - low, rng)[0] - x[r]
            for i in range(size):
                x[i] = max(x[i] + change * direction[i], SMALLEST)
