"""From the learners' scores and the model's draws to class probabilities, without sampling."""

from dataclasses import dataclass

import numpy as np

from custom_steps.toolkit import map_chunks
from pymc_hb.runs.compat.kernels import mean_softmax, neighbour_sums
from pymc_hb.scene.features import blurred

WEAK_PULL, STRONG_TURNS = 1.0, 12
"""A field whose edges together pull a pixel by less than that settles in one turn."""
RARE = np.float32(0.02)
"""A class that a district lacks is as likely there as one with this share."""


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
    falls = np.minimum(edges.T / np.float32(2 * contrast), 20)
    pulls[:, valid] = np.exp(-falls) * (np.inf > edges.T)
    return pulls


@dataclass(frozen=True)
class Field:
    """The Potts field of the classes, in its mean-field approximation. Rows are (J, P)."""

    valid: np.ndarray
    pulls: np.ndarray
    """(4, H, W): see `edge_pulls`."""
    beta: float
    neighbours: int

    def _around(self, rows: np.ndarray, sides: float, corners: float) -> np.ndarray:
        """The sum of each pixel's neighbours, by the edges' pulls times these weights."""
        valid, is_whole = self.valid, self.valid.all()
        grid = rows if is_whole else np.zeros((len(rows), valid.size), np.float32)
        if not is_whole:
            grid[:, valid.ravel()] = rows
        weights = self.pulls * np.array([sides, sides, corners, corners], "f4")[:, None, None]
        sums = neighbour_sums(grid.reshape(-1, *valid.shape), weights)
        return sums.reshape(len(rows), -1) if is_whole else sums[:, valid]

    def probabilities(
        self, scores: np.ndarray, weights: np.ndarray, offsets: np.ndarray, threads: int = 1
    ) -> np.ndarray:
        """(J, P), for `scores` (S, P, J), averaged over `weights` (D, S)."""

        def beliefs(weights: np.ndarray, pull: np.ndarray) -> np.ndarray:
            rows = np.empty_like(pull)

            def fill(chunk: slice) -> None:
                some = np.ascontiguousarray(scores[:, chunk].transpose(0, 2, 1))
                rows[:, chunk] = mean_softmax(some, weights, pull[:, chunk] + offsets[:, None])

            map_chunks(fill, rows.shape[1], threads, 1024)
            return rows

        beta, mean = self.beta, weights.mean(0, keepdims=True)
        pull = np.zeros(scores.shape[:0:-1], np.float32)
        turns = 0 if not beta else 1 if beta * self.neighbours <= WEAK_PULL else STRONG_TURNS
        for turn in range(turns):
            found = self._around(beliefs(mean, pull), beta, beta * (self.neighbours > 4))
            pull = (pull + found) / 2 if turn else found
        return beliefs(weights, pull)

    def softened(self, rows: np.ndarray, blur: float, reach: float, power: float) -> np.ndarray:
        """(P, J). A pixel takes a share `blur` of its neighbours, whose light it partly has.

        It then leans to the classes that are common within about `reach` pixels.
        """
        rows = rows + self._around(rows, blur, blur / 4)
        found = np.ascontiguousarray((rows / rows.sum(0)).T)
        if power * blur:
            common = blurred(found, self.valid, reach, int(2 * reach)) + RARE
            found *= common ** np.float32(power * blur)
        return found / (found @ np.ones((len(rows), 1), np.float32))
