"""The distribution as a PyMC user meets it, and what it refuses."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from custom_steps import (
    ApproximationWarning,
    GibbsSweep,
    InverseWishart,
    LogUniform,
    Potts,
    explain_steps,
    label_probabilities,
    most_frequent_labels,
)
from custom_steps.graph.view import State, initial_point
from custom_steps.steps.variances import _bounded_gamma
from tests.support.monte_carlo import assert_mean
from tests.support.small_models import BUILDERS, MASK, SHAPE, build

QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 0}


def evaluate(expression):
    return expression.eval(mode="FAST_COMPILE")


def test_logp_is_normalised_without_neighbours_and_bounded_to_the_labels():
    field = Potts.dist(np.log([1, 3]), shape=(1, 2))
    assert evaluate(pm.logp(field, [[0, 1]])) == pytest.approx(np.log(3 / 16))
    assert evaluate(pm.logp(field, [[0, 2]])) == -np.inf


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_prior_predictive_sampling():
    prior = pm.sample_prior_predictive(30, model=build("paper"), random_seed=0)
    fields = prior.prior["lower"].values[0]
    assert fields.shape == (30, *SHAPE)
    assert set(fields[:, ~MASK].ravel()) == {0, 1, 2}
    assert not fields[:, MASK].any()
    assert np.isfinite(prior.prior_predictive["image"]).all()


@pytest.mark.parametrize("name", BUILDERS)
def test_the_quick_initial_point_is_pymcs(name):
    model = build(name)
    ours, theirs = initial_point(model), model.initial_point()
    assert list(ours) == list(theirs)
    for key, value in theirs.items():
        np.testing.assert_allclose(ours[key], value)
        assert ours[key].dtype == value.dtype


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"beta": -1}, "negative"),
        ({"neighbours": 6}, "4 or 8"),
        ({"mask": np.ones((2, 2), bool)}, "everywhere"),
        ({"edge_weights": np.ones((4, 2, 2))}, "shape"),
        ({"edge_weights": -np.ones((2, 2, 2))}, "not negative"),
        ({"shape": (3, 3)}, "does not fit"),
        ({"tempering": 0}, "tempering"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        Potts.dist(np.zeros((2, 2, 3)), **arguments)


def test_an_unknown_normaliser_is_never_ignored_silently():
    with pm.Model():
        unary = pt.log(pm.Dirichlet("shares", np.ones(3)))
        with pytest.raises(ValueError, match="normaliser"):
            Potts("z", unary, 0.5, shape=SHAPE)
        with pytest.raises(ValueError, match="normaliser"):
            Potts("z", unary, pm.HalfNormal("beta"), shape=SHAPE)
        with pytest.warns(ApproximationWarning, match="normaliser"):
            Potts("z", unary, 0.5, shape=SHAPE, approximate=True)
        with pytest.warns(ApproximationWarning, match="normaliser of 'z' depends on shares"):
            GibbsSweep()


@pytest.mark.parametrize(
    "couple",
    [
        lambda mean: mean + 0.1 * pt.roll(mean, 1, 0),
        lambda mean: mean - mean.mean(),
        lambda mean: pt.set_subtensor(mean[0, 0], mean[0, 0] * mean[2, 3]),
    ],
)
def test_a_likelihood_that_couples_pixels_is_refused(couple):
    with pm.Model():
        z = Potts("z", np.zeros(3), 0.5, shape=SHAPE)
        pm.Normal("y", couple(pm.Normal("means", shape=3)[z]), observed=np.ones(SHAPE))
        with pytest.raises(ValueError, match="couples pixels"):
            pm.sample(**QUIET)


def test_data_on_masked_pixels_is_refused():
    with pm.Model():
        z = Potts("z", np.zeros(3), 0.5, mask=MASK)
        pm.Normal("y", pm.Normal("means", shape=3)[z], observed=np.ones(SHAPE))
        with pytest.raises(ValueError, match="masked pixels"):
            GibbsSweep()


def test_a_step_does_not_outlive_its_data():
    with pm.Model():
        z = Potts("z", np.zeros(2), 0.5, shape=SHAPE)
        pm.Normal("y", z, observed=pm.Data("data", np.ones(SHAPE)))
        step = GibbsSweep()
        pm.set_data({"data": np.zeros(SHAPE)})
        with pytest.raises(ValueError, match="changed after"):
            step.step(step.structure.view.point)


@pytest.mark.parametrize(
    "sd", [lambda v: 2 * pt.sqrt(v), lambda v: v, lambda v: pt.sqrt(pt.maximum(v, 1e-6))]
)
def test_what_only_looks_conjugate_is_sliced(sd):
    with pm.Model() as model:
        z = Potts("z", np.zeros(3), 0.5, shape=SHAPE)
        pm.Normal("y", 0, sd(pm.InverseGamma("v", 2, 1, shape=3))[z], observed=np.ones(SHAPE))
    assert explain_steps(model).loc["v", "step"] == "slice"


def test_an_empty_cluster_draws_from_its_prior():
    step, rng = GibbsSweep(model=build("paper")), np.random.default_rng(0)
    state, draws = State(step.structure.view, step.structure.view.point), []
    assert not state["lower"].any()
    for _ in range(2000):
        for name in ("mean", "variance"):
            step.updates[name](state, rng)
        draws.append([state["mean"][2] ** 2, 1 / state["variance"][2]])
    assert_mean(draws, [[1 / 6], [10]])


@pytest.mark.parametrize(("low", "high"), [(0.5, 2), (8, 20), (1e-4, 1e-3)])
def test_a_variance_against_its_bounds(low, high):
    ones = np.ones(4000)
    draws = _bounded_gamma(3 * ones, 2 * ones, low, high, np.random.default_rng(0))
    assert_mean(draws, stats.gamma(3, scale=0.5).expect(lb=low, ub=high, conditional=True))


def test_the_extra_priors_match_scipy():
    scale, value = np.array([[2, 0.5], [0.5, 1]]), np.array([[0.7, -0.1], [-0.1, 0.4]])
    logp = evaluate(pm.logp(InverseWishart.dist(9, scale), value))
    assert logp == pytest.approx(stats.invwishart.logpdf(value, 9, scale))
    draws = pm.draw(InverseWishart.dist(9, scale, size=4000), random_seed=0, mode="FAST_COMPILE")
    assert_mean(draws, scale / 6)
    logp = evaluate(pm.logp(LogUniform.dist(0.1, 10), [0.01, 2]))
    np.testing.assert_allclose(logp, stats.loguniform.logpdf([0.01, 2], 0.1, 10))


def test_plain_sampling_shares_the_work_with_nuts():
    truth = np.arange(16)[:, None] // 8 + np.zeros(16, int)
    image = np.array([-1, 1])[truth] + 0.3 * np.random.default_rng(0).standard_t(4, truth.shape)
    with pm.Model() as model:
        z = Potts("z", np.zeros(2), 1.0, shape=truth.shape)
        centres = pm.Normal("centres", 0, 3, shape=2)
        pm.StudentT("y", nu=4, mu=centres[z], sigma=0.3, observed=image)
    trace = pm.sample(100, tune=100, chains=1, model=model, **QUIET)
    assert {"log_density", "tree_depth"} <= set(trace.sample_stats.data_vars)
    assert abs(np.mean(most_frequent_labels(trace, "z") == truth) - 0.5) > 0.48
    np.testing.assert_allclose(label_probabilities(trace, "z").sum("label"), 1)
    # Five standard errors of a mean of 128 pixels.
    found = np.sort(trace.posterior["centres"].mean(("chain", "draw")))
    np.testing.assert_allclose(found, [-1, 1], atol=5 * 0.36 / np.sqrt(128))
