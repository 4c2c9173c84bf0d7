"""Gaussian clusters: each pixel's log-density under each of them, their sums and their roots."""

import numpy as np

from custom_steps.kernels.lanes import SINGLES, load, spread, store
from custom_steps.kernels.vector_math import f32, inline, kernel, log_positive

BLOCK = 256
"""Pixels a block. A block of every coordinate fits the L1 cache."""


@inline
def _gather(
    block: np.ndarray, x: np.ndarray, pixels: np.ndarray, centre: np.ndarray, gain: np.ndarray
) -> None:
    for i in range(len(pixels)):
        pixel = np.uint32(pixels[i])
        for r in range(x.shape[1]):
            block[r, i] = (x[pixel, r] - centre[r]) * gain[r]


@kernel
def add_diagonal_log_density(
    logits: np.ndarray,
    pixels: np.ndarray,
    x: np.ndarray,
    centre: np.ndarray,
    gain: np.ndarray,
    slope: np.ndarray,
    shift: np.ndarray,
    constant: np.ndarray,
) -> None:
    """Add constant[k] - Σ_r (slope[k, r] u[r] - shift[k, r])² to `logits` (K, n).

    u = (x[pixel] - centre) × gain, for x (P, D), is of order one, which float32 needs. `slope` and
    `shift` (K, D') are padded with zeros to a multiple of four, the coordinates of one pass.
    """
    block = np.zeros((slope.shape[1], BLOCK + 16), np.float32)
    for start in range(0, len(pixels), BLOCK):
        stop = min(start + BLOCK, len(pixels))
        _gather(block, x, pixels[start:stop], centre, gain)
        for k in range(logits.shape[0]):
            out = logits[k, start:stop]
            for r in range(0, x.shape[1], 4):
                u0, u1, u2, u3 = block[r], block[r + 1], block[r + 2], block[r + 3]
                a0, a1, a2, a3 = slope[k, r], slope[k, r + 1], slope[k, r + 2], slope[k, r + 3]
                b0, b1, b2, b3 = shift[k, r], shift[k, r + 1], shift[k, r + 2], shift[k, r + 3]
                base = constant[k] if r == 0 else f32(0)
                for i in range(len(out)):
                    e0, e1 = a0 * u0[i] - b0, a1 * u1[i] - b1
                    e2, e3 = a2 * u2[i] - b2, a3 * u3[i] - b3
                    out[i] += base - e0 * e0 - e1 * e1 - e2 * e2 - e3 * e3


@kernel
def add_full_log_density(
    logits: np.ndarray,
    pixels: np.ndarray,
    x: np.ndarray,
    centre: np.ndarray,
    gain: np.ndarray,
    slope: np.ndarray,
    shift: np.ndarray,
    constant: np.ndarray,
) -> None:
    """As `add_diagonal_log_density`, with a lower-triangular `slope` (K, D', D').

    It and `shift` (K, D') are padded with zeros to an even size: two rows share each pass.
    """
    block = np.zeros((slope.shape[1], SINGLES), np.float32)
    last = np.empty((1, SINGLES), np.float32)
    for start in range(0, len(pixels), SINGLES):
        _gather(block, x, pixels[start : start + SINGLES], centre, gain)
        for k in range(logits.shape[0]):
            total = spread(constant[k])
            for r in range(0, x.shape[1], 2):
                upper, lower = spread(shift[k, r]), spread(shift[k, r + 1])
                for c in range(r + 2):
                    u = load(block, c, 0)
                    upper = upper - spread(slope[k, r, c]) * u
                    lower = lower - spread(slope[k, r + 1, c]) * u
                total = total - upper * upper - lower * lower
            if start + SINGLES <= len(pixels):
                store(logits, k, start, load(logits, k, start) + total)
            else:
                store(last, 0, 0, total)
                for i in range(len(pixels) - start):
                    logits[k, start + i] += last[0, i]


@kernel
def add_student_log_density(
    logits: np.ndarray, exponents: np.ndarray, constant: np.ndarray, nu: float, size: int
) -> None:
    """Add constant[k] - (nu + size)/2 × log(1 + d²/nu), given `exponents` (K, n) of -d²/2."""
    power, slope = f32((nu + size) / 2), f32(-2 / nu)
    for k in range(logits.shape[0]):
        out, row, base = logits[k], exponents[k], constant[k]
        for i in range(len(out)):
            out[i] += base - power * log_positive(f32(1) + slope * row[i])


@kernel
def own_distances(
    x: np.ndarray, ordered: np.ndarray, starts: np.ndarray, means: np.ndarray, whitening: np.ndarray
) -> np.ndarray:
    """‖whitening[k] (x - means[k])‖² for each row of x (P, D) and its own label k.

    `whitening` (K or 1, D, D) is lower triangular. See `sort_by_label` for `ordered` and `starts`.
    """
    distances, block = np.empty(len(x)), np.empty((x.shape[1], BLOCK + 8))
    whitened, total, ones = np.empty(BLOCK), np.empty(BLOCK), np.ones(x.shape[1])
    for k in range(len(means)):
        matrix = whitening[k % len(whitening)]
        for start in range(starts[k], starts[k + 1], BLOCK):
            pixels = ordered[start : min(start + BLOCK, starts[k + 1])]
            _gather(block, x, pixels, means[k], ones)
            total[:] = 0.0
            for r in range(x.shape[1]):
                whitened[:] = 0.0
                for c in range(r + 1):
                    row, weight = block[c], matrix[r, c]
                    for i in range(len(pixels)):
                        whitened[i] += weight * row[i]
                for i in range(len(pixels)):
                    total[i] += whitened[i] * whitened[i]
            for i in range(len(pixels)):
                distances[pixels[i]] = total[i]
    return distances


@kernel
def diagonal_sums(x: np.ndarray, labels: np.ndarray, n_labels: int) -> tuple:
    """By label: counts (K,), sums (K, D) and sums of squares (K, D) of x (P, D)."""
    counts = np.zeros(n_labels)
    sums, squares = np.zeros((n_labels, x.shape[1])), np.zeros((n_labels, x.shape[1]))
    for pixel in range(len(labels)):
        k = np.uint32(labels[pixel])
        counts[k] += 1
        for r in range(x.shape[1]):
            sums[k, r] += x[pixel, r]
            squares[k, r] += x[pixel, r] * x[pixel, r]
    return counts, sums, squares


@kernel
def full_sums(x: np.ndarray, weights: np.ndarray, ordered: np.ndarray, starts: np.ndarray) -> tuple:
    """By label: counts (K,), sums (K, D) and sums of outer products (K, D, D) of x (P, D).

    Each row counts by its weight. `ordered` and `starts` come from `sort_by_label`.
    """
    n_labels, size = len(starts) - 1, x.shape[1]
    counts = np.zeros(n_labels)
    sums, products = np.zeros((n_labels, size)), np.zeros((n_labels, size, size))
    block = np.empty((size, BLOCK + 8))
    for k in range(n_labels):
        for start in range(starts[k], starts[k + 1], BLOCK):
            n = min(BLOCK, starts[k + 1] - start)
            for i in range(n):
                pixel = np.uint32(ordered[start + i])
                root = np.sqrt(weights[pixel])
                counts[k] += weights[pixel]
                for r in range(size):
                    block[r, i] = root * x[pixel, r]
                    sums[k, r] += root * block[r, i]
            for r in range(size):
                for c in range(r + 1):
                    u, v, total = block[r], block[c], 0.0
                    for i in range(n):
                        total += u[i] * v[i]
                    products[k, r, c] += total
                    products[k, c, r] = products[k, r, c]
    return counts, sums, products


@kernel
def invert_lower(matrices: np.ndarray) -> np.ndarray:
    """The inverses of lower-triangular matrices (K, D, D), by forward substitution."""
    inverses = np.zeros(matrices.shape)
    for k in range(len(matrices)):
        for r in range(matrices.shape[1]):
            scale = 1 / matrices[k, r, r]
            for c in range(r):
                factor = matrices[k, r, c] * scale
                for j in range(c + 1):
                    inverses[k, r, j] -= factor * inverses[k, c, j]
            inverses[k, r, r] = scale
    return inverses
