"""A Potts field whose couplings come from a Gaussian process, against enumeration."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import softmax

from custom_steps import GaussianIndicators, GibbsSweep, NoisyLabels, Potts, explain_steps
from custom_steps.steps.coupled import CoupledLabelUpdate
from tests.support.monte_carlo import (
    assert_mean,
    assert_mean_differs,
    every_field,
    one_hot,
    run_step,
)

RNG = np.random.default_rng(0)
PLACES = RNG.normal(size=5)
KERNEL, SLOPES = np.exp(-abs(PLACES[:, None] - PLACES)), RNG.normal(0, 0.3, (5, 3))
SLOPES -= SLOPES.mean(1, keepdims=True)
SITES, GIVEN, POWER = np.array([0, 0, 0, 1, 2, 3]), np.array([0, 0, 1, 1, 2, 0]), 0.6
STATES = every_field(np.ones(5, bool), 3)


def declare():
    with pm.Model() as model:
        weight, slope = pm.Gamma("weight", 4, 10), pm.Normal("slope", 0.5, 0.5)
        z = Potts("z", np.zeros(3), shape=5, renumber=False)
        cov = weight * KERNEL + 0.1 * np.eye(5)
        GaussianIndicators("indicators", z, 1 / 3 + slope * SLOPES, cov, POWER)
        NoisyLabels("labels", z[SITES], pm.Beta("confidence", 4, 2), 3, observed=GIVEN)
    return model


def naive_process(weight, slope, power=POWER):
    """For each state. Two orthonormal contrasts hold all that three indicators do."""
    contrasts = np.array([[1, -1, 0], [1, 1, -2]]) / np.sqrt([[2], [6]])
    gaps = contrasts @ (one_hot(STATES, 3) - slope * SLOPES).mT
    return power * stats.multivariate_normal(cov=weight * KERNEL + 0.1 * np.eye(5)).logpdf(
        gaps
    ).sum(1)


def exact(power=POWER):
    """The means of the indicators, the weight, the slope and the confidence."""
    weights, slopes = np.linspace(0.005, 2, 100), np.linspace(-2, 3, 41)
    grid = np.array([[naive_process(w, s, power) for s in slopes] for w in weights])
    grid += stats.gamma(4, scale=0.1).logpdf(weights)[:, None, None]
    grid += stats.norm(0.5, 0.5).logpdf(slopes)[:, None]
    right = (STATES[:, SITES] == GIVEN).sum(1)
    orders = stats.binom.logpmf(right, 6, 0.5)
    chances = softmax(
        grid + stats.betabinom.logpmf(right, 6, 4, 2) - orders - (6 - right) * np.log(2)
    )
    by_state = chances.sum((0, 1))
    means = chances.sum((1, 2)) @ weights, chances.sum((0, 2)) @ slopes, by_state @ (4 + right) / 12
    return np.r_[np.tensordot(by_state, one_hot(STATES, 3), 1).ravel(), means]


def features(z, weight, slope, confidence):
    return np.column_stack([one_hot(z, 3).reshape(len(z), -1), weight, slope, confidence])


def test_the_logp_is_the_gaussian_density_and_the_steps_see_the_same():
    model = declare()
    logp, structure = model.compile_logp([model["indicators"]]), GibbsSweep(model=model).structure
    for state in (0, 77, 200):
        found = structure.initial_state()
        for name, value in {"z": STATES[state], "weight": 0.7, "slope": -0.4}.items():
            found.set(name, np.asarray(value))
        expected = naive_process(0.7, -0.4)[state]
        assert logp(found.point) == pytest.approx(expected)
        assert structure.factors["indicators"].log_terms(found) == pytest.approx(expected)


def test_plain_sample_picks_the_steps_and_matches_enumeration():
    model = declare()
    steps = explain_steps(model)
    assert steps["step"].tolist().count("elliptical slice") == 2
    assert steps.loc["z", "step"] == CoupledLabelUpdate.method
    assert (steps["departure"] == "none").all()
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    draws = pm.sample(4000, tune=50, chains=1, model=model, random_seed=0, **quiet).posterior
    found = features(*(draws[name].values[0] for name in ("z", "weight", "slope", "confidence")))
    assert_mean(found, exact())
    assert_mean_differs(found, exact(power=1))


def test_the_reported_probabilities_average_to_the_marginals():
    with pm.Model() as model:
        z = Potts("z", SLOPES, renumber=False)
        GaussianIndicators(
            "indicators", z, np.full(3, 1 / 3), 0.3 * KERNEL + 0.1 * np.eye(5), POWER
        )
    step = GibbsSweep(model=model, rng=0)
    point, step.reported, found = run_step(step, step.structure.view.point, 1)[0], ["z"], []
    for _ in range(400):
        point, (stats_,) = step.step(point)
        found.append(stats_["conditionals"]["z"])
    chances = softmax(naive_process(0.3, 0) + SLOPES[range(5), STATES].sum(1))
    assert_mean(found, np.tensordot(chances, one_hot(STATES, 3), 1))


def test_a_field_with_edges_of_its_own_or_two_axes_is_refused():
    with pm.Model():
        with pytest.raises(ValueError, match="one axis"):
            GaussianIndicators(
                "grid", Potts("g", np.zeros(3), shape=(2, 2)), np.ones(3) / 3, KERNEL
            )
        GaussianIndicators("chain", Potts("z", SLOPES, 0.5), np.ones(3) / 3, KERNEL)
        with pytest.raises(ValueError, match="no beta"):
            explain_steps()
