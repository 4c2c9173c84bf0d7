"""How training labels err: singly, at a polygon's rim, or as a whole patch."""

from typing import Any

import numpy as np
from scipy.special import softmax

from custom_steps.channel import Channel
from pymc_hb.defaults import DEFAULTS
from pymc_hb.labels.training import TrainingLabels

MOST_A_SIDE = 8
"""The most labels that are taken from a patch, for each pixel of its side."""


def thinned(patches: np.ndarray, classes: np.ndarray, count: int) -> np.ndarray:
    """Positions of some labels, from each of the `patches` by the square root of its size.

    There are about `count`, or up to twice as many if each comes from another patch. Those for a
    smaller `count` are among those for a larger.
    """
    patches = np.unique(patches, return_inverse=True)[1]
    rng, sizes = np.random.default_rng(0), np.bincount(patches)

    def turns(groups: np.ndarray) -> np.ndarray:
        order = np.lexsort([rng.random(len(groups)), groups])
        turn = np.empty(len(groups), int)
        turn[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
        return turn

    quotas = np.ceil(np.geomspace(1e-3, MOST_A_SIDE, 120)[:, None] * np.sqrt(sizes)).clip(max=sizes)
    quota = quotas[max(int((quotas.sum(1) <= count).sum()) - 1, 0)]
    turn = turns(patches)
    first = np.flatnonzero(turn == 0)
    turn[first[np.argsort(turns(classes[first]), kind="stable")[2 * count :]]] = len(patches)
    return np.flatnonzero(turn < quota[patches])


def calibration_powers(labels: TrainingLabels, count: int | None = None) -> np.ndarray:
    """Each label's power, in row order. About `count` have one, which a patch of n shares.

    That patch is worth far fewer than n observations. Strays are independent, so where there are
    many, it is worth more.
    """
    groups, owners = labels.groups[labels.labelled], labels.group_classes[labels.labelled]
    kept = thinned(groups, owners, count or DEFAULTS.calibration_labels)
    worth = labels.sizes[groups[kept]] ** (1 - DEFAULTS.patch_discount * (1 - labels.stray_share))
    powers = np.zeros(len(groups))
    powers[kept] = np.minimum(worth / np.bincount(groups[kept])[groups[kept]], 1)
    return powers


def patch_error_prior(labels: TrainingLabels) -> tuple[float, float]:
    """Among many strays the patches come from a vote, and are mixed. Doubting them as readily as
    drawn ones would excuse the learners' mistakes, and make the map too sure."""
    is_voted = labels.stray_share > DEFAULTS.many_strays
    return DEFAULTS.voted_patch_prior if is_voted else DEFAULTS.patch_error_prior


def movable_patches(labels: TrainingLabels) -> np.ndarray:
    """For each label, in row order, its patch from 0, or -1 if that cannot be wrong as a whole.

    A lone label errs as a pixel, and a patch with a certain label is right.
    """
    ids, groups = np.unique(labels.groups[labels.labelled], return_inverse=True)
    is_vouched = np.bincount(groups, labels.certain[labels.labelled]) > 0
    is_movable = (labels.sizes[ids] > 1) & ~is_vouched
    return np.where(is_movable, np.cumsum(is_movable) - 1, -1)[groups]


def label_confidence(labels: TrainingLabels, learnt: Any, has_rims: bool) -> Any:
    """Of each label, or one for all: the user's, or else the `learnt` one, lowered at the rims."""
    if labels.confidence is not None:
        given = np.asarray(labels.confidence, float)
        return given[labels.labelled] if given.ndim else given
    rim = labels.rim[labels.labelled]
    return learnt ** np.where(rim, DEFAULTS.rim_errors, 1) if has_rims and rim.any() else learnt


def label_weights(labels: TrainingLabels, discount: float | None) -> np.ndarray:
    """The power of each label's likelihood for its own pixel, under `patch_discount`."""
    patches = labels.patches[labels.labelled]
    return np.bincount(patches)[patches] ** -float(discount or 0)


def given_labels(
    logits: np.ndarray,
    labels: TrainingLabels,
    confidence: np.ndarray,
    error_rate: float,
    weights: np.ndarray,
) -> np.ndarray:
    """The class probabilities (n, J) of the labelled pixels, from their `logits` and their labels.

    A patch is wrong with the prior probability `error_rate`. `weights` (n,) are the powers of
    the labels' likelihoods.
    """
    given, count = labels.index[labels.labelled], labels.n_classes
    is_given, right = given[:, None] == np.arange(count), np.broadcast_to(confidence, given.shape)
    meant = is_given.astype(float)
    if error_rate:
        powers, patches = calibration_powers(labels), movable_patches(labels)
        used = powers > 0
        channel = Channel(given[used], patches[used], powers[used], count, patches.max() + 1)
        prior = np.r_[1 - error_rate, np.full(count - 1, error_rate / (count - 1))]
        table = channel.by_shift(logits[used].astype(float), right[used], prior)
        shifts = np.vstack([softmax(table[: channel.n_patches], 1), np.eye(count)[0]])[patches]
        meant = np.take_along_axis(shifts, (given[:, None] - np.arange(count)) % count, 1)
    beliefs = softmax(logits.astype(float), 1).clip(1e-100)
    hit, miss = (x[:, None] ** weights[:, None] for x in (right, (1 - right) / (count - 1)))
    shares = meant / (miss + (hit - miss) * beliefs)
    joint = beliefs * (miss * shares.sum(1, keepdims=True) + (hit - miss) * shares)
    return joint / joint.sum(1, keepdims=True)
