"""Gibbs updates of labels. Terms are added to `logits` (K, n), one column for each of n pixels.

`pixels` (n,) indexes the lattice's sites. `neighbours` (P, N) holds -1 where there is none.
"""

import numpy as np

from custom_steps.kernels.vector_math import (
    IMPOSSIBLE,
    exp_negative,
    f32,
    kernel,
    log_positive,
    random_bits,
    uniform,
)

SHORTEST_RUN = 32
"""Where a label's runs are shorter on average, a look-up for each pixel beats a loop for each."""


@kernel
def sort_by_label(pixels: np.ndarray, labels: np.ndarray, n_labels: int) -> tuple:
    """`pixels` ordered by label, and where each label's run starts, (n_labels + 1,)."""
    starts = np.zeros(n_labels + 1, np.int32)
    for pixel in pixels:
        starts[labels[np.uint32(pixel)] + 1] += 1
    for k in range(n_labels):
        starts[k + 1] += starts[k]
    free = starts.copy()
    ordered = np.empty_like(pixels)
    for pixel in pixels:
        label = np.uint32(labels[np.uint32(pixel)])
        ordered[np.uint32(free[label])] = pixel
        free[label] += 1
    return ordered, starts


@kernel
def relative_rows(rows: np.ndarray) -> np.ndarray:
    """Rows (P, K) less their highest value, in float32 and never below `IMPOSSIBLE`."""
    out = np.empty(rows.shape, np.float32)
    for i in range(len(rows)):
        highest = rows[i, 0]
        for k in range(1, rows.shape[1]):
            highest = max(highest, rows[i, k])
        for k in range(rows.shape[1]):
            gap = rows[i, k] - highest
            out[i, k] = gap if gap > IMPOSSIBLE else IMPOSSIBLE
    return out


@kernel
def add_rows(logits: np.ndarray, pixels: np.ndarray, rows: np.ndarray) -> None:
    """Add each pixel's own row of `rows` (P, K), or the only row of (1, K)."""
    for k in range(logits.shape[0]):
        out = logits[k]
        if rows.shape[0] == 1:
            value = rows[0, k]
            for i in range(len(out)):
                out[i] += value
        else:
            for i in range(len(out)):
                out[i] += rows[np.uint32(pixels[i]), k]


@kernel
def add_table(logits: np.ndarray, pixels: np.ndarray, other: np.ndarray, table: np.ndarray) -> None:
    """Add `table[other[pixel]]`, for a table (J, K). Fast when pixels are sorted by `other`."""
    rows, changes = np.empty(len(pixels), np.uint32), 0
    for i in range(len(pixels)):
        rows[i] = other[np.uint32(pixels[i])]
    for i in range(len(pixels) - 1):
        changes += rows[i] != rows[i + 1]
    if changes * SHORTEST_RUN > len(pixels):
        for k in range(logits.shape[0]):
            out, column = logits[k], table[:, k].copy()
            for i in range(len(out)):
                out[i] += column[rows[i]]
        return
    start = 0
    while start < len(pixels):
        j, stop = rows[start], start + 1
        while stop < len(pixels) and rows[np.uint32(stop)] == j:
            stop += 1
        for k in range(logits.shape[0]):
            out, value = logits[k, start:stop], table[j, k]
            for i in range(len(out)):
                out[i] += value
        start = stop


@kernel
def add_to_given(
    logits: np.ndarray, pixels: np.ndarray, given: np.ndarray, gain: np.ndarray
) -> None:
    """Favour each pixel's `given` (P,) label by its `gain` (P,).

    The others are lowered instead, so that a certain label does not swamp float32.
    """
    for i in range(len(pixels)):
        if gain[pixels[i]] != 0:
            for k in range(logits.shape[0]):
                if k != given[pixels[i]]:
                    logits[k, i] -= gain[pixels[i]]


@kernel
def add_neighbours(
    logits: np.ndarray,
    pixels: np.ndarray,
    labels: np.ndarray,
    neighbours: np.ndarray,
    weights: np.ndarray,
    beta: float,
) -> None:
    """Add beta times the weight of each edge to the label at its other end."""
    # In short runs of sites, whose edges stay in the nearest cache from one pass to the next.
    for start in range(0, len(pixels), 32):
        for edge in range(neighbours.shape[1]):
            for i in range(np.uint32(start), np.uint32(min(start + 32, len(pixels)))):
                pixel = np.uint32(pixels[i])
                # A missing neighbour has the weight 0, so any site can stand in for it.
                other = np.uint32(max(neighbours[pixel, edge], 0))
                logits[np.uint32(labels[other]), i] += f32(beta) * weights[pixel, edge]


@kernel
def subtract_local_normaliser(
    logits: np.ndarray,
    pixels: np.ndarray,
    child: np.ndarray,
    table: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    weights: np.ndarray,
    beta: float,
) -> None:
    """Subtract log Σ_k table[j, k] exp(beta × weight of the pixel's edges to child label k).

    The rows of `table` (J, K) sum to one, so only the neighbours' labels need a term.
    """
    pull = np.zeros(table.shape[1])
    total = np.empty(table.shape[0])
    for i in range(len(pixels)):
        first = starts[pixels[i]]
        around = ends[first : starts[pixels[i] + 1]]
        for edge in range(len(around)):
            if around[edge] >= 0:
                pull[child[around[edge]]] += beta * weights[first + edge]
        total[:] = 1.0
        for other in around:
            if other >= 0 and pull[child[other]] != 0:
                k = child[other]
                excess = np.exp(min(pull[k], 80.0)) - 1
                pull[k] = 0
                for j in range(len(total)):
                    total[j] += table[j, k] * excess
        for j in range(len(total)):
            logits[j, i] -= log_positive(f32(total[j]))


@kernel
def exponentiate(logits: np.ndarray) -> None:
    """Turn logits into weights in place, with the largest of each column 1."""
    highest = logits[0].copy()
    for k in range(1, logits.shape[0]):
        row = logits[k]
        for i in range(len(row)):
            highest[i] = row[i] if row[i] > highest[i] else highest[i]
    for k in range(logits.shape[0]):
        row = logits[k]
        for i in range(len(row)):
            row[i] = exp_negative(row[i] - highest[i])


@kernel
def add_log(logits: np.ndarray, weights: np.ndarray, power: float) -> None:
    """Add `power` times the log of `weights` (K, n)."""
    for k in range(logits.shape[0]):
        out, row = logits[k], weights[k]
        for i in range(len(out)):
            out[i] += f32(power) * log_positive(max(row[i], f32(-1 / IMPOSSIBLE)))


@kernel
def store_probabilities(weights: np.ndarray, pixels: np.ndarray, out: np.ndarray) -> None:
    """Write each column of `weights` (K, n), normalised, to its row of `out` (P, K)."""
    for i in range(len(pixels)):
        row, total = out[np.uint32(pixels[i])], f32(0)
        for k in range(len(row)):
            row[k] = weights[k, i]
            total += row[k]
        for k in range(len(row)):
            row[k] /= total


@kernel
def draw(weights: np.ndarray, pixels: np.ndarray, key: np.uint64, labels: np.ndarray) -> None:
    """Draw `labels[pixels]` in proportion to the columns of `weights`, which are overwritten."""
    n_labels, n = weights.shape
    for k in range(1, n_labels):
        row, previous = weights[k], weights[k - 1]
        for i in range(n):
            row[i] += previous[i]
    target = weights[n_labels - 1].copy()
    for i in range(n):
        target[i] *= uniform(random_bits(key, pixels[i]))
    chosen = np.zeros(n, np.float32)
    for k in range(n_labels - 1):
        row = weights[k]
        for i in range(n):
            chosen[i] += f32(1) if row[i] < target[i] else f32(0)
    for i in range(n):
        labels[np.uint32(pixels[i])] = np.int32(chosen[i])


@kernel
def count_pairs(first: np.ndarray, second: np.ndarray, n_first: int, n_second: int) -> np.ndarray:
    """How many pixels have each pair of labels, (n_first, n_second)."""
    # Neighbours tend to share a cell: separate copies keep the increments from waiting in line.
    counts = np.zeros((4, n_first, n_second), np.int64)
    for i in range(len(first)):
        counts[i & 3, np.uint32(first[i]), np.uint32(second[i])] += 1
    return counts[0] + counts[1] + counts[2] + counts[3]


@kernel
def sum_chosen(rows: np.ndarray, labels: np.ndarray) -> float:
    """Σ_p rows[p, labels[p]], for `rows` (P, K)."""
    total = 0.0
    for i in range(len(labels)):
        total += rows[i, np.uint32(labels[i])]
    return total


@kernel
def sum_log_shares(logits: np.ndarray, labels: np.ndarray) -> float:
    """Σ_i log softmax(logits[:, i])[labels[i]]. `logits` (K, n) are overwritten."""
    highest, total = logits[0].copy(), 0.0
    for k in range(1, len(logits)):
        row = logits[k]
        for i in range(len(row)):
            highest[i] = max(highest[i], row[i])
    for i in range(len(labels)):
        total += logits[np.uint32(labels[i]), i] - highest[i]
    exponentiate(logits)
    sums = logits[0]
    for k in range(1, len(logits)):
        sums += logits[k]
    for i in range(len(sums)):
        sums[i] = log_positive(sums[i])
    for i in range(len(sums)):
        total -= sums[i]
    return total


@kernel
def agreement(labels: np.ndarray, offsets: np.ndarray, weights: np.ndarray) -> float:
    """Total weight of the edges whose ends agree.

    `labels` is the whole grid, flattened. `weights[d, p]` joins p to p + `offsets[d]`.
    """
    total = 0.0
    for d in range(len(offsets)):
        ahead, weight = labels[offsets[d] :], weights[d]
        for i in range(len(ahead)):
            total += weight[i] * (labels[i] == ahead[i])
    return total
