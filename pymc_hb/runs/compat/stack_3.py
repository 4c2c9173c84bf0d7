"""The stack of a run of format 3, and the class maps that it makes of another image."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, softmax

from custom_steps.toolkit import map_chunks
from pymc_hb.classify.evidence import OWN_CLASSIFIER, OWN_MAPS
from pymc_hb.classify.predictor import whole_areas
from pymc_hb.classify.views import rows_of
from pymc_hb.runs.compat.field_3 import Field, edge_pulls, sigma_points
from pymc_hb.runs.compat.kernels import third_smallest
from pymc_hb.runs.compat.layers_3 import LayerRule, Layers, scaled, side_by_side
from pymc_hb.runs.compat.members_3 import OwnCopies, Trees
from pymc_hb.saved import Saved
from pymc_hb.scene.scene import Scene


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


SEEN = ("broad", "whitened", "shape", "broad_2", "roughness")
AROUND_WEIGHT, AREA_DRAWS, AREA_PIXELS = 0.7, 20, 500


@dataclass(frozen=True)
class OldMapLearner(Saved):
    """Trees that learnt from an old map. A meaning is a set of classes."""

    trees: Trees
    meanings: np.ndarray
    """(G, J): how readily each of the legend's meanings is each class."""
    offsets: np.ndarray
    sharpening: float
    floor: float

    def __call__(self, layers: Layers, beliefs: np.ndarray | None) -> np.ndarray:
        """Scores (n, J). The labels' learners' `beliefs` (n, J) choose within a meaning."""
        rows = side_by_side(layers, SEEN)
        self.trees.add_to(seen := np.zeros((len(rows), self.trees.leaves.shape[1]), "f4"), rows)
        seen = seen[:, : len(self.offsets)]
        chances = softmax(self.sharpening * np.log(seen + self.floor) + self.offsets, 1)
        split = np.ones_like(self.meanings[:1]) if beliefs is None else beliefs + np.float32(1e-3)
        return np.log(split * (chances / (split @ self.meanings.T) @ self.meanings) + 1e-6)


@dataclass(frozen=True)
class Stack(Saved):
    rule: LayerRule
    ensemble: Ensemble | None
    old_trees: OldMapLearner | None
    old_share: float
    """The old map's part, from 0 to 1, in the prior of the weights."""
    novelty: Novelty
    edge_contrast: float
    edge_blur: float
    district: tuple[float, float] = (0.0, 0.0)
    """The radius and the power of a local prior on the classes."""
    belief: float = 1.0
    """A factor on the prior of the weights, as far as the labels have a part in it."""

    @property
    def learners(self) -> dict[str, Any]:
        return self.ensemble.learners if self.ensemble else {}

    def with_learners(self, learners: dict[str, Any]) -> "Stack":
        assert self.ensemble
        return replace(self, ensemble=replace(self.ensemble, learners=learners))

    @property
    def _label_weights(self) -> np.ndarray:
        priors = self.ensemble.priors.values() if self.ensemble else ()
        return np.array([mean for mean, _ in priors], "f4")

    @property
    def usual_weights(self) -> np.ndarray:
        """(S,): their prior means."""
        share = self.old_share
        old = [share, share * AROUND_WEIGHT] if self.old_trees else []
        means = np.r_[(1 - share) * self._label_weights, old]
        return ((share + (1 - share) * self.belief) * means).astype("f4")

    def scores(self, layers: Layers, threads: int) -> np.ndarray:
        """(S, P, J). Another image has no old map, so the codes around a pixel say nothing."""

        def score(chunk: slice) -> np.ndarray:
            some = rows_of(layers, chunk)
            parts = [self.ensemble(some)] if self.ensemble else []
            if self.old_trees:
                odds = np.tensordot(self._label_weights, parts[0], 1) if parts else None
                seen = self.old_trees(some, None if odds is None else softmax(odds, 1))
                parts.append(np.stack([seen, 0 * seen]))
            return np.concatenate(parts, dtype=np.float32)

        return in_chunks(score, len(layers["broad"]), threads)

    def novelty_of(self, layers: Layers, scores: np.ndarray, threads: int) -> np.ndarray:
        def of_chunk(chunk: slice) -> np.ndarray:
            logits = np.tensordot(self.usual_weights, scores[:, chunk], 1).T.copy()
            return self.novelty(rows_of(layers, chunk), softmax(logits, 0).max(0))[None]

        return in_chunks(of_chunk, scores.shape[1], threads)[0]

    def evidence(self, scene: Scene, threads: int) -> tuple[np.ndarray, np.ndarray]:
        """The scores (S, P, J) and the novelty (P,), for a field that is sampled."""
        scores = self.scores(layers := self.rule(scene), threads)
        return scores, self.novelty_of(layers, scores, threads)


@dataclass(frozen=True)
class StackMapper:
    """A stack of format 2 or 3 with its run's draws, in the place of a `ClassPredictor`."""

    stack: Any
    weights: np.ndarray
    """(draws, S)."""
    offsets: np.ndarray
    """(J,): the logarithms of the classes' prior weights."""
    beta: float
    neighbours: int

    @property
    def own_classifier(self) -> OwnCopies | None:
        return self.stack.learners.get(OWN_CLASSIFIER)

    @property
    def takes_map(self) -> bool:
        return OWN_MAPS[0] in self.stack.learners

    def with_classifier(self, own: OwnCopies) -> "StackMapper":
        learners = self.stack.learners | {OWN_CLASSIFIER: own}
        return replace(self, stack=self.stack.with_learners(learners))

    def rows(
        self, scene: Scene, wants: Callable[..., bool], counted: np.ndarray, threads: int
    ) -> dict[str, np.ndarray]:
        stack, layers = self.stack, self.stack.rule(scene)
        scores = stack.scores(layers, threads)
        pulls = edge_pulls(layers["edges"], scene.valid, stack.edge_contrast)
        field = Field(scene.valid, pulls, self.beta, self.neighbours)
        found = field.probabilities(scores, sigma_points(self.weights), self.offsets, threads)
        found = field.softened(found, stack.edge_blur, *stack.district)
        rows = {"class_probabilities": found, "class_areas": self._areas(scores, found, counted)}
        if wants("novelty"):
            rows["novelty"] = stack.novelty_of(layers, scores, threads)
        return rows

    def _areas(self, scores: np.ndarray, found: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """(D, J): the map's totals, varied as a sample of its pixels varies with the weights."""
        size, rng = int(counted.sum()), np.random.default_rng(0)
        chosen = np.sort(rng.choice(size, min(size, AREA_PIXELS), replace=False))
        some = np.flatnonzero(counted)[chosen]
        turns = self.weights[np.linspace(0, len(self.weights) - 1, AREA_DRAWS).astype(int)]
        shares = softmax(np.tensordot(turns, scores[:, some], 1) + self.offsets, 2).mean(1)
        totals = np.add.reduce(found, 0, float, where=counted[:, None])
        return whole_areas(totals + totals.sum() * (shares - shares.mean(0)))

    def evidence(self, scene: Scene, threads: int) -> tuple[Callable, dict[str, np.ndarray]]:
        scores, novelty = self.stack.evidence(scene, threads)

        def unary(draw: Mapping[str, np.ndarray]) -> np.ndarray:
            return self.offsets + np.tensordot(draw["evidence_weights"].astype("f4"), scores, 1)

        return unary, {"novelty": novelty}
