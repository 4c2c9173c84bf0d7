"""The sources of evidence: each gives a pixel a score for each class."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pymc_hb.evidence import classifiers
from pymc_hb.evidence.process import Process
from pymc_hb.evidence.teachers import Teachers
from pymc_hb.spectra.layers import CONTEXT, PLAIN, Layers

Scorer = Callable[[Layers, np.ndarray], np.ndarray]
"""From layers, and for each row the patch to leave out or -1, to scores (n, J)."""

FLOOR = 0.01
"""Added to a probability before its logarithm is taken, so that no source has a veto."""


def _bagged(learner: classifiers.Learner, names: tuple[str, ...], repeats: int) -> Callable:
    """Classifiers that each miss a third of every class's patches, and those that are doubted."""

    def build(teachers: Teachers, known: Layers) -> Scorer:
        rng, members = np.random.default_rng(0), []
        owners = teachers.owners
        patches = teachers.patches
        rows = np.hstack([known[n] for n in names])
        can_hide = np.bincount(owners)[owners] > 1
        for _ in range(repeats):
            fold = np.argsort(np.lexsort([rng.random(len(owners)), owners])) % 3
            for hidden in (can_hide & (fold == k) for k in range(3)):
                shown = ~hidden[patches]
                trusted = shown & (rng.random(len(owners))[patches] < teachers.trust)
                use = trusted if len(np.unique(teachers.classes[trusted])) > 1 else shown
                predict = learner(rows[use], teachers.classes[use], teachers.n_classes, rng)
                members.append((np.r_[hidden, True], predict))

        def score(layers: Layers, left_out: np.ndarray) -> np.ndarray:
            asked = np.hstack([layers[name] for name in names])
            total = np.zeros((len(asked), teachers.n_classes), np.float32)
            for hidden, predict in members:
                if (may_judge := hidden[left_out]).all():
                    total += predict(asked)
                elif may_judge.any():
                    total[may_judge] += predict(asked[may_judge])
            return np.log(total / total.sum(1, keepdims=True).clip(1e-9) + FLOOR)

        return score

    return build


def _given(name: str) -> Callable:
    return lambda *_: lambda layers, _: np.log(layers[name] + FLOOR)


@dataclass(frozen=True)
class Source:
    build: Callable[[Teachers, Layers], Scorer]
    usual: float
    """The prior mean of its weight."""
    firmness: float = 3.0
    """The shape of that gamma prior."""
    is_quick: bool = False
    """Whether it helps to judge the teachers, for which it is fitted several times."""


_SHARP = partial(Process, by="likeness", shared=0.003, noise=0.01)
_CONTEXT_TREES = _bagged(classifiers.trees(10, True), CONTEXT, 4)
_BAND_FOREST = _bagged(classifiers.trees(6, False), ("bands",), 4)
_FIELD_CLUSTERS = _bagged(classifiers.mixture, ("whitened_32",), 2)

EDITIONS = [
    {
        "sharp process": Source(_SHARP, 0.68),
        "smooth process": Source(partial(Process, by="likeness", shared=0.1, noise=0.2), 0.68),
        "context trees": Source(_CONTEXT_TREES, 0.17),
        "pixel trees": Source(_bagged(classifiers.trees(8, True), PLAIN, 2), 0.3),
        "band forest": Source(_BAND_FOREST, 0.38),
        "discriminant": Source(_bagged(classifiers.discriminant, CONTEXT, 2), 0.08),
        "fine clusters": Source(_bagged(classifiers.mixture, ("whitened_2",), 2), 0.1),
        "field clusters": Source(_FIELD_CLUSTERS, 0.14),
    },
    {
        "context process": Source(_SHARP, 0.18, is_quick=True),
        "context trees": Source(_CONTEXT_TREES, 0.43, is_quick=True),
        "field clusters": Source(_FIELD_CLUSTERS, 0.17, is_quick=True),
        "pixel process": Source(
            partial(Process, by="plain_likeness", shared=0.03, noise=0.05), 0.66, is_quick=True
        ),
        "pixel clusters": Source(_bagged(classifiers.mixture, ("broad",), 2), 0.4, is_quick=True),
        "band forest": Source(_BAND_FOREST, 0.18),
        "band discriminant": Source(
            _bagged(classifiers.discriminant, ("scaled_bands",), 2), 0.15, is_quick=True
        ),
    },
]
"""A fit uses the last. A saved run holds teachers and weights, so it needs its own to predict."""


def sources_for(teachers: Teachers, classifier: Any, edition: int = -1) -> dict[str, Source]:
    """Nothing is known of the user's own evidence, so its weight has a wide prior."""
    sources = dict(EDITIONS[edition])
    if "given" in teachers.layers:
        sources["your map"] = Source(_given("given"), 0.4, 1, True)
        sources["your map, smoothed"] = Source(_given("given_2"), 0.4, 1, True)
    if classifier is not None:
        sources["your classifier"] = Source(
            _bagged(classifiers.users_own(classifier), ("bands",), 2), 0.4, 1
        )
    return sources
