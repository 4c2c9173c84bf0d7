"""The class maps of the default: the stack's scores under the run's weights, then the labels."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from pymc_hb.classify.change import with_change
from pymc_hb.classify.field import Field, edge_pulls, sigma_points
from pymc_hb.classify.stack import Stack, sample_of
from pymc_hb.labels.noise import given_labels, label_confidence, label_weights
from pymc_hb.labels.old_map import OldMap
from pymc_hb.labels.training import TrainingLabels
from pymc_hb.scene.layers import Layers
from pymc_hb.scene.scene import Scene
from pymc_hb.settings import Settings

AREA_DRAWS = 20


def labelled_posterior(
    logits: np.ndarray,
    labels: TrainingLabels,
    settings: Settings,
    means: Mapping[str, np.ndarray],
    is_shown: np.ndarray | bool = True,
    spilt: np.ndarray | float = 0.0,
) -> np.ndarray:
    """`given_labels`, under one value of each of the model's parameters.

    `spilt` (n,) is the prior probability that a label lies over its polygon's edge.
    """
    confidence = label_confidence(labels, means.get("confidence"), bool(settings.classifiers))
    if labels.confidence is None:
        confidence = np.minimum(confidence, 1 - spilt)
    weights = label_weights(labels, settings.patch_discount) * is_shown
    rate = float(means.get("patch_error_rate", 0))
    return given_labels(logits, labels, confidence, rate, weights)


def area_draws(
    scores: np.ndarray, weights: np.ndarray, offsets: np.ndarray, totals: np.ndarray
) -> np.ndarray:
    """The classes' pixels (D, J) under each of `weights` (D, S), around the map's `totals` (J,).

    How they vary with the weights is taken from the `scores` (S, n, J) of a sample of pixels.
    """
    shares = np.array([softmax(np.tensordot(w, scores, 1) + offsets, 1).mean(0) for w in weights])
    areas = (totals + totals.sum() * (shares - shares.mean(0))).clip(1e-9)
    ends = np.rint(areas.cumsum(1) * totals.sum() / areas.sum(1, keepdims=True))
    return np.diff(ends, prepend=0).astype(np.int64)


@dataclass
class ClassMapper:
    stack: Stack
    settings: Settings
    draws: Mapping[str, np.ndarray]
    """(chain, draw, ...)."""
    offsets: np.ndarray
    """(J,): the logarithms of the classes' prior weights."""

    @property
    def weights(self) -> np.ndarray:
        """(draws, S)."""
        usual = self.stack.usual_weights
        return self.draws.get("evidence_weights", usual).reshape(-1, len(usual))

    def rows(
        self, scene: Scene, layers: Layers, scores: np.ndarray, counted: np.ndarray, threads: int
    ) -> dict[str, np.ndarray]:
        """A row for each pixel, by the map's name. ``class_areas`` is of the `counted`."""
        stack, weights = self.stack, self.weights
        means = {name: values.mean((0, 1)) for name, values in self.draws.items()}
        beta = float(means.get("beta_classes", self.settings.beta_classes))  # type: ignore[arg-type]
        pulls = edge_pulls(layers["edges"], scene.valid, stack.edge_contrast)
        field = Field(scene.valid, pulls, beta, self.settings.neighbours or 8)
        found = field.probabilities(scores, sigma_points(weights), self.offsets, threads)
        found = field.softened(found, stack.edge_blur, *stack.district)
        maps = {}
        if scene.old_map:
            maps["change_probability"] = self._change(scene, scene.old_map, scores, found)
        if scene.labels and scene.has_labels:
            maps["label_error"] = self._judge(scene, scene.labels, layers, found, means, threads)
            if scene.old_map and scene.old_bands is None:
                maps["change_probability"] = self._change(scene, scene.old_map, scores, found)
        some = np.flatnonzero(counted)[sample_of(int(counted.sum()), 500)]
        turns = weights[np.linspace(0, len(weights) - 1, AREA_DRAWS).astype(int)]
        totals = np.add.reduce(found, 0, float, where=counted[:, None])
        areas = area_draws(scores[:, some], turns, self.offsets, totals)
        return maps | {"class_probabilities": found, "class_areas": areas}

    def _change(
        self, scene: Scene, old_map: OldMap, scores: np.ndarray, found: np.ndarray
    ) -> np.ndarray:
        """(P,). With an old image, it also changes the probabilities that were `found`."""
        codes, stack = old_map.index[scene.valid], self.stack
        changed = np.where(codes < 0, np.nan, 1 - np.vecdot(found, old_map.allowed[codes]))
        if stack.change and scene.old_bands is not None:
            is_fine, was = old_map.cell < 1.5, old_map.allowed[codes].astype("f4")
            if not is_fine:
                # A coarse cell may have held the classes of the cells beside it too.
                was = np.maximum(was, (3 * old_map.around(old_map.allowed)[scene.valid]).clip(0, 1))
            odds = stack.change.log_odds(scene, old_map)
            rows, weights = np.isfinite(odds), self.weights.mean(0)
            seen = softmax(np.tensordot(weights[:-1], scores[:-1, rows], 1) + self.offsets, 1)
            firmness = stack.old_share * is_fine
            found[rows], changed[rows] = with_change(
                found[rows], seen, odds[rows], was[rows], firmness
            )
        return changed.clip(0, 1)

    def _judge(
        self,
        scene: Scene,
        labels: TrainingLabels,
        layers: Layers,
        found: np.ndarray,
        means: Mapping[str, np.ndarray],
        threads: int,
    ) -> np.ndarray:
        """Each label's probability of being wrong (P,), from learners that did not see its patch.

        That verdict replaces what was `found` only where it changes the class, or the label is
        certain. Elsewhere it would only print the polygons' outlines into the map.
        """
        rows = np.flatnonzero(labels.labelled[scene.valid])
        scores = self.stack.scores(scene, layers, rows, True, threads)
        logits = np.tensordot(self.weights.mean(0), scores, 1)
        ensemble, patch_ids = self.stack.ensemble, labels.groups[labels.labelled]
        assert ensemble
        # The patches' vote is on their middles, and says nothing of a rim or of a stray.
        middle = (~labels.rim & (labels.index == labels.group_classes))[labels.labelled]
        logits[middle] = ensemble.with_votes(logits[middle], patch_ids[middle])
        spilt = ensemble.spilt_share(patch_ids) * labels.rim[labels.labelled]
        judged = labelled_posterior(
            logits + self.offsets, labels, self.settings, means, spilt=spilt
        )
        differs = (judged.argmax(1) != found[rows].argmax(1)) | labels.certain[labels.labelled]
        found[rows[differs]] = judged[differs]
        errors = np.full(len(found), np.nan, np.float32)
        errors[rows] = 1 - judged[range(len(rows)), labels.index[labels.labelled]]
        return errors.clip(0, 1)
