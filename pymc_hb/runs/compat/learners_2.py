"""The two editions of learners that a run of format 2 names. It holds only their labels."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import softmax

from pymc_hb.runs.compat.layers_3 import Layers, side_by_side
from pymc_hb.runs.compat.members_3 import Bag, Clusters, Member, Trees, grown, tree_gain
from pymc_hb.runs.compat.process_2 import ProcessFit, TrainingSet
from pymc_hb.saved import Saved

PLAIN = ("broad", "whitened")
CONTEXT = (*(f"{n}{scale}" for scale in ("", "_blurred", "_2", "_8") for n in PLAIN),)
CONTEXT += ("texture", "whitened_32")
FOLDS = 3
FLOOR = 0.01


def _trees(
    count: int, is_extra: bool, rows: np.ndarray, classes: np.ndarray, _: int, rng: Any
) -> Member:
    from sklearn import tree

    kind = tree.ExtraTreeClassifier if is_extra else tree.DecisionTreeClassifier
    gain, trees = tree_gain(rows), []
    for seed in rng.integers(2**31, size=count):
        weights = None if is_extra else rng.multinomial(len(rows), [1 / len(rows)] * len(rows))
        trees.append(
            grown(kind(max_features="sqrt", random_state=seed), rows * gain, classes, weights)
        )
    return Trees.of(trees, [np.unique(classes)[t.value[:, 0].argmax(1)] for t in trees], gain)


def _clusters(rows: np.ndarray, classes: np.ndarray, n_classes: int, rng: Any) -> Member:
    return Clusters.fit(rows, classes, n_classes, rng, (np.zeros(1, "f4"), np.ones(1, "f4")))


@dataclass(frozen=True)
class Discriminant(Saved):
    """Linear discriminants, with the covariance shrunk and the evidence halved."""

    slopes: np.ndarray
    offsets: np.ndarray

    @classmethod
    def fit(cls, rows: np.ndarray, classes: np.ndarray, n_classes: int, _: Any) -> "Discriminant":
        members, size = np.eye(n_classes)[classes], rows.shape[1]
        means = members.T @ rows / np.maximum(members.sum(0), 1)[:, None]
        errors = rows - means[classes]
        within = errors.T @ errors / len(rows)
        shrunk = 0.7 * within + (0.3 * np.trace(within) / size + 1e-3) * np.eye(size)
        slopes = np.linalg.solve(shrunk, means.T)
        offsets = np.where(members.any(0), -np.vecdot(means, slopes.T) / 2, -1e30)
        return cls((slopes / 2).astype(np.float32), (offsets / 2).astype(np.float32))

    def add_to(self, total: np.ndarray, rows: np.ndarray) -> None:
        total += softmax(self.slopes.T @ rows.T + self.offsets[:, None], 0).T


def _bag(fit: Callable, names: tuple[str, ...], repeats: int) -> Callable:
    def train(training: TrainingSet, known: Layers) -> Bag:
        rng, rows, count = np.random.default_rng(0), side_by_side(known, names), training.n_classes
        folds = training.folds(repeats, rng, FOLDS)
        found = [(hid, fit(rows[used], training.classes[used], count, rng)) for hid, used in folds]
        missed, members = zip(*found, strict=True)
        return Bag(names, members, np.array(missed), count, FLOOR)

    return train


_SHARP = partial(ProcessFit, by="likeness", shared=0.003, noise=0.01)
_CONTEXT_TREES = _bag(partial(_trees, 10, True), CONTEXT, 4)
_BAND_FOREST = _bag(partial(_trees, 6, False), ("bands",), 4)
_FIELD_CLUSTERS = _bag(_clusters, ("whitened_32",), 2)

EDITIONS: list[dict[str, tuple[Callable, float]]] = [
    {
        "sharp process": (_SHARP, 0.68),
        "smooth process": (partial(ProcessFit, by="likeness", shared=0.1, noise=0.2), 0.68),
        "context trees": (_CONTEXT_TREES, 0.17),
        "pixel trees": (_bag(partial(_trees, 8, True), PLAIN, 2), 0.3),
        "band forest": (_BAND_FOREST, 0.38),
        "discriminant": (_bag(Discriminant.fit, CONTEXT, 2), 0.08),
        "fine clusters": (_bag(_clusters, ("whitened_2",), 2), 0.1),
        "field clusters": (_FIELD_CLUSTERS, 0.14),
    },
    {
        "context process": (_SHARP, 0.18),
        "context trees": (_CONTEXT_TREES, 0.43),
        "field clusters": (_FIELD_CLUSTERS, 0.17),
        "pixel process": (partial(ProcessFit, by="plain_likeness", shared=0.03, noise=0.05), 0.66),
        "pixel clusters": (_bag(_clusters, ("broad",), 2), 0.4),
        "band forest": (_BAND_FOREST, 0.18),
        "band discriminant": (_bag(Discriminant.fit, ("scaled_bands",), 2), 0.15),
    },
]
"""By name, how each learner is trained, and the prior mean of its weight."""
