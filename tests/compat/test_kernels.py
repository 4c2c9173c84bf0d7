"""The kernels that map runs of format 3, each against a plain version."""

import numpy as np
from scipy.special import softmax
from sklearn.ensemble import ExtraTreesClassifier, ExtraTreesRegressor

from custom_steps.lattice import Lattice
from pymc_hb.runs.compat.field_3 import Field, sigma_points
from pymc_hb.runs.compat.kernels import mean_softmax, neighbour_sums, third_smallest
from pymc_hb.runs.compat.members_3 import Trees
from tests.support.monte_carlo import every_field, naive_energy, one_hot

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
