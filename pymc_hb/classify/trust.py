"""Give each label a sample weight: as far as the model, shown the other patches, believes it.

The learners and that belief depend on each other, so they take turns, as in EM. The belief is the
posterior of the stacked model, at the mode of its parameters. Where there are strays, the labels
around a label and those like it also have a say.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import optimize, special

from custom_steps.channel import Channel
from pymc_hb.classify.ensemble import Ensemble
from pymc_hb.classify.training import TrainingSet
from pymc_hb.defaults import DEFAULTS
from pymc_hb.labels.noise import calibration_powers, movable_patches, thinned
from pymc_hb.labels.strays import class_chances, evened_out, votes_of_alike, with_every_class
from pymc_hb.labels.training import TrainingLabels
from pymc_hb.scene.layers import CONTEXT, PIXEL, Layers, rows_of, scaled, unit_scale

RIM_ODDS = 20.0
"""That a label on a polygon's rim has the class of its middle, before the learners are asked."""


def _mode(
    priors: np.ndarray, scores: np.ndarray, channel: Channel, rate: tuple[float, float]
) -> tuple[np.ndarray, float, np.ndarray]:
    """At the mode: the weights (S,), the confidence, and the prior of the shifts (J,)."""
    (usual, shape), n_classes = priors.T, scores.shape[2]
    betas = np.array([rate, DEFAULTS.confidence_prior])

    def parts(x: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        rate, confidence = special.expit(x[-2:])
        shifts = np.r_[1 - rate, np.full(n_classes - 1, rate / (n_classes - 1))]
        return usual * np.exp(x[:-2]), confidence, shifts

    def loss(x: np.ndarray) -> float:
        rates = (betas * special.log_expit(np.column_stack([x[-2:], -x[-2:]]))).sum()
        weights, confidence, shifts = parts(x)
        fit = channel.log_likelihoods(np.tensordot(weights, scores, 1), confidence, shifts).sum()
        return -(shape @ (x[:-2] - np.exp(x[:-2])) + rates + fit)

    start = np.r_[np.zeros(len(usual)), -2, 2]
    found = optimize.minimize(
        loss, start, bounds=[(-9, 9)] * len(start), options={"ftol": 1e-5, "eps": 1e-6}
    )
    return parts(found.x)


def _stray_vote(
    layers: Layers, labels: TrainingLabels, places: np.ndarray
) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
    """A function from any logits (n, J) to each label's likely class and its sample weight."""
    given, alike = labels.index[tuple(places.T)], []
    for names in (PIXEL, CONTEXT):
        parts = [
            scaled(layers[n], *unit_scale(layers[n])) / layers[n].shape[1] ** 0.5 for n in names
        ]
        alike += votes_of_alike(np.hstack(parts), given, labels.n_classes)

    def vote(*logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        further = alike + [(1.0, each) for each in logits]
        chances = evened_out(class_chances(labels.index, places, labels.n_classes, further))
        classes = with_every_class(given, chances.argmax(1))
        return classes, chances[range(len(given)), classes] ** 2 + 1e-9

    return vote


def _within_polygon(training: TrainingSet, logits: np.ndarray, rim: np.ndarray) -> np.ndarray:
    """(n,): less than 1 for a label on a `rim` that fits its class worse than the middle does."""
    own = special.log_softmax(logits, 1)[range(len(rim)), training.classes]
    middles = pd.Series(np.where(rim, np.nan, own)).groupby(training.patches).transform("median")
    odds = RIM_ODDS * np.exp(2 * np.minimum(np.nan_to_num(own - middles.to_numpy()), 0))
    return np.where(rim, (1 + 1 / RIM_ODDS) * odds / (1 + odds), 1)


def _weighed(
    training: TrainingSet, classes: np.ndarray, weights: np.ndarray, is_sure: np.ndarray
) -> TrainingSet:
    """However they are doubted, some labels of each class have to train it."""
    classes, weights = np.where(is_sure, training.classes, classes), np.where(is_sure, 1, weights)
    best = np.zeros(training.n_classes)
    np.maximum.at(best, classes, weights)
    return replace(training, classes=classes, weights=weights / best[classes])


def training_set(layers: Layers, labels: TrainingLabels, valid: np.ndarray) -> TrainingSet:
    """Some of the labels, with their weights. `layers` has a row for each `valid` pixel."""
    powers, n_classes, labelled = calibration_powers(labels), labels.n_classes, labels.labelled
    many = thinned(
        labels.groups[labelled], labels.group_classes[labelled], DEFAULTS.training_labels
    )
    kept = np.union1d(np.flatnonzero(powers), many)
    maps = labels.index, labels.group_classes, labels.groups, labels.certain, labels.rim
    given, usual, patch_ids, is_sure, rim = (x[labelled][kept] for x in maps)
    powers, patches = powers[kept], movable_patches(labels)[kept]
    known, core = rows_of(layers, np.flatnonzero(labelled[valid])[kept]), powers > 0
    classes = np.where(is_sure, given, usual)
    training = TrainingSet(known, classes, patch_ids, np.ones(len(kept)), core, n_classes)
    channel = Channel(given, patches, powers, n_classes)
    judge = Channel(given[core], patches[core], powers[core], n_classes)
    is_voted, vote = labels.stray_share > DEFAULTS.many_strays, None
    rate = DEFAULTS.patch_error_prior if is_voted else DEFAULTS.training_patch_prior
    if (given != usual).any():
        vote = _stray_vote(known, labels, np.argwhere(labelled)[kept])
        training = _weighed(training, *vote(), is_sure)
    for _ in range(DEFAULTS.trust_rounds):
        ensemble = Ensemble.train(training, labels.ids, is_quick=True)
        scores, priors = ensemble(known, patch_ids), np.array([*ensemble.priors.values()])
        stack, confidence, shifts = _mode(priors, scores[:, core].astype(float), judge, rate)
        logits = np.tensordot(stack, scores, 1)
        classes = training.classes
        odds = special.logit(channel.right_patches(logits, confidence, shifts).clip(1e-9, 1 - 1e-9))
        weights = special.expit(odds + DEFAULTS.benefit_of_doubt * channel.is_lone)
        if vote:
            classes, own = vote(logits)
            weights = own * np.where(channel.is_lone, 1, weights)
        weights *= _within_polygon(training, logits, rim)
        training = _weighed(training, classes, weights, is_sure)
    return training
