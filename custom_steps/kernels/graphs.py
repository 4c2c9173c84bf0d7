"""Kernels for fields on any graph. `starts`, `ends` and `weights` are those of an `Adjacency`.

The cluster move of Swendsen and Wang (1987) mixes where single-site updates freeze.
"""

import numpy as np

from custom_steps.kernels.vector_math import exponential, f32, inline, kernel, random_bits, u64


@kernel
def greedy_colours(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """For each site in turn, the lowest colour that none of its neighbours has."""
    size = len(starts) - 1
    colours, taken_near = np.zeros(size, np.int32), np.full(size + 1, -1, np.int32)
    for site in range(size):
        for other in ends[starts[site] : starts[site + 1]]:
            if other < site:
                taken_near[colours[other]] = site
        while taken_near[colours[site]] == site:
            colours[site] += 1
    return colours


@kernel
def add_neighbours(
    logits: np.ndarray,
    pixels: np.ndarray,
    labels: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    weights: np.ndarray,
    beta: float,
) -> None:
    """Add beta times the weight of each edge to the label at its other end."""
    # Listing the edges first lets the loads of the later loop wait for memory side by side.
    first, count = np.empty(len(pixels), u64), np.empty(len(pixels), u64)
    for i in range(len(pixels)):
        first[i] = starts[np.uint32(pixels[i])]
        count[i] = u64(starts[np.uint32(pixels[i] + 1)]) - first[i]
    total = np.int64(count.sum())
    edges, owners, at = np.empty(total + 8, u64), np.empty(total + 8, np.uint32), u64(0)
    for i in range(len(pixels)):
        # Eight at once, whatever the degree: a loop of uneven length is mispredicted each time.
        for n in range(8):
            edges[at + u64(n)], owners[at + u64(n)] = first[i] + u64(n), i
        for n in range(8, np.int64(count[i])):
            edges[at + u64(n)], owners[at + u64(n)] = first[i] + u64(n), i
        at += count[i]
    seen, pull = np.empty(total, np.uint32), np.empty(total, f32)
    for e in range(total):
        seen[e], pull[e] = ends[edges[e]], weights[edges[e]]
    for e in range(total):
        seen[e] = labels[seen[e]]
    for e in range(total):
        logits[seen[e], owners[e]] += f32(beta) * pull[e]


@kernel
def agreement(
    labels: np.ndarray, first: np.ndarray, second: np.ndarray, weights: np.ndarray
) -> float:
    """Total weight of the edges, each listed once, whose ends agree."""
    total = 0.0
    for edge in range(len(weights)):
        total += weights[edge] * (labels[np.uint32(first[edge])] == labels[np.uint32(second[edge])])
    return total


@inline
def _root(parent: np.ndarray, site: int) -> int:
    while parent[site] != site:
        parent[site] = parent[parent[site]]
        site = parent[site]
    return site


@kernel
def bonded_groups(
    labels: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    weights: np.ndarray,
    beta: float,
    key: np.uint64,
) -> tuple:
    """Bond equal neighbours with probability 1 - exp(-beta × weight).

    Returns each site's connected group, (P,), and the number of groups.
    """
    parent = np.arange(len(labels))
    for site in range(len(labels)):
        for edge in range(starts[site], starts[site + 1]):
            other = ends[edge]
            if other <= site or labels[other] != labels[site]:
                continue
            if exponential(random_bits(key, edge)) < beta * weights[edge]:
                first, second = _root(parent, site), _root(parent, np.int64(other))
                parent[max(first, second)] = min(first, second)
    groups = np.empty(len(labels), np.int32)
    count = 0
    for site in range(len(labels)):
        if parent[site] == site:
            groups[site] = count
            count += 1
        else:
            groups[site] = groups[parent[site]]
    return groups, count


@kernel
def sum_by_group(rows: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """Sums (count, K) of `rows` (P, K), or of P copies of (1, K), within each group."""
    sums = np.zeros((count, rows.shape[1]))
    for site in range(len(groups)):
        row = site if rows.shape[0] > 1 else 0
        for k in range(rows.shape[1]):
            sums[groups[site], k] += rows[row, k]
    return sums
