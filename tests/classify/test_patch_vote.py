"""The patches' vote, on patches whose spectra are set by hand."""

import numpy as np

from pymc_hb.classify.patch_vote import OWN, SMOOTHED, patch_vote
from pymc_hb.runs.compat.process_2 import TrainingSet

SIZE = 12
CORNERS = np.repeat([[0.0, 0], [1, 0], [0, 1]], 5, 0)
CLASSES = np.repeat([0, 1, 2], 5)


def right(means, classes, sure=(), spread=(0.05, 0.05)):
    """By patch. Its pixels have that `spread` around its mean."""
    rng, patches = np.random.default_rng(0), np.arange(len(means)).repeat(SIZE)
    middles = (means + rng.normal(0, 0.05, means.shape))[patches]
    rows = middles + rng.normal(0, spread, middles.shape)
    layers = {}
    for names, values in ((OWN, rows), (SMOOTHED, middles)):
        layers |= dict(zip(names, np.hsplit(values, 2), strict=True))
    ones = np.ones(len(rows))
    training = TrainingSet(layers, classes[patches], patches, ones, ones > 0, 3)
    places = rng.uniform(0, 100, (len(means), 2))[patches]
    return patch_vote(training, places, ones < 0, np.isin(patches, sure)).right[::SIZE]


def with_wrong(*patches):
    return np.where(np.isin(np.arange(15), patches), 1, CLASSES)


def test_two_wrong_patches_that_agree_are_outvoted_and_do_not_accuse_the_right_ones():
    found = right(CORNERS, with_wrong(0, 1))
    assert found[:2].max() < 0.2
    assert found[2:].min() > 0.8


def test_a_patch_that_looks_like_no_other_keeps_its_label():
    assert right(np.vstack([CORNERS, [-3, -3]]), np.r_[CLASSES, 1]).min() > 0.8


def test_a_patch_with_a_certain_label_is_right():
    assert right(CORNERS, with_wrong(0))[0] < 0.1
    assert right(CORNERS, with_wrong(0), sure=[0])[0] == 1


def test_a_doubtful_patch_is_doubted_more_among_wrong_ones():
    means = np.vstack([CORNERS, [0.25, 0.0]])
    clean, sloppy = (right(means, np.r_[x, 1])[-1] for x in (CLASSES, with_wrong(10, 11)))
    assert sloppy < clean


def test_a_direction_in_which_pixels_vary_within_a_patch_counts_for_little():
    # The last patch is nearer to class 1, but only along the direction that is noisy.
    means, classes = np.repeat([[0.0, 0], [3, 0.5], [0, 3]], 5, 0), np.r_[CLASSES, 0]
    means = np.vstack([means, [2.9, 0]])
    assert right(means, classes)[-1] < 0.5 < right(means, classes, spread=(4, 0.05))[-1]
