"""Each pixel's latent vector a (R,), given its cluster and an observation t ≈ a @ mixing (M,).

Under cluster k the conditional is Gaussian, with mean `gain[k] @ t + offset[k]`. Pixels come
sorted by cluster (`sort_by_label`), so that a block shares its matrices and vectorises.
"""

import numpy as np

from custom_steps.kernels.lanes import DOUBLES, load, spread, store
from custom_steps.kernels.vector_math import (
    exponential,
    inline,
    kernel,
    normal_pair,
    random_bits,
    uniform,
)

BLOCK = 4 * DOUBLES
SMALLEST = 1e-300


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
def _slice_along(
    drawn: np.ndarray,
    mean: np.ndarray,
    direction: np.ndarray,
    dual: np.ndarray,
    bits: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """One slice-sampling move of each column along `direction`, staying non-negative.

    Along a line the Gaussian's slice is an interval with known ends, so no tail is too far.
    """
    n = len(bits)
    position, low, high = scratch[0], scratch[1], scratch[2]
    position[:n] = 0.0
    for r in range(len(dual)):
        row, centre, weight = drawn[r], mean[r], dual[r]
        for i in range(n):
            position[i] += weight * (row[i] - centre[i])
    for i in range(n):
        reach = np.sqrt(position[i] * position[i] + 2.0 * exponential(bits[i]))
        low[i], high[i] = -reach - position[i], reach - position[i]
    for r in range(len(direction)):
        row, to_wall = drawn[r], -1.0 / direction[r]
        if direction[r] > 0:
            for i in range(n):
                low[i] = max(low[i], row[i] * to_wall)
        elif direction[r] < 0:
            for i in range(n):
                high[i] = min(high[i], row[i] * to_wall)
    for i in range(n):
        position[i] = low[i] + (high[i] - low[i]) * uniform(bits[i])
    for r in range(len(direction)):
        row, step = drawn[r], direction[r]
        if step != 0:
            for i in range(n):
                row[i] = max(row[i] + step * position[i], SMALLEST)


@kernel
def move_non_negative(
    latent: np.ndarray,
    ordered: np.ndarray,
    starts: np.ndarray,
    observed: np.ndarray,
    unmixing: np.ndarray,
    gain: np.ndarray,
    offset: np.ndarray,
    directions: np.ndarray,
    duals: np.ndarray,
    key: np.uint64,
) -> tuple:
    """Move `latent[ordered]` in place, leaving the Gaussian restricted to a >= 0 invariant.

    `directions` (K, N, R) have unit length under the cluster's precision, and `duals` are
    their products with it. Returns what `draw_gaussian` does.
    """
    size, moves = latent.shape[1], directions.shape[1]
    seen, scratch = np.zeros((observed.shape[1], BLOCK + 8)), np.zeros((3, BLOCK + 8))
    drawn, mean = np.zeros((size, BLOCK + 8)), np.zeros((size, BLOCK + 8))
    bits = np.empty(BLOCK, np.uint64)
    sums, squares, residual = np.zeros(offset.shape), np.zeros(offset.shape), 0.0
    for k in range(len(offset)):
        for start in range(starts[k], starts[k + 1], BLOCK):
            pixels = ordered[start : min(start + BLOCK, starts[k + 1])]
            n = len(pixels)
            _gather(seen, observed, pixels)
            _gather(drawn, latent, pixels)
            _fill(mean, offset[k], n)
            _add_product(mean, gain[k], seen, n)
            for move in range(moves):
                _fill_bits(bits, pixels, moves, move, key)
                _slice_along(drawn, mean, directions[k, move], duals[k, move], bits[:n], scratch)
            residual += _store(latent, pixels, drawn, seen, unmixing, sums[k], squares[k])
    return sums, squares, residual
