"""Each pixel's posterior: of its cluster, and of its amounts by expectation propagation.

The likelihood is Gaussian. Each amount's prior, which is absent or a truncated normal, is replaced
in turn by the Gaussian that gives the same mean and variance beside the others (Minka 2001).
"""

import math

import numpy as np
from scipy.special import ndtr

from custom_steps.toolkit import full_term, inline, kernel

ROUNDS = 4
"""Each lets a label reach one pixel further, so they stay well within a tile's halo."""


def feature_logits(
    rows: np.ndarray, means: np.ndarray, whitening: np.ndarray, degrees: float
) -> np.ndarray:
    """(K, n), for features (n, D) under Student's t clusters with inverse Cholesky factors."""
    logits = np.zeros((len(means), len(rows)), np.float32)
    full_term(rows, means, whitening, degrees)(logits, np.arange(len(rows), dtype=np.int32))
    return logits


def softmax_rows(logits: np.ndarray) -> np.ndarray:
    """Probabilities (n, K) from logits (K, n). None is quite zero, so any can be divided by."""
    weights = np.exp(np.maximum(logits - logits.max(0), -60))
    return (weights / weights.sum(0)).T


def given_classes(alone: np.ndarray, classes: np.ndarray, interaction: np.ndarray) -> np.ndarray:
    """The clusters (n, K) within each class, averaged by the probabilities of the `classes` (n, J).

    `alone` (n, K) is what the pixel's data say. It does not change those probabilities.
    """
    interaction = interaction.clip(1e-12)
    return alone * (classes / (alone @ interaction.T) @ interaction)


@kernel
def _pull(logits: np.ndarray, labels: np.ndarray, beta: float, reach: int) -> None:
    """Add `beta` to `logits` (K, P) for each neighbour in `labels` (H, W), which has a border."""
    site = 0
    for y in range(1, len(labels) - 1):
        for x in range(1, labels.shape[1] - 1):
            if labels[y, x] < 0:
                continue
            for down in range(-1, 2):
                for right in range(-1, 2):
                    label = labels[y + down, x + right]
                    if label >= 0 and 0 < abs(down) + abs(right) <= reach:
                        logits[label, site] += beta
            site += 1


def add_neighbours(logits: np.ndarray, valid: np.ndarray, beta: float, neighbours: int) -> None:
    """Add to `logits` (K, P) the pull of the labels on which the Potts field settles."""
    inside, reach = np.pad(valid, 1), neighbours // 4
    labels = np.full(inside.shape, -1, np.int32)
    for turn in range(ROUNDS):
        best = logits.argmax(0)
        if turn:
            _pull(logits, labels, -beta, reach)
        labels[inside] = best
        _pull(logits, labels, beta, reach)


SWEEPS, DAMPING, SETTLED = 8, 0.7, 0.03
"""It stops when no mean moves by this share of its standard deviation."""
HIGH_SCORE = 1.6448536269514722
"""A 90% interval reaches this many standard deviations to each side."""


@inline
def _truncated(precision: float, linear: float) -> tuple[float, float, float, float]:
    """exp(linear x - precision x² / 2) on x > 0: mass as factor × exp(power), mean, variance."""
    sd = 1 / math.sqrt(precision)
    z = linear * sd
    if z > 5:
        return sd * math.sqrt(2 * math.pi), z * z / 2, z * sd, sd * sd
    if z < -6:
        # Laplace's continued fraction keeps the digits that the other form would cancel.
        second = 2 / (-z + 3 / (-z + 4 / (-z + 5 / (-z - 6 / z))))
        first = 1 / (-z + second)
        return sd / (first - z), 0.0, sd * first, sd * sd * first * (second - first)
    mills = math.sqrt(math.pi / 2) * math.erfc(-z * math.sqrt(0.5)) * math.exp(z * z / 2)
    mean = z + 1 / mills
    return sd * mills, 0.0, sd * mean, sd * sd * (1 - mean / mills)


@inline
def _condition(
    mean: np.ndarray, covariance: np.ndarray, column: np.ndarray, shift: float, shrink: float
) -> None:
    for i in range(len(mean)):
        mean[i] += shift * column[i]
        gain = shrink * column[i]
        for j in range(len(mean)):
            covariance[i, j] -= gain * column[j]


@kernel
def propagate(
    means: np.ndarray,
    covariances: np.ndarray,
    totals: np.ndarray,
    prior: np.ndarray,
    absent: float,
    trace: float,
) -> None:
    """Turn estimates (n, R) and their errors (n, R, R) into the posterior's moments, in place.

    `totals` (2, n) holds the value that the sum is drawn to and its variance, and `prior`
    (2, n, R) the mean and the variance of a present amount before its truncation.
    """
    size = means.shape[1]
    column, odds, tight = np.empty(size), np.empty(size), 1 / trace**2
    site_precision, site_linear = np.empty(size), np.empty(size)
    for p in range(len(means)):
        mean, covariance = means[p], covariances[p]
        gap, spread = totals[0, p], totals[1, p]
        for r in range(size):
            column[r] = covariance[r].sum()
            gap, spread = gap - mean[r], spread + column[r]
            sd = math.sqrt(prior[1, p, r])
            mass = max(math.erfc(-prior[0, p, r] / sd * math.sqrt(0.5)), 1e-300)
            odds[r], site_precision[r], site_linear[r] = (1 / absent - 1) * trace / sd / mass, 0, 0
        _condition(mean, covariance, column, gap / spread, 1 / spread)
        # The broad part of the prior comes first, so that no amount is judged absent by a start
        # at which the others are still unbounded.
        for sweep in range(SWEEPS):
            is_settled = sweep > 0
            for r in range(size):
                variance, pull, mu = covariance[r, r], 1 / prior[1, p, r], prior[0, p, r]
                if not variance > 0:
                    continue
                precision = max(1 / variance - site_precision[r], 1e-9)
                linear = mean[r] / variance - site_linear[r]
                mass, power, new, width = _truncated(precision + pull, linear + pull * mu)
                if sweep:
                    mass0, power0, new0, width0 = _truncated(precision + tight, linear)
                    against = math.exp(min(power0 - power + pull * mu * mu / 2, 300))
                    share = 1 / (1 + against * mass0 / (odds[r] * mass))
                    width = share * width + (1 - share) * (width0 + share * (new - new0) ** 2)
                    new = share * new + (1 - share) * new0
                # A site of negative precision could leave another's Gaussian improper.
                width, step = min(width, 1 / precision), DAMPING if sweep else 1.0
                is_settled &= (new - mean[r]) ** 2 < SETTLED**2 * width
                is_settled &= abs(width - variance) < 4 * SETTLED * width
                gained = step * (1 / width - 1 / variance)
                pushed = step * (new / width - mean[r] / variance)
                site_precision[r] += gained
                site_linear[r] += pushed
                for i in range(size):
                    column[i] = covariance[r, i]
                scale = 1 / (1 + gained * variance)
                shift = scale * (pushed - gained * mean[r])
                _condition(mean, covariance, column, shift, scale * gained)
            if is_settled:
                break


def abundance_moments(
    means: np.ndarray, covariances: np.ndarray, is_lit: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The abundances' mean and sd (n, E) and the brightness' (n,), to first order in the amounts.

    An endmember that is not `is_lit` (E,) is shade, which takes what the others leave of one.
    """
    with_total = np.einsum("prs->pr", covariances)
    total, total_sd = means.sum(1), np.sqrt(np.maximum(with_total.sum(1), 1e-300))
    whole, slope = total, np.ones(len(total))
    abundances, sd = np.empty((2, len(means), len(is_lit)))
    if not is_lit.all():
        z = ((total - 1) / total_sd).clip(-30, 30)
        slope, density = ndtr(z), np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        whole = 1 + (total - 1) * slope + total_sd * density
        dark = density - z * (1 - slope)
        spread = (z * z + 1) * (1 - slope) - z * density - dark**2
        abundances[:, ~is_lit] = np.maximum(1 - total / whole, 0)[:, None]
        sd[:, ~is_lit] = (total_sd * np.sqrt(spread.clip(0)))[:, None]
    shares = means / whole[:, None]
    change = slope[:, None] * shares * (shares * total_sd[:, None] ** 2 - 2 * with_total)
    variances = np.einsum("prr->pr", covariances) + change
    abundances[:, is_lit], sd[:, is_lit] = shares, np.sqrt(variances.clip(0)) / whole[:, None]
    return abundances, np.minimum(sd, 0.5), total, total_sd
