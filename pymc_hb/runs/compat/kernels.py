"""Numba kernels for the learners and the stack, which are most of the cost of mapping a pixel."""

import numpy as np

from custom_steps.toolkit import exp_negative, f32, kernel

LANES = 128
u32 = np.uint32


@kernel
def add_tree_votes(
    total: np.ndarray,
    rows: np.ndarray,
    roots: np.ndarray,
    columns: np.ndarray,
    thresholds: np.ndarray,
    children: np.ndarray,
    leaves: np.ndarray,
) -> None:
    """Add to `total` (n, J) the trees' mean vote for each of `rows`. A leaf is its own child.

    `leaves` holds each node's class (nodes, 1), or its shares in 255ths (nodes, J). Many rows
    descend in step, so that their loads wait for memory side by side, and leave as they arrive.
    """
    (moving, nodes, ends), share = np.empty((3, LANES), u32), f32(1 / len(roots))
    for start in range(0, len(rows), LANES):
        block, votes = rows[start : start + LANES], total[start : start + LANES]
        for root in roots:
            count = u32(len(block))
            for i in range(count):
                moving[i], nodes[i] = i, root
            while count:
                kept = u32(0)
                for k in range(count):
                    row, node = moving[k], nodes[k]
                    child = children[node, u32(block[row, columns[node]] > thresholds[node])]
                    moving[kept], nodes[kept], ends[row] = row, child, child
                    kept = u32(kept + u32(child != node))
                count = kept
            if leaves.shape[1] == 1:
                for i in range(len(block)):
                    votes[i, leaves[ends[i], 0]] += share
            else:
                for i in range(len(block)):
                    for j in range(leaves.shape[1]):
                        votes[i, j] += share * f32(1 / 255) * f32(leaves[ends[i], j])


@kernel
def squared_distances(columns: np.ndarray, roots: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """|roots[k] x - offsets[k]|², (K, n), for `columns` (D, n) and upper triangular `roots`."""
    out, line = np.zeros((len(roots), columns.shape[1]), f32), np.empty(columns.shape[1], f32)
    for k in range(len(roots)):
        total = out[k]
        for r in range(len(columns)):
            line[:] = -offsets[k, r]
            for c in range(r, len(columns)):
                column, weight = columns[c], roots[k, r, c]
                for i in range(len(line)):
                    line[i] += weight * column[i]
            for i in range(len(line)):
                total[i] += line[i] * line[i]
    return out


@kernel
def third_smallest(values: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Of each column of `values` (m, n), without its smallest if that is below its floor."""
    first, second, third, fourth = np.full((4, values.shape[1]), np.inf, f32)
    for row in values:
        for i in range(len(row)):
            fourth[i] = min(fourth[i], max(third[i], row[i]))
            third[i] = min(third[i], max(second[i], row[i]))
            second[i] = min(second[i], max(first[i], row[i]))
            first[i] = min(first[i], row[i])
    return np.where(first < floors, fourth, third) if len(values) > 3 else second


@kernel
def mean_softmax(scores: np.ndarray, weights: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """(J, n): softmax(w · `scores` (S, J, n) + `offsets` (J, n)), the mean over `weights`."""
    count, size = offsets.shape
    out, logits, line = np.zeros((count, size), f32), np.empty_like(offsets), np.empty(size, f32)
    for draw in weights:
        line[:] = -np.inf
        for j in range(count):
            own = logits[j]
            for i in range(size):
                own[i] = offsets[j, i]
            for s in range(len(draw)):
                weight, score = draw[s], scores[s, j]
                for i in range(size):
                    own[i] += weight * score[i]
            for i in range(size):
                line[i] = max(line[i], own[i])
        total = np.zeros(size, f32)
        for j in range(count):
            own = logits[j]
            for i in range(size):
                own[i] = exp_negative(own[i] - line[i])
                total[i] += own[i]
        for i in range(size):
            total[i] = f32(1) / (total[i] * f32(len(weights)))
        for j in range(count):
            own, mean = logits[j], out[j]
            for i in range(size):
                mean[i] += own[i] * total[i]
    return out


@kernel
def neighbour_sums(grid: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For `grid` (J, H, W), each pixel's neighbours summed by their edges' `weights` (4, H, W).

    The edges go right, down, down-right and down-left.
    """
    out, (height, width) = np.zeros_like(grid), grid.shape[1:]
    for j in range(len(grid)):
        for y in range(height):
            for d, (down, right) in enumerate(((0, 1), (1, 0), (1, 1), (1, -1))):
                if y + down < height:
                    here = slice(max(-right, 0), width - max(right, 0))
                    there = slice(max(right, 0), width - max(-right, 0))
                    weight = weights[d, y, here]
                    near, far = grid[j, y, here], grid[j, y + down, there]
                    to_near, to_far = out[j, y, here], out[j, y + down, there]
                    for x in range(len(weight)):
                        to_near[x] += weight[x] * far[x]
                    for x in range(len(weight)):
                        to_far[x] += weight[x] * near[x]
    return out
