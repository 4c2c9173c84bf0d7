"""The learners and the stack's kernels, each against a plain version."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import softmax
from sklearn.ensemble import ExtraTreesClassifier, ExtraTreesRegressor

import pymc_hb as hb
from custom_steps.lattice import Lattice
from pymc_hb.runs.problem import Problem
from pymc_hb.runs.compat.ensemble_3 import Ensemble, edge_pixels
from pymc_hb.runs.compat.field_3 import Field, sigma_points
from pymc_hb.runs.compat.kernels import mean_softmax, neighbour_sums, third_smallest
from pymc_hb.runs.compat.members_3 import Trees
from pymc_hb.classify.trust import training_set
from pymc_hb.models.noise import calibration_powers, given_labels
from pymc_hb.scene.labels import TrainingLabels
from pymc_hb.inference.context import attached
from tests.support.monte_carlo import every_field, naive_energy, one_hot
from tests.support.scenes import fields, square_labels

RNG = np.random.default_rng(0)
ROWS, ASKED = RNG.normal(size=(2, 300, 5)).astype("f4")
CLASSES = (ROWS[:, :3] + RNG.normal(size=(300, 3))).argmax(1)
GAIN = np.array([1, 2, 4, 0.5, 8], "f4")


def votes(trees):
    trees.add_to(total := np.zeros((len(ASKED), 3), "f4"), ASKED)
    return total


def test_tree_votes_are_scikit_learns():
    forest = ExtraTreesClassifier(7, random_state=0).fit(ROWS * GAIN, CLASSES)
    grown = [tree.tree_ for tree in forest]
    trees = Trees.of(grown, [tree.value[:, 0].argmax(1) for tree in grown], GAIN)
    np.testing.assert_allclose(votes(trees), forest.predict_proba(ASKED * GAIN), atol=1e-6)


def test_soft_leaves_are_scikit_learns_to_a_255th():
    forest = ExtraTreesRegressor(7, min_samples_leaf=9, random_state=0)
    grown = [tree.tree_ for tree in forest.fit(ROWS * GAIN, np.eye(3)[CLASSES])]
    trees = Trees.of(grown, [np.rint(255 * tree.value[..., 0]) for tree in grown], GAIN)
    np.testing.assert_allclose(votes(trees), forest.predict(ASKED * GAIN), atol=0.5 / 255)


def test_no_label_is_scored_by_a_learner_that_saw_its_patch():
    image, classes = fields(3, noise=0.3)
    problem = attached(Problem, hb.build_model(image, square_labels(classes)))
    training = training_set(problem.layers, problem.scene.labels, problem.scene.valid)
    training, own = replace(training, weights=np.ones(len(training.weights))), training.patches == 4

    def scores(shift, patch_ids):
        """With the patch's features moved, which only a learner that saw it can notice."""
        layers = {n: x + np.float32(shift) * own[:, None] for n, x in training.layers.items()}
        ensemble = replace(
            Ensemble.train(replace(training, layers=layers), np.arange(3)), unlike=1e9
        )
        return ensemble(training.layers, patch_ids)[:, own]

    held_out = [scores(shift, training.patch_ids) for shift in (0, 0.3)]
    np.testing.assert_array_equal(*held_out)
    assert (abs(scores(0, None) - scores(0.3, None)).max((1, 2)) > 1e-3).all()


def test_an_edge_pixel_has_the_class_of_its_larger_part():
    mixed, larger = edge_pixels(np.eye(2, dtype="f4").repeat(2, 1), np.arange(4) % 2 > 0, 500, RNG)
    own, around = (mixed[range(500), 2 * larger + column] for column in (0, 1))
    assert ((around >= 0.5) & (own >= around)).all()
    assert (around < 0.6).any()


def test_the_kernels_equal_numpy():
    scores, weights, offsets = (
        RNG.normal(size=s).astype("f4") for s in [(3, 4, 50), (5, 3), (4, 50)]
    )
    expected = softmax(np.tensordot(weights, scores, 1) + offsets, 1).mean(0)
    np.testing.assert_allclose(mean_softmax(scores, weights, offsets), expected, atol=2e-5)
    ordered = np.sort(offsets, 0)
    expected = np.where(ordered[0] < -1, ordered[3], ordered[2])
    np.testing.assert_array_equal(third_smallest(offsets, np.full(50, -1, "f4")), expected)
    lattice = Lattice((5, 10), 8, edge_weights=RNG.random((4, 5, 10)))
    neighbours, pulls = lattice.edges
    found = neighbour_sums(offsets.reshape(4, 5, 10), lattice.edge_weights).reshape(4, -1)
    np.testing.assert_allclose(found, (offsets[:, neighbours] * pulls).sum(-1), atol=1e-5)


def test_sigma_points_have_the_draws_moments():
    draws = RNG.gamma(9, size=(400, 3)) @ [[1, 0.5, 0], [0, 1, 0], [0, 0, 0.1]]
    roots, found = np.sqrt(draws), np.sqrt(sigma_points(draws))
    np.testing.assert_allclose(found.mean(0), roots.mean(0), rtol=1e-5)
    np.testing.assert_allclose(np.cov(found.T, bias=True), np.cov(roots.T, bias=True), atol=1e-5)


def test_the_mean_field_is_near_the_exact_marginals_at_the_default_pull():
    unary, valid = RNG.normal(0, 1.5, (3, 3, 3)).astype("f4"), np.ones((3, 3), bool)
    states, pulls = every_field(valid, 3), Lattice((3, 3), 8).edge_weights
    exact = np.tensordot(softmax(naive_energy(states, unary, 0.1, valid, 8)), one_hot(states, 3), 1)

    def error(beta):
        parts = unary.reshape(1, 9, 3), np.ones((1, 1), "f4"), np.zeros(3, "f4")
        return abs(Field(valid, pulls, beta, 8).probabilities(*parts).T - exact.reshape(9, 3)).max()

    # What it leaves out is of the second order in the pull.
    assert error(0.1) < 0.1**2 < error(0)


@pytest.mark.parametrize("rate", [0, 0.2])
def test_a_labelled_pixel_is_judged_as_enumeration_judges_it(rate, monkeypatch):
    labels = TrainingLabels(
        np.array([[0, 0, 0, 2]], "i2"), np.arange(3), polygons=np.array([[0, 0, 0, 1]])
    )
    labels.scene_groups = labels.polygons, labels.index, np.zeros((1, 4), bool), np.array([3, 1])
    assert calibration_powers(labels)[0] < 1
    monkeypatch.setattr("pymc_hb.models.noise.calibration_powers", lambda _: np.ones(4))
    logits, states = RNG.normal(size=(4, 3)), every_field(np.ones((1, 4), bool), 3)[:, 0]
    chances = 0
    for shift, prior in enumerate([1 - rate, rate / 2, rate / 2]):
        agrees = (states + np.array([shift] * 3 + [0])) % 3 == labels.index
        chances += prior * (softmax(logits, 1)[range(4), states] * np.where(agrees, 0.8, 0.1)).prod(
            1
        )
    expected = np.tensordot(chances / chances.sum(), one_hot(states, 3), 1)
    np.testing.assert_allclose(given_labels(logits, labels, 0.8, rate, np.ones(4)), expected)
