"""The kernels of a sieve. GDAL's gives a region to its largest neighbour, whatever its pixels are.

Maps are flat here. `classes` holds positions, or -1 for no data. Regions join by pixels' sides.
"""

import numpy as np
from numba import njit

from custom_steps.toolkit import cached

LARGE, VISITING = 254, 255
"""Marks. A smaller one is the last round in which the pixel's region was found large enough."""


@njit(inline="always")
def _neighbour(pixel: int, side: int, width: int, size: int) -> int:
    if side < 2:
        other = pixel + (2 * side - 1) * width
        return other if 0 <= other < size else -1
    return pixel + 2 * side - 5 if 0 <= pixel % width + 2 * side - 5 < width else -1


@njit
def _small_region(
    classes: np.ndarray,
    sizes: np.ndarray,
    marks: np.ndarray,
    queue: np.ndarray,
    start: int,
    limit: float,
    level: int,
) -> int:
    """Put the region of `start` into `queue` and count it, if its area is below `limit`.

    Otherwise return 0, and mark what was seen of it with `level`. `sizes` are by row.
    """
    width = len(classes) // len(sizes)
    queue[0], marks[start] = start, VISITING
    done, count, area = 0, 1, sizes[start // width]
    while done < count and area < limit:
        for side in range(4):
            other = _neighbour(queue[done], side, width, len(classes))
            if other < 0 or classes[other] != classes[start] or marks[other] == VISITING:
                continue
            if marks[other] >= level:
                area = limit
                break
            queue[count], marks[other] = other, VISITING
            count, area = count + 1, area + sizes[other // width]
        done += 1
    for i in range(count):
        marks[queue[i]] = level if area >= limit else 0
    return 0 if area >= limit else count


@njit
def _queue(classes: np.ndarray, sizes: np.ndarray, limit: float) -> np.ndarray:
    return np.empty(int(min(limit / sizes.min(), len(classes))) + 8, np.int64)


@cached
@njit
def mark_large(classes: np.ndarray, sizes: np.ndarray, limit: float) -> np.ndarray:
    """LARGE for no data and for regions of at least `limit`, and 1 for the others."""
    marks, queue = np.zeros(len(classes), np.uint8), _queue(classes, sizes, limit)
    for pixel in range(len(classes)):
        if classes[pixel] < 0:
            marks[pixel] = LARGE
        elif not marks[pixel]:
            for i in range(_small_region(classes, sizes, marks, queue, pixel, limit, LARGE)):
                marks[queue[i]] = 1
    return marks


@cached
@njit
def absorb(
    classes: np.ndarray,
    sizes: np.ndarray,
    limit: float,
    marks: np.ndarray,
    slots: np.ndarray,
    votes: np.ndarray,
) -> int:
    """Give each small region the neighbouring class with most `votes[slots[pixel]]` in it.

    The limit doubles from round to round, so the smallest go first. The longer border breaks a
    tie. Returns the number of regions that stay small, having no neighbour.
    """
    width, queue = len(classes) // len(sizes), _queue(classes, sizes, limit)
    borders, scores = np.zeros(votes.shape[1]), np.zeros(votes.shape[1])
    islands, level, reached = 0, 1, 0.75 * sizes.min()
    while reached < limit or level == 1:
        level, reached = level + 1, min(2 * reached, limit)
        for pixel in range(len(classes)):
            while marks[pixel] < level:
                count = _small_region(classes, sizes, marks, queue, pixel, reached, level)
                if not count:
                    break
                borders[:], scores[:] = 0, 0
                for member in queue[:count]:
                    for j in range(len(scores)):
                        scores[j] += votes[slots[member], j]
                    for side in range(4):
                        other = _neighbour(member, side, width, len(classes))
                        if other >= 0 and classes[other] >= 0 and classes[other] != classes[pixel]:
                            borders[classes[other]] += 1
                best, most = -1, -1.0
                for j in range(len(scores)):
                    if borders[j] and scores[j] + borders[j] / (4 * count + 1) > most:
                        best, most = j, scores[j] + borders[j] / (4 * count + 1)
                for member in queue[:count]:
                    if best < 0:
                        marks[member] = LARGE
                    else:
                        classes[member] = best
                islands += best < 0
    return islands
