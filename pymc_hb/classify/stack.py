"""Every learner of a fit, and what each says of a scene's pixels."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit, log_softmax, softmax

from pymc_hb.classify.change import Change
from pymc_hb.classify.ensemble import Ensemble, in_chunks
from pymc_hb.classify.novelty import Novelty
from pymc_hb.classify.old_map import OldMapLearner
from pymc_hb.classify.training import TrainingSet
from pymc_hb.classify.trust import training_set
from pymc_hb.defaults import DEFAULTS
from pymc_hb.labels.noise import calibration_powers
from pymc_hb.labels.old_map import MOST_CELLS
from pymc_hb.saved import Saved
from pymc_hb.scene.layers import LayerRule, Layers, rows_of
from pymc_hb.scene.scene import Scene

SAMPLE_PIXELS = 2000


def sample_of(size: int, count: int = SAMPLE_PIXELS) -> np.ndarray:
    return np.sort(np.random.default_rng(0).choice(size, min(size, count), replace=False))


@dataclass(frozen=True)
class Stack(Saved):
    rule: LayerRule
    ensemble: Ensemble | None
    old_trees: OldMapLearner | None = None
    old_share: float = 0.0
    """The old map's part, from 0 to 1, in the prior of the weights."""
    confusion: np.ndarray | None = None
    """(J, K): the old map's. Its prior mean until the model has been sampled."""
    change: Change | None = None
    novelty: Novelty | None = None
    edge_contrast: float = DEFAULTS.edge_contrast
    edge_blur: float = DEFAULTS.edge_blur
    district: tuple[float, float] = (0.0, 0.0)
    belief: float = 1.0
    """A factor on the prior of the weights, as far as the labels have a part in it."""

    @property
    def learners(self) -> dict[str, Any]:
        return self.ensemble.learners if self.ensemble else {}

    def with_learners(self, learners: dict[str, Any]) -> "Stack":
        assert self.ensemble
        return replace(self, ensemble=replace(self.ensemble, learners=learners))

    @property
    def priors(self) -> dict[str, tuple[float, float]]:
        """For each source of scores, the mean and the shape of its weight's gamma prior."""
        learners = self.ensemble.priors if self.ensemble else {}
        priors = {name: (mean * (1 - self.old_share), k) for name, (mean, k) in learners.items()}
        if self.old_trees:
            means = {"old map trees": 1.0, "old map around": DEFAULTS.old_map_weight}
            priors |= {n: (self.old_share * x, DEFAULTS.weight_shape) for n, x in means.items()}
        belief = self.old_share + (1 - self.old_share) * self.belief
        return {name: (belief * mean, shape) for name, (mean, shape) in priors.items()}

    @property
    def usual_weights(self) -> np.ndarray:
        return np.array([mean for mean, _ in self.priors.values()], "f4")

    def scores(
        self,
        scene: Scene,
        layers: Layers,
        rows: np.ndarray | None = None,
        held_out: bool = False,
        threads: int = 1,
    ) -> np.ndarray:
        """(S, n, J) for some `rows` of a scene. If `held_out`, no pixel's own patch has a say."""
        groups = scene.labels.groups[scene.valid] if held_out and scene.labels else None
        around = None
        if self.old_trees and scene.old_map and self.confusion is not None:
            around = self.old_trees.around(scene.old_map, self.confusion, scene.valid)

        def score(chunk: slice) -> np.ndarray:
            at = chunk if rows is None else rows[chunk]
            some, parts, beliefs = rows_of(layers, at), [], None
            if self.ensemble:
                parts.append(self.ensemble(some, None if groups is None else groups[at]))
            if self.old_trees:
                beliefs = softmax(self._by_labels(parts[0]), 1) if parts else None
                seen = self.old_trees(some, beliefs)
                parts.append(np.stack([seen, 0 * seen if around is None else around[at]]))
            return np.concatenate(parts, dtype=np.float32)

        return in_chunks(score, len(layers["broad"] if rows is None else rows), threads)

    def with_confusion(self, scene: Scene, scores: np.ndarray) -> np.ndarray:
        """A scene's `scores`, with the old map's as they are under this stack's `confusion`."""
        if not (self.old_trees and scene.old_map and self.confusion is not None):
            return scores
        around = self.old_trees.around(scene.old_map, self.confusion, scene.valid)
        return np.concatenate([scores[:-1], around[None]])

    def novelty_of(self, layers: Layers, scores: np.ndarray, threads: int) -> np.ndarray:
        def of_chunk(chunk: slice) -> np.ndarray:
            assert self.novelty
            logits = np.tensordot(self.usual_weights, scores[:, chunk], 1).T.copy()
            return self.novelty(rows_of(layers, chunk), softmax(logits, 0).max(0))[None]

        return in_chunks(of_chunk, scores.shape[1], threads)[0]

    def evidence(self, scene: Scene, threads: int) -> tuple[np.ndarray, np.ndarray]:
        """The held-out scores (S, P, J) and the novelty (P,), for a field that is sampled."""
        scores = self.scores(scene, layers := self.rule(scene), None, scene.has_labels, threads)
        return scores, self.novelty_of(layers, scores, threads)

    def _by_labels(self, scores: np.ndarray) -> np.ndarray:
        assert self.ensemble
        means = np.array([mean for mean, _ in self.ensemble.priors.values()], "f4")
        return np.tensordot(means, scores[: len(means)], 1)

    def _blur(self, scene: Scene, layers: Layers) -> float:
        """How much of its neighbours' probabilities a pixel takes: as much as helps the labels.

        In a polygon's middle more always helps, so `edge_blur` is the most.
        """
        labels, valid = scene.labels, scene.valid
        assert labels
        assert self.ensemble
        places = np.argwhere(labels.labelled)[calibration_powers(labels) > 0]
        steps = np.array([(0, 0), (0, 1), (1, 0), (0, -1), (-1, 0)])[:, None]
        y, x = np.moveaxis((places + steps).clip(0, np.array(valid.shape) - 1), -1, 0)
        rows = (np.cumsum(valid) - 1).reshape(valid.shape)[y, x]
        rows, groups = np.where(valid[y, x], rows, rows[0]), labels.groups[y[0], x[0]]
        scores = replace(self.ensemble, unlike=np.inf)(
            rows_of(layers, rows.ravel()), np.tile(groups, 5)
        )
        own, *others = softmax(self._by_labels(scores), 1).reshape(5, len(groups), -1)
        misses, moves = (
            np.eye(own.shape[1])[labels.index[y[0], x[0]]] - own,
            np.mean(others, 0) - own,
        )
        share = float(np.clip((misses * moves).sum() / (np.square(moves).sum() + 1e-9), 0, 0.9))
        return min(share / (1 - share) / 4, DEFAULTS.edge_blur)

    def _old_share(self, scene: Scene, layers: Layers, training: TrainingSet) -> float:
        """By the numbers of cells and patches, and by which of the two predicts the patches."""
        assert scene.labels
        assert scene.old_map
        cells, patches = min(scene.old_map.n_cells, MOST_CELLS), len(training.ids)
        log_odds = 2 * np.log(cells / (DEFAULTS.cells_a_patch * patches))
        rows = np.flatnonzero(scene.labels.labelled[scene.valid])
        rows = rows[sample_of(len(rows))]
        given, groups = (x[scene.valid][rows] for x in (scene.labels.index, scene.labels.groups))
        scores = self.scores(scene, layers, np.r_[rows, sample_of(scene.valid.sum())], True)
        old = softmax(scores[-2] + DEFAULTS.old_map_weight * scores[-1], 1)
        # Polygons do not follow the classes' shares, which the old map's scores hold.
        old = old[: len(rows)] / (old[len(rows) :].mean(0) + 1e-3)
        new = np.exp(log_softmax(self._by_labels(scores[:, : len(rows)]), 1))
        groups = np.unique(groups, return_inverse=True)[1]
        for sign, chances in ((1, old / old.sum(1, keepdims=True)), (-1, new)):
            by_patch = np.bincount(groups, chances[range(len(rows)), given]) / np.bincount(groups)
            log_odds += sign * 0.5 * np.log(by_patch + 0.02).sum()
        return float(np.clip(expit(log_odds), 0.02, 0.95))

    @classmethod
    def train(
        cls,
        scene: Scene,
        rule: LayerRule,
        layers: Layers,
        classifier: Any = None,
        earlier: "Stack | None" = None,
    ) -> "Stack":
        """What an `earlier` stack has learnt from the same old map is kept."""
        labels, old_map, valid, stack = scene.labels, scene.old_map, scene.valid, cls(rule, None)
        assert labels
        sample = sample_of(valid.sum())
        known = rows_of(layers, sample)
        if scene.has_labels:
            training = training_set(layers, labels, valid)
            stack = cls(rule, Ensemble.train(training, labels.ids, classifier))
            stack = replace(stack, edge_blur=stack._blur(scene, layers))
        if old_map:
            trees = (earlier and earlier.old_trees) or OldMapLearner.train(layers, old_map, valid)
            confusion = old_map.concentration / old_map.concentration.sum(1, keepdims=True)
            change = None if scene.old_bands is None else Change.fit(scene, old_map)
            stack = cls(rule, stack.ensemble, trees, 1.0, confusion, change)
            covered = np.flatnonzero(old_map.index[valid] >= 0)
            known = rows_of(layers, covered[sample_of(len(covered), 500)])
            if scene.has_labels:
                stack = replace(stack, old_share=stack._old_share(scene, layers, training))
        else:
            known = rows_of(training.layers, training.is_core & (training.weights > 0.2))
        # In a few bands, classes overlap more than their polygons show.
        stack = replace(stack, belief=1 / (1 + DEFAULTS.few_bands / layers["bands"].shape[1]))
        logits = np.tensordot(stack.usual_weights, stack.scores(scene, layers, sample), 1)
        novelty = Novelty.fit(known, rows_of(layers, sample), softmax(logits, 1).max(1))
        return replace(stack, novelty=novelty, district=DEFAULTS.district)
