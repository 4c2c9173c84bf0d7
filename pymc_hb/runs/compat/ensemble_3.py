"""The learners that are trained on the labels."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from custom_steps.toolkit import map_chunks
from pymc_hb.runs.compat.kernels import third_smallest
from pymc_hb.runs.compat.layers_3 import Layers, scaled, side_by_side
from pymc_hb.saved import Saved


@dataclass(frozen=True)
class Likeness(Saved):
    """How far a pixel is from some labelled ones."""

    layers: tuple[str, ...]
    centre: np.ndarray
    gain: np.ndarray
    known: np.ndarray
    """(m, D), standardised."""

    def __call__(self, layers: Layers) -> np.ndarray:
        """(n,): the distance to the third nearest. A pixel that is among them does not count."""
        rows = scaled(side_by_side(layers, self.layers), self.centre, self.gain)
        known = np.column_stack([-2 * self.known, np.vecdot(self.known, self.known)])
        squares = known @ np.column_stack([rows, np.ones(len(rows), "f4")]).T
        lengths = np.vecdot(rows, rows)
        found = third_smallest(squares, np.float32(1e-5) * (1 + lengths) - lengths) + lengths
        return np.sqrt(np.maximum(found, 1e-6))


@dataclass(frozen=True)
class Ensemble(Saved):
    learners: dict[str, Any]
    """Each is a function from layers to scores (n, J)."""
    priors: dict[str, tuple[float, float]]
    """For each learner, the mean and the shape of its weight's gamma prior."""

    def __call__(self, layers: Layers) -> np.ndarray:
        """Scores (S, n, J)."""
        return np.stack([learner(layers) for learner in self.learners.values()])


def in_chunks(score: Callable[[slice], np.ndarray], size: int, threads: int) -> np.ndarray:
    """Scores (S, size, J), from a function that gives those of some rows."""
    first = score(slice(0, 1))
    scores = np.empty((len(first), size, *first.shape[2:]), first.dtype)

    def fill(chunk: slice) -> None:
        scores[:, chunk] = score(chunk)

    map_chunks(fill, size, threads, length=2048)
    return scores


DOUBT_POWER = 0.25


@dataclass(frozen=True)
class Novelty(Saved):
    views: tuple[Likeness, ...]
    middle: float = 0.0
    spread: float = 1.0

    def unlikeness(self, layers: Layers, sureness: np.ndarray) -> np.ndarray:
        distances = np.mean([np.log(view(layers)) for view in self.views], 0)
        return distances + DOUBT_POWER / 2 * np.log(1.05 - sureness)

    def __call__(self, layers: Layers, sureness: np.ndarray) -> np.ndarray:
        """(n,), from 0 to 1. Far out it rises slowly, so that it still ranks the pixels."""
        z = (self.unlikeness(layers, sureness) - self.middle) / self.spread
        return ndtr(np.where(z > 2, 2 + np.log(np.maximum(z, 2) - 1) / 2, z)).astype(np.float32)
