"""Sparse amounts and their errors, against quadrature of PyMC's own log-densities."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

from custom_steps import Potts, explain_steps
from custom_steps.distributions import Measured, SparseAmounts, StudentSquares
from custom_steps.factors.structure import Structure
from custom_steps.graph.numpy_function import NumpyFunction
from custom_steps.graph.view import Overlay
from custom_steps.steps.scan import Scan
from tests.support.monte_carlo import assert_mean, assert_mean_differs

ABSENT, TRACE = 0.3, 0.04
LABELS, SCALE = np.array([0, 1, 1]), np.array([[1.0], [2.0], [0.7]])
ESTIMATES = np.array([[0.9, 0.1], [-0.2, 2.1], [0.3, 0.5]])
SHAPES = np.array([[[1, -0.8], [-0.8, 1]], [[1, 0], [0, 0]]])
LOADS = np.array([[1.0, 0.5], [2.0, 0.1], [1.0, 1.0]])
MEANS, SDS = np.array([[0.7, 0.1], [0.2, 0.6]]), np.array([[0.2, 0.3], [0.4, 0.25]])
SQUARES = np.random.default_rng(0).exponential(0.05, (12, 2))


def evaluated(expression):
    return NumpyFunction(expression)()


@cache
def prepared():
    with pm.Model() as model:
        field = Potts("field", np.zeros(2), beta=0, shape=3)
        mean, sd = pm.HalfNormal("mean", 1, shape=(2, 2)), pm.HalfNormal("sd", 1, shape=(2, 2))
        amounts = SparseAmounts("amounts", mean[field], sd[field], SCALE, ABSENT, TRACE)
        sizes = pt.stack([pm.LogNormal("first", -4, 1), pm.LogNormal("second", -4, 1)])
        variances = pt.stack([sizes.sum(), sizes[0] + 3 * sizes[1]])
        StudentSquares("squares", [1, 3], 4, variances, observed=SQUARES)
        Measured("image", amounts, LOADS * sizes, SHAPES, observed=ESTIMATES)
        pm.Normal("total", amounts.sum(1), 0.3, observed=[1, 1.5, 1])
    return model, Structure(model)


def settled():
    state = prepared()[1].initial_state()
    values = {"field": LABELS, "mean": MEANS, "sd": SDS, "first": 0.02, "second": 0.01}
    for name, value in values.items():
        state.set(name, np.asarray(value))
    return state


def log_prior(values, pixel, label):
    prior = SparseAmounts.dist(MEANS[label], SDS[label], SCALE[pixel], ABSENT, TRACE)
    return evaluated(pm.logp(prior, values))


def covariance(pixel):
    return np.tensordot(LOADS[pixel] * [0.02, 0.01], SHAPES, 1)


def test_the_steps_and_their_departures_are_named():
    table = explain_steps(prepared()[0])
    assert table["step"][["amounts", "first", "mean"]].tolist() == [
        "sparse Gibbs",
        "joint slice and Metropolis",
        "slice",
    ]
    assert table["departure"]["amounts"] == "none"
    assert table["departure"]["first"] == "image left out"
    assert all("summed out" in table["departure"][name] for name in ("field", "mean", "sd"))


def test_the_factors_add_up_to_the_logp():
    (model, structure), state = prepared(), settled()
    logp = model.compile_logp(jacobian=False, mode="FAST_COMPILE")
    assert structure.log_density(state) == pytest.approx(logp(state.point))


@pytest.mark.parametrize(
    "distribution",
    [SparseAmounts.dist(0.3, 0.4, 2, ABSENT, TRACE), StudentSquares.dist(3, 12, 0.1)],
    ids=["amounts", "squares"],
)
def test_draws_follow_the_density(distribution):
    grid = np.arange(0.0005, 12, 0.001)
    weights = np.exp(evaluated(pm.logp(distribution, grid))) * 0.001
    assert weights.sum() == pytest.approx(1, abs=1e-3)
    sized = pm.distributions.shape_utils.change_dist_size(distribution, 8000)
    draws = pm.draw(sized, random_seed=0, mode="FAST_COMPILE")
    assert_mean(np.c_[draws, draws < 0.1], [weights @ grid, weights @ (grid < 0.1)])


def test_amounts_are_drawn_from_their_conditional():
    state, rng, draws = settled(), np.random.default_rng(0), []
    update = Scan(prepared()[1]).updates["amounts"]
    for _ in range(2400):
        update(state, rng)
        draws.append(np.hstack([state["amounts"], state["amounts"] < 0.05]))
    axis = np.arange(0.0025, 3, 0.005)
    grid = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    for pixel, total in enumerate([1, 1.5, 1]):
        plain = stats.multivariate_normal.logpdf(grid, ESTIMATES[pixel], covariance(pixel))
        plain += stats.norm.logpdf(total, grid.sum(1), 0.3)
        weights = softmax(plain + log_prior(grid, pixel, LABELS[pixel]).sum(1))
        own, values = np.array(draws)[:, pixel], np.hstack([grid, grid < 0.05])
        assert_mean(own, weights @ values)
        assert_mean_differs(own, softmax(plain) @ values)


def test_the_clusters_see_the_exact_marginal_of_each_estimate():
    state, grid = settled(), np.arange(0.0005, 6, 0.001)[:, None]
    terms = np.zeros((2, 3, 2))
    for label, pixel in np.ndindex(2, 3):
        seen = stats.norm.logpdf(ESTIMATES[pixel], grid, np.sqrt(np.diag(covariance(pixel))))
        whole = logsumexp(seen + log_prior(grid, pixel, label), 0, 0.001)
        terms[label, pixel] = whole + np.log(SCALE[pixel])
    (factor,) = prepared()[1].children("mean")
    by_cluster = [terms[label, label == LABELS].sum(0) for label in (0, 1)]
    np.testing.assert_allclose(factor.log_terms(state), by_cluster, atol=1e-3)
    logits = np.zeros((2, 3), np.float32)
    factor.evidence(state, "field", 2)(logits, np.arange(3, dtype=np.int32))
    np.testing.assert_allclose(logits, terms.sum(2), atol=1e-3)


def test_the_errors_are_drawn_from_their_posterior_given_the_squares():
    (model, structure), state, rng, draws = prepared(), settled(), np.random.default_rng(0), []
    update, names = Scan(structure).updates["first"], ["first_log__", "second_log__"]
    for _ in range(800):
        update(state, rng)
        draws.append([state[name] for name in names])
    logp = NumpyFunction(
        model.logp([model[n] for n in ("first", "second", "squares")]), model.value_vars
    )
    axis = np.linspace(-9, -1, 36)
    grid = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    weights = softmax([logp(Overlay(state, dict(zip(names, x, strict=True)))) for x in grid])
    assert_mean(np.c_[draws, np.square(draws)], weights @ np.c_[grid, grid**2])
    assert_mean_differs(draws, [-4, -4])
