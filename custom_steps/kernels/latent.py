"""Each pixel's latent vector a (R,), given its cluster and an observation t ≈ a @ mixing (M,).

Under cluster k the conditional is Gaussian, with mean `gain[k] @ t + offset[k]`. Pixels come
sorted by cluster (`sort_by_label`), so that a block shares its matrices and vectorises.
"""

import numpy as np

from custom_steps.kernels.lanes import DOUBLES, larger, load, spread, store
from custom_steps.kernels.vector_math import (
    exponential,
    inline,
    kernel,
    normal_pair,
    random_bits,
    uniform,
)

BLOCK = 4 * DOUBLES
SLICES = 2
SMALLEST = 1e-100
WALL = 0.315
"""An exponential variable's precision, times the square of its geometric mean."""


@kernel
def _gather(block: np.ndarray, rows: np.ndarray, pixels: np.ndarray) -> None:
    for i in range(len(pixels)):
        pixel = np.uint32(pixels[i])
        for r in range(rows.shape[1]):
            block[r, i] = rows[pixel, r]


@kernel
def _add_product(out: np.ndarray, matrix: np.ndarray, block: np.ndarray, n: int) -> None:
    """out[:, :n] += matrix @ block[:, :n], with n rounded up to whole lanes."""
    for start in range(0, n, DOUBLES):
        for r in range(matrix.shape[0]):
            total = load(out, r, start)
            for c in range(matrix.shape[1]):
                if matrix[r, c] != 0:
                    total = total + spread(matrix[r, c]) * load(block, c, start)
            store(out, r, start, total)


@inline
def _fill(out: np.ndarray, values: np.ndarray, n: int) -> None:
    for r in range(len(values)):
        row, value = out[r], values[r]
        for i in range(n):
            row[i] = value


@kernel
def _fill_bits(bits: np.ndarray, pixels: np.ndarray, uses: int, use: int, key: np.uint64) -> None:
    """Random bits for one of the `uses` that each pixel has for them."""
    for i in range(len(pixels)):
        bits[i] = random_bits(key, pixels[i] * uses + use)


@kernel
def _fill_normals(first: np.ndarray, second: np.ndarray, bits: np.ndarray) -> None:
    # Merged with the loop that makes the bits, this one does not vectorise.
    for i in range(len(bits)):
        first[i], second[i] = normal_pair(bits[i])


@kernel
def _store(
    latent: np.ndarray,
    pixels: np.ndarray,
    drawn: np.ndarray,
    observed: np.ndarray,
    unmixing: np.ndarray,
    sums: np.ndarray,
    squares: np.ndarray,
) -> float:
    """Write a block out, add it to its cluster's sums, and return its squared residual."""
    n = len(pixels)
    for i in range(n):
        pixel = np.uint32(pixels[i])
        for r in range(latent.shape[1]):
            latent[pixel, r] = drawn[r, i]
    for r in range(latent.shape[1]):
        row, total, total_square = drawn[r], 0.0, 0.0
        for i in range(n):
            total += row[i]
            total_square += row[i] * row[i]
        sums[r] += total
        squares[r] += total_square
    _add_product(observed, unmixing, drawn, n)
    residual = 0.0
    for m in range(observed.shape[0]):
        row = observed[m]
        for i in range(n):
            residual += row[i] * row[i]
    return residual


@kernel
def draw_gaussian(
    latent: np.ndarray,
    ordered: np.ndarray,
    starts: np.ndarray,
    observed: np.ndarray,
    unmixing: np.ndarray,
    gain: np.ndarray,
    offset: np.ndarray,
    root: np.ndarray,
    key: np.uint64,
) -> tuple:
    """Draw `latent[ordered]` (P, R) with covariance root[k] @ root[k].T.

    `unmixing` (M, R) is -mixing.T. Returns the draws' sums and sums of squares by cluster,
    (K, R) each, and Σ‖t - a @ mixing‖².
    """
    size = latent.shape[1]
    pairs = (size + 1) // 2
    seen = np.zeros((observed.shape[1], BLOCK + 8))
    drawn, noise = np.zeros((size, BLOCK + 8)), np.zeros((2 * pairs, BLOCK + 8))
    bits = np.empty(BLOCK, np.uint64)
    sums, squares, residual = np.zeros(offset.shape), np.zeros(offset.shape), 0.0
    for k in range(len(offset)):
        for start in range(starts[k], starts[k + 1], BLOCK):
            pixels = ordered[start : min(start + BLOCK, starts[k + 1])]
            n = len(pixels)
            _gather(seen, observed, pixels)
            for pair in range(pairs):
                _fill_bits(bits, pixels, pairs, pair, key)
                _fill_normals(noise[2 * pair], noise[2 * pair + 1], bits[:n])
            _fill(drawn, offset[k], n)
            _add_product(drawn, gain[k], seen, n)
            _add_product(drawn, root[k], noise, n)
            residual += _store(latent, pixels, drawn, seen, unmixing, sums[k], squares[k])
    return sums, squares, residual


@kernel
def _rounded_directions(
    lower: np.ndarray, inverse: np.ndarray, precision: np.ndarray, walls: np.ndarray, at: int
) -> None:
    """The Cholesky factor of `precision` + diag(`walls`) and its inverse, as rows r × R + c.

    Both are for the lanes of pixels from `at` on.
    """
    size = len(precision)
    for r in range(size):
        for c in range(r + 1):
            total = spread(precision[r, c])
            for m in range(c):
                total = total - load(lower, r * size + m, 0) * load(lower, c * size + m, 0)
            if c < r:
                store(lower, r * size + c, 0, total * load(inverse, c * size + c, 0))
            else:
                store(lower, r * size + r, 0, total + load(walls, r, at))
        root, reciprocal = lower[r * size + r], inverse[r * size + r]
        for i in range(DOUBLES):
            root[i] = np.sqrt(max(root[i], 1e-14 * precision[r, r]))
            reciprocal[i] = 1 / root[i]
        for c in range(r):
            total = spread(0.0)
            for m in range(c, r):
                total = total - load(lower, r * size + m, 0) * load(inverse, m * size + c, 0)
            store(inverse, r * size + c, 0, total * load(inverse, r * size + r, 0))


@kernel
def _slice_steps(scratch: np.ndarray, bits: np.ndarray) -> None:
    """Steps along a line, from its slope, curvature and walls in the first four rows of `scratch`.

    Along a line the Gaussian's slice is an interval with known ends, so no tail is too far. Against
    a wall a draw from one slice remembers half of its start. Its mirror image in a second does not.
    """
    for i in range(DOUBLES):
        scratch[1, i] = 1 / max(scratch[1, i], 1e-14)
        scratch[0, i] *= scratch[1, i]
        scratch[4, i] = 0.0
    for turn in range(len(bits)):
        for i in range(DOUBLES):
            scratch[5, i], scratch[6, i] = exponential(bits[turn, i]), uniform(bits[turn, i])
        for i in range(DOUBLES):
            offset = scratch[0, i]
            reach = np.sqrt((offset + scratch[4, i]) ** 2 + 2 * scratch[5, i] * scratch[1, i])
            low, high = max(-reach - offset, scratch[2, i]), min(reach - offset, scratch[3, i])
            drawn = low + (high - low) * scratch[6, i]
            scratch[4, i] = low + high - scratch[4, i] if turn else drawn


@kernel
def _move_lanes(
    drawn: np.ndarray,
    mean: np.ndarray,
    walls: np.ndarray,
    lower: np.ndarray,
    inverse: np.ndarray,
    bits: np.ndarray,
    scratch: np.ndarray,
    at: int,
) -> None:
    """Move the lanes of pixels from `at` on along each row of `inverse` in turn."""
    size = len(drawn)
    for k in range(size):
        slope, curvature, back, ahead = spread(0.0), spread(1.0), spread(1e-150), spread(1e-150)
        for r in range(k, size):
            slope = slope + load(lower, r * size + k, 0) * (load(drawn, r, at) - load(mean, r, at))
        for r in range(k + 1):
            step, value = load(inverse, k * size + r, 0), load(drawn, r, at)
            slope = slope - load(walls, r, at) * step * (value - load(mean, r, at))
            curvature = curvature - load(walls, r, at) * step * step
            nearness = step / value
            back, ahead = larger(back, nearness), larger(ahead, spread(0.0) - nearness)
        store(scratch, 0, 0, slope)
        store(scratch, 1, 0, curvature)
        store(scratch, 2, 0, spread(-1.0) / back)
        store(scratch, 3, 0, spread(1.0) / ahead)
        _slice_steps(scratch, bits[k * SLICES : (k + 1) * SLICES])
        for r in range(k + 1):
            moved = load(drawn, r, at) + load(inverse, k * size + r, 0) * load(scratch, 4, 0)
            store(drawn, r, at, larger(moved, spread(SMALLEST)))


@kernel
def move_non_negative(
    latent: np.ndarray,
    ordered: np.ndarray,
    starts: np.ndarray,
    observed: np.ndarray,
    unmixing: np.ndarray,
    gain: np.ndarray,
    offset: np.ndarray,
    precision: np.ndarray,
    usual: np.ndarray,
    key: np.uint64,
) -> tuple:
    """Move `latent[ordered]` in place, leaving the Gaussian restricted to a >= 0 invariant.

    A wall holds a value that is `usual` (P, R) as firmly as a precision of WALL / usual² would.
    Each pixel moves along directions that are conjugate under the sum of that and its cluster's
    `precision` (K, R, R), so they cross the correlations without running into the walls. Returns
    what `draw_gaussian` does.
    """
    size = latent.shape[1]
    seen, scratch = np.zeros((observed.shape[1], BLOCK + 8)), np.zeros((7, DOUBLES))
    drawn = np.ones((size, BLOCK + 8))
    mean = np.zeros((size, BLOCK + 8))
    walls = np.ones((size, BLOCK + 8))
    lower, inverse = np.zeros((size * size, DOUBLES)), np.zeros((size * size, DOUBLES))
    bits = np.zeros((size * SLICES, DOUBLES), np.uint64)
    sums, squares, residual = np.zeros(offset.shape), np.zeros(offset.shape), 0.0
    for k in range(len(offset)):
        for start in range(starts[k], starts[k + 1], BLOCK):
            pixels = ordered[start : min(start + BLOCK, starts[k + 1])]
            n = len(pixels)
            _gather(seen, observed, pixels)
            _gather(drawn, latent, pixels)
            _gather(walls, usual, pixels)
            for r in range(size):
                row, firmest = walls[r], 1e6 * precision[k, r, r]
                for i in range(n):
                    row[i] = min(WALL / (row[i] * row[i]), firmest)
            _fill(mean, offset[k], n)
            _add_product(mean, gain[k], seen, n)
            for at in range(0, n, DOUBLES):
                for use in range(len(bits)):
                    _fill_bits(bits[use], pixels[at : at + DOUBLES], len(bits), use, key)
                _rounded_directions(lower, inverse, precision[k], walls, at)
                _move_lanes(drawn, mean, walls, lower, inverse, bits, scratch, at)
            residual += _store(latent, pixels, drawn, seen, unmixing, sums[k], squares[k])
    return sums, squares, residual
