"""Each update against differences of the PyMC model's own log-density."""

from functools import cache

import numpy as np
import pytest

from custom_steps import GibbsSweep, explain_steps
from custom_steps.graph.numpy_function import NumpyFunction, walk
from custom_steps.graph.view import State
from custom_steps.steps.scan import auxiliary_updates
from tests.support.monte_carlo import assert_mean, assert_mean_differs, run_step
from tests.support.small_models import BUILDERS, build

GAUSSIAN, SIMPLEX = "Gaussian Gibbs", "simplex Gaussian Gibbs"
VARIANCE, WISHART = "inverse-gamma Gibbs", "inverse-Wishart Gibbs"
PIXELS = "Metropolis, all pixels at once"
METHODS = {
    "paper": {
        "latent": GAUSSIAN,
        "mean": SIMPLEX,
        "variance": VARIANCE,
        "noise": VARIANCE,
        "table": "Dirichlet Gibbs",
    },
    "sampled_loadings": {
        "latent": GAUSSIAN,
        "mean": GAUSSIAN,
        "precision": VARIANCE,
        "loadings": GAUSSIAN,
        "noise": VARIANCE,
    },
    "non_negative": {
        "latent": "non-negative Gaussian slice",
        "mean": "slice",
        "variance": "slice",
        "loadings": GAUSSIAN,
        "noise": "slice",
    },
    "full_covariance": {"mean": GAUSSIAN, "covariance": WISHART},
    "shared_covariance": {"latent": GAUSSIAN, "mean": "slice", "covariance": WISHART},
    "noisy_labels": {"confidence": "beta Gibbs", "mean": GAUSSIAN, "covariance": WISHART},
    "shared_heavy_tails": {"mean": "slice", "covariance": WISHART},
    "diagonal_heavy_tails": {"variance": VARIANCE},
    "hierarchical": {"mean": SIMPLEX, "variance": "slice", "level": "slice"},
    "counts": {"latent": "gamma-Poisson Gibbs", "profiles": "gamma-Poisson Gibbs"},
    "student_noise": {"latent": PIXELS, "noise": "slice"},
    "dirichlet_shares": {"latent": PIXELS, "alpha": "Metropolis, by cluster", "noise": VARIANCE},
    "bilinear": {"latent": PIXELS, "noise": VARIANCE},
    "sources": {"skill": "beta Gibbs"},
    "coarse": {"table": "Dirichlet Gibbs"},
}


@cache
def prepared(name):
    model = build(name)
    step = GibbsSweep(model=model, rng=0)
    point = run_step(step, step.structure.view.point, 5, tune=5)[-1]
    return model, step, point, NumpyFunction(model.logp(), model.value_vars)


@pytest.mark.parametrize("name", METHODS)
def test_updates_are_assigned_from_the_graph(name):
    steps = explain_steps(prepared(name)[0])["step"]
    assert steps[list(METHODS[name])].to_dict() == METHODS[name]


@pytest.mark.parametrize("name", BUILDERS)
def test_factors_add_up_to_the_logp_that_pytensor_compiles(name):
    model, step, point, logp = prepared(name)
    ours = step.structure.log_density(State(step.structure.view, point))
    assert ours == pytest.approx(model.compile_logp(jacobian=False, mode="FAST_COMPILE")(point))
    assert logp(point) == pytest.approx(model.compile_logp(mode="FAST_COMPILE")(point))


@pytest.mark.parametrize("name", [name for name in BUILDERS if name != "half_normal"])
def test_label_conditionals_are_differences_of_logp(name):
    _, step, point, logp = prepared(name)
    for field in step.structure.fields:
        logits = step.updates[field].logits(State(step.structure.view, point))
        expected = np.empty(logits.shape)
        for site, pixel in enumerate(step.updates[field].lattice.pixels):
            for label in range(logits.shape[1]):
                changed = point[field].copy()
                changed.flat[pixel] = label
                expected[site, label] = logp({**point, field: changed})
        np.testing.assert_allclose(
            logits - logits[:, :1], expected - expected[:, :1], rtol=1e-4, atol=1e-4
        )


def logp_with(model, key):
    """The model's log-density without the terms that the value `key` does not enter."""
    terms = [
        term.sum()
        for term in model.logp(sum=False)
        if key in {x.name for x in walk([term], model.value_vars)}
    ]
    return NumpyFunction(sum(terms), model.value_vars)


def stein_terms(name, variable, move, draws=800):
    """Terms with mean zero if, and only if, two moments match the model's conditional.

    Integrating by parts, E[h'(x) + h(x) d logp / dx] = 0. We take h = x and h = x (x - its mean),
    which also vanish at a wall at zero, for the variable's first and last element.
    """
    model, step, point, _ = prepared(name)
    view, rng = step.structure.view, np.random.default_rng(1)
    key, state = view.value_names[variable], State(view, point)
    logp, values, slopes = logp_with(model, key), [], []
    for _ in range(draws):
        move(state, rng)
        values.append(state[key].ravel()[[0, -1]])
        slopes.append([])
        here = logp(state.point)
        for element in (0, -1):
            moved = state[key].copy()
            moved.flat[element] += 1e-7
            slopes[-1].append((logp({**state.point, key: moved}) - here) / 1e-7)
    x, slope = np.array(values), np.array(slopes)
    centred = x - x.mean(0)
    if name == "non_negative" and variable == "latent":
        return np.hstack([1 + x * slope, x + centred + x * centred * slope])
    return np.hstack([slope, 1 + centred * slope])


@pytest.mark.parametrize(
    ("name", "variable"), [(name, variable) for name in METHODS for variable in METHODS[name]]
)
def test_continuous_updates_follow_the_slope_of_logp(name, variable):
    step = prepared(name)[1]

    def move(state, rng):
        for update in [*auxiliary_updates(step.structure), step.updates[variable]]:
            update(state, rng)

    assert_mean(stein_terms(name, variable, move), 0)


@pytest.mark.parametrize("variable", ["sd", "latent"])
def test_a_sweep_that_sums_out_the_latent_values_follows_the_slope_of_logp(variable):
    step = prepared("half_normal")[1]
    assert step.updates["sd"].method == "Metropolis, collapsed"
    assert_mean(stein_terms("half_normal", variable, step.scan, 2000), 0)


def test_an_update_that_is_too_wide_fails():
    update = prepared("paper")[1].updates["noise"]

    def too_wide(state, rng):
        update(state, rng)
        state.set("noise", state["noise"] * rng.lognormal(0, 0.2))

    assert_mean_differs(stein_terms("paper", "noise", too_wide), 0)
