"""From the learners' scores and the model's draws to class probabilities, without sampling."""

import numpy as np

from custom_steps.kernels.chunks import map_chunks
from pymc_hb.classify.kernels import mean_softmax, neighbour_sums

WEAK_PULL, STRONG_TURNS = 1.0, 12
"""A field whose edges together pull a pixel by less than that settles in one turn."""


def sigma_points(draws: np.ndarray) -> np.ndarray:
    """2 S weights (2 S, S) with the mean and the covariance of the roots of `draws` (n, S).

    A mean over these has less error than one over as many draws.
    """
    roots = np.sqrt(draws)
    spreads, axes = np.linalg.eigh(np.atleast_2d(np.cov(roots.T, bias=True)))
    steps = (axes * np.sqrt(len(spreads) * spreads.clip(0))).T
    return np.square(roots.mean(0) + np.vstack([steps, -steps])).astype(np.float32)


def edge_pulls(edges: np.ndarray, valid: np.ndarray, contrast: float) -> np.ndarray:
    """(4, H, W), from the relative contrasts `edges` (P, 4). They are 0.6 at that `contrast`."""
    pulls = np.zeros((4, *valid.shape), np.float32)
    pulls[:, valid] = np.exp(-np.minimum(edges.T / np.float32(2 * contrast), 20)) * (
        np.inf > edges.T
    )
    return pulls


def class_probabilities(
    scores: np.ndarray,
    weights: np.ndarray,
    offsets: np.ndarray,
    valid: np.ndarray,
    pulls: np.ndarray,
    beta: float,
    neighbours: int,
    blur: float,
    threads: int = 1,
) -> np.ndarray:
    """(P, J), for `scores` (S, P, J), averaged over `weights` (D, S).

    The Potts field is taken in its mean-field approximation. A pixel then takes a share `blur` of
    each neighbour's probabilities, since part of its light comes from there.
    """
    count, is_whole = scores.shape[2], valid.all()

    def beliefs(weights: np.ndarray, pull: np.ndarray | None) -> np.ndarray:
        rows = np.empty((count, scores.shape[1]), np.float32)

        def fill(chunk: slice) -> None:
            extra = np.zeros_like(rows[:, chunk]) if pull is None else beta * pull[:, chunk]
            some = np.ascontiguousarray(scores[:, chunk].transpose(0, 2, 1))
            rows[:, chunk] = mean_softmax(some, weights, (extra + offsets[:, None]).astype("f4"))

        map_chunks(fill, rows.shape[1], threads, 1024)
        return rows

    def around(rows: np.ndarray, by_direction: list[float]) -> np.ndarray:
        grid = (
            rows.reshape(count, *valid.shape) if is_whole else np.zeros((count, *valid.shape), "f4")
        )
        if not is_whole:
            grid[:, valid] = rows
        sums = neighbour_sums(grid, pulls * np.array(by_direction, "f4")[:, None, None])
        return sums.reshape(count, -1) if is_whole else sums[:, valid]

    mean, pull, directions = weights.mean(0, keepdims=True), None, [1.0, 1.0] + [neighbours > 4] * 2
    for _ in range(0 if not beta else 1 if beta * neighbours <= WEAK_PULL else STRONG_TURNS):
        found = around(beliefs(mean, pull), directions)
        pull = found if pull is None else (pull + found) / 2
    rows = beliefs(weights, pull)
    rows += around(rows, [blur, blur, blur / 4, blur / 4])
    return np.ascontiguousarray((rows / rows.sum(0)).T)
