"""Decide how far each label teaches: as far as the model, shown the other patches, believes it.

The classifiers and the belief depend on each other, so they take turns, as in EM. The belief is
the posterior of the model in `pymc_hb.model.evidence`, at the mode of its parameters. Where
there are strays, the labels around a teacher and those like it also have a say.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize, special

from custom_steps.channel import Channel
from pymc_hb.evidence.panel import Panel
from pymc_hb.evidence.sources import sources_for
from pymc_hb.evidence.teachers import CORE, MOST, Teachers, thinned
from pymc_hb.labels.patches import MANY_STRAYS
from pymc_hb.labels.strays import class_chances, evened_out, votes_of_alike, with_every_class
from pymc_hb.labels.training import TrainingLabels
from pymc_hb.spectra.layers import CONTEXT, PLAIN, Layers, rows_of

ROUNDS = 2
PATCH_ERROR_PRIOR, VOTED_PATCH_PRIOR, CONFIDENCE_PRIOR = (1, 14), (1, 50), (4, 1)
BENEFIT_OF_DOUBT = 2.0
"""Added to a patch's log-odds of being right. To lose the one right patch of an unusual kind
costs more than to keep a wrong one, which its rivals outvote."""
PATCH_DISCOUNT, TEACHING_DISCOUNT = 0.75, 0.85
"""A patch of n labels counts as n to the power of one less this: in the model, and in judging the
teachers, where too sure a verdict does more harm."""


def model_powers(labels: TrainingLabels) -> np.ndarray:
    """Strays are independent, so where there are many, a patch is less of one observation."""
    return calibration_powers(labels, PATCH_DISCOUNT * (1 - labels.stray_share))


def patch_error_prior(labels: TrainingLabels) -> tuple[float, float]:
    """Among many strays the patches come from a vote, and are mixed. Doubting them as readily as
    drawn ones would excuse the classifiers' mistakes, and make the map too sure."""
    return VOTED_PATCH_PRIOR if labels.stray_share > MANY_STRAYS else PATCH_ERROR_PRIOR


def calibration_powers(labels: TrainingLabels, discount: float) -> np.ndarray:
    """Each label's power, in row order: 0 for most, and n^(1 - discount) over a patch of n."""
    groups, owners = labels.groups[labels.labelled], labels.group_classes[labels.labelled]
    groups = np.unique(groups, return_inverse=True)[1]
    kept, powers = thinned(groups, owners, CORE), np.zeros(len(groups))
    sizes, counts = (np.bincount(x)[groups[kept]] for x in (groups, groups[kept]))
    powers[kept] = np.minimum(sizes ** (1.0 - discount) / counts, 1)
    return powers


def movable_patches(labels: TrainingLabels, certain: np.ndarray) -> np.ndarray:
    """For each label, in row order, its patch from 0, or -1 if that cannot be wrong as a whole.

    A lone label errs as a pixel, and the user vouches for the labels that are `certain` (H, W).
    """
    groups = np.unique(labels.groups[labels.labelled], return_inverse=True)[1]
    is_movable = (np.bincount(groups) > 1) & (np.bincount(groups, certain[labels.labelled]) == 0)
    return np.where(is_movable, np.cumsum(is_movable) - 1, -1)[groups]


def _mode(
    panel: Panel, scores: np.ndarray, channel: Channel
) -> tuple[np.ndarray, float, np.ndarray]:
    """At the mode: the weights (S,), the confidence, and the prior of the shifts (J,)."""
    usual, firmness = np.array([(s.usual, s.firmness) for s in panel.sources.values()]).T
    betas, n_classes = np.array([PATCH_ERROR_PRIOR, CONFIDENCE_PRIOR]), scores.shape[2]

    def parts(x: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        rate, confidence = special.expit(x[-2:])
        shifts = np.r_[1 - rate, np.full(n_classes - 1, rate / (n_classes - 1))]
        return usual * np.exp(x[:-2]), confidence, shifts

    def loss(x: np.ndarray) -> float:
        rates = (betas * special.log_expit(np.column_stack([x[-2:], -x[-2:]]))).sum()
        weights, confidence, shifts = parts(x)
        fit = channel.log_likelihoods(np.tensordot(weights, scores, 1), confidence, shifts).sum()
        return -(firmness @ (x[:-2] - np.exp(x[:-2])) + rates + fit)

    start = np.r_[np.zeros(len(usual)), -2, 2]
    found = optimize.minimize(
        loss, start, bounds=[(-9, 9)] * len(start), options={"ftol": 1e-6, "eps": 1e-6}
    )
    return parts(found.x)


def _stray_vote(
    teachers: Teachers, labels: TrainingLabels, places: np.ndarray
) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
    """A function from any logits (n, J) to each teacher's likely class and the trust in that."""
    given, scaled = labels.index[tuple(places.T)], teachers.standardised(teachers.layers)
    alike = []
    for names in (PLAIN, CONTEXT):
        rows = np.hstack([scaled[name] / scaled[name].shape[1] ** 0.5 for name in names])
        alike += votes_of_alike(rows, given, labels.n_classes)

    def vote(*logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        further = alike + [(1.0, each) for each in logits]
        chances = evened_out(class_chances(labels.index, places, labels.n_classes, further))
        classes = with_every_class(given, chances.argmax(1))
        return classes, chances[range(len(given)), classes] ** 2 + 1e-9

    return vote


def _believing(
    teachers: Teachers, classes: np.ndarray, trust: np.ndarray, is_sure: np.ndarray
) -> Teachers:
    """However they are doubted, some teachers of each class have to teach it."""
    classes, trust = np.where(is_sure, teachers.classes, classes), np.where(is_sure, 1, trust)
    best = np.zeros(teachers.n_classes)
    np.maximum.at(best, classes, trust)
    return replace(teachers, classes=classes, trust=trust / best[classes])


def choose_teachers(
    layers: Layers, labels: TrainingLabels, valid: np.ndarray, certain: np.ndarray, classifier: Any
) -> Teachers:
    """`layers` has a row for each `valid` pixel. `certain` (H, W) marks labels beyond doubt."""
    powers, n_classes = calibration_powers(labels, TEACHING_DISCOUNT), labels.n_classes
    given, usual, patch_ids, is_sure = (
        x[labels.labelled] for x in (labels.index, labels.group_classes, labels.groups, certain)
    )
    kept = np.union1d(
        np.flatnonzero(powers), thinned(np.unique(patch_ids, return_inverse=True)[1], usual, MOST)
    )
    given, usual, patch_ids, is_sure, powers = (
        x[kept] for x in (given, usual, patch_ids, is_sure, powers)
    )
    known, core = rows_of(layers, np.flatnonzero(labels.labelled[valid])[kept]), powers > 0
    teachers = Teachers(
        known, np.where(is_sure, given, usual), patch_ids, np.ones(len(kept)), core, n_classes
    )
    patches, places = movable_patches(labels, certain)[kept], np.argwhere(labels.labelled)[kept]
    channel = Channel(given, patches, powers, n_classes)
    judge = Channel(given[core], patches[core], powers[core], n_classes)
    quick = {n: s for n, s in sources_for(teachers, classifier).items() if s.is_quick}
    vote = _stray_vote(teachers, labels, places) if (given != usual).any() else None
    if vote:
        teachers = _believing(teachers, *vote(), is_sure)
    for _ in range(ROUNDS):
        panel = Panel(teachers, quick)
        scores = panel(known, patch_ids)[0]
        weights, confidence, shifts = _mode(panel, scores[:, core].astype(float), judge)
        logits = np.tensordot(weights, scores, 1)
        right = channel.right_patches(logits, confidence, shifts)
        odds = special.logit(right.clip(1e-9, 1 - 1e-9)) + BENEFIT_OF_DOUBT * ~channel.is_lone
        classes, trust = teachers.classes, special.expit(odds)
        if vote:
            classes, own = vote(logits)
            trust = own * np.where(channel.is_lone, 1, trust)
        teachers = _believing(teachers, classes, trust, is_sure)
    return teachers
