"""Swapped priors, against posteriors computed on a grid."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import softmax

import pymc_hb as hb
from tests.support.monte_carlo import assert_mean
from tests.support.scenes import QUICK, class_fit, fields, fitted, scattered_labels, scene

# One cluster and one material: the abundances integrate out, leaving a posterior in 3 dimensions.
ENDMEMBER = np.array([[0.6, 0.8]])
RNG = np.random.default_rng(0)
IMAGE = RNG.normal(0.9, 0.2, (3, 4, 1)) @ ENDMEMBER + RNG.normal(0, 0.1, (3, 4, 2))
CASES = {
    "conjugate": {
        "cluster_means": (lambda: pm.Normal.dist(0.5, 0.3), stats.norm(0.5, 0.3)),
        "cluster_variances": (lambda: pm.InverseGamma.dist(3, 0.1), stats.invgamma(3, scale=0.1)),
        "noise_variance": (lambda: pm.InverseGamma.dist(4, 0.1), stats.invgamma(4, scale=0.1)),
    },
    "general": {
        "cluster_means": (lambda: pm.Laplace.dist(0.7, 0.1), stats.laplace(0.7, 0.1)),
        "cluster_variances": (
            lambda: pm.LogNormal.dist(-4, 0.7),
            stats.lognorm(0.7, scale=np.exp(-4)),
        ),
        "noise_variance": (lambda: pm.Gamma.dist(3, 100), stats.gamma(3, scale=0.01)),
    },
    "hierarchical": {
        "cluster_means": (lambda: pm.Normal.dist(0.5, 0.3), stats.norm(0.5, 0.3)),
        "cluster_variances": (
            lambda: (
                lambda name, dims: pm.LogNormal(name, pm.Normal("level", -4, 0.6), 0.8, dims=dims)
            ),
            stats.lognorm(1.0, scale=np.exp(-4)),
        ),
        "noise_variance": (lambda: pm.InverseGamma.dist(4, 0.1), stats.invgamma(4, scale=0.1)),
    },
}


@pytest.mark.parametrize("case", CASES)
def test_the_posterior_matches_a_grid(case):
    priors = {name: make() for name, (make, _) in CASES[case].items()}
    model = hb.build_model(IMAGE, preset="paper", endmembers=ENDMEMBER, n_clusters=1, priors=priors)
    steps = set(hb.explain_steps(model)["step"])
    assert ("slice" in steps) == (case != "conjugate")
    assert "PyMC's own choice" not in steps
    draws = hb.sample(model, **QUICK | {"draws": 3000, "tune": 200, "chains": 1}).idata.posterior
    logs = np.linspace(-9, 0, 90)
    mean, variance, noise = grid = np.meshgrid(
        np.linspace(0.2, 1.4, 121), np.exp(logs), np.exp(logs)
    )
    density = np.log(variance * noise)
    for axis, (_, prior) in zip(grid, CASES[case].values(), strict=True):
        density += prior.logpdf(axis)
    for along, across in IMAGE.reshape(-1, 2) @ [[0.6, -0.8], [0.8, 0.6]]:
        density += stats.norm.logpdf(along, mean, np.sqrt(variance + noise))
        density += stats.norm.logpdf(across, 0, np.sqrt(noise))
    expected = [(softmax(density) * np.log(axis)).sum() for axis in grid]
    assert_mean(np.log([draws[name].values.ravel() for name in CASES[case]]).T, expected)


def build(priors, **keywords):
    labels = scattered_labels(scene().classes)
    return hb.build_model(scene().image, labels, priors=priors, **{"preset": "paper"} | keywords)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"variances": pm.HalfNormal.dist()}, "valid names.*cluster_variances"),
        ({"cluster_variances": pm.Normal.dist(10, 1)}, "wrong support"),
        ({"cluster_variances": pm.Uniform.dist(-1, 1)}, "wrong support"),
        ({"noise_variance": pm.Poisson.dist(3)}, "wrong support"),
        ({"interaction": pm.Beta.dist(1, 1)}, "wrong support"),
        ({"confidence": pm.Gamma.dist(2, 2)}, "wrong support"),
        ({"noise_variance": lambda name: pm.Normal(name)}, "wrong support"),
        ({"interaction": pm.Dirichlet.dist(np.ones(99))}, "does not fit"),
        ({"cluster_variances": lambda name: pm.HalfNormal(name)}, "needs the shape"),
        ({"noise_variance": 0.1}, "unnamed distribution"),
        ({"beta_clusters": pm.HalfNormal.dist()}, "normaliser"),
    ],
)
def test_bad_priors_are_refused(priors, message):
    with pytest.raises(hb.InputError, match=message):
        build(priors)


def test_every_continuous_variable_of_auto_takes_a_prior():
    priors = {
        "cluster_means": pm.Exponential.dist(3),
        "cluster_variances": pm.Truncated.dist(pm.LogNormal.dist(-5, 1), upper=1),
        "noise_variance": pm.HalfNormal.dist(0.01),
        "spectral_variation": pm.HalfNormal.dist(0.1),
        "brightness_variation": pm.Exponential.dist(10),
        "own_brightness_share": pm.Uniform.dist(0, 1),
        "interaction": pm.Dirichlet.dist(np.full(6, 0.1)),
        "confidence": pm.Uniform.dist(0.6, 0.7),
        "beta_classes": pm.Uniform.dist(0.1, 0.5),
        "evidence_weights": pm.HalfNormal.dist(1),
        "class_noise": pm.LogNormal.dist(-1, 0.5),
        "feature_means": pm.Laplace.dist(0, 1),
        "feature_variances": pm.LogNormal.dist(-2, 1),
    }
    model = build(priors, preset="auto", n_clusters=6, covariance="diagonal")
    result = hb.sample(model, **QUICK)
    models = model, result.unmixing_model
    names = {rv.name for each in models for rv in each.free_RVs}
    assert names == {*priors, "true_classes", "classes", "clusters", "amounts"}
    assert not any("PyMC's own choice" in set(hb.explain_steps(each)["step"]) for each in models)
    posterior = result.idata.posterior
    assert 0.69 < posterior["confidence"].mean() < 0.7
    assert np.mean(result.predict(scene().image, progress=False).classes == scene().classes) > 0.9


def test_a_prior_on_the_granularity_smooths_by_its_mean_and_says_so():
    image, classes = fields(3, 10, (40, 40), noise=0.6)
    plain = class_fit(image, classes * (np.indices(classes.shape) % 5 == 2).all(0))
    with pytest.warns(hb.InputWarning, match="prior's mean"):
        drawn = plain.refit(priors={"beta_classes": pm.Uniform.dist(0.45, 0.55)}, **QUICK)
    fixed = plain.refit(beta_classes=0.5, **QUICK).class_probabilities
    gaps = [float(abs(x.class_probabilities - fixed).mean()) for x in (drawn, plain)]
    assert gaps[0] < gaps[1] / 3


def test_a_prior_on_many_feature_means_needs_no_nuts():
    settings = {"preset": "auto", "n_clusters": 20, "n_features": 8, "covariance": "full"}
    model = build({"feature_means": pm.Laplace.dist(0, 1)}, **settings)
    model = hb.sample(model, **QUICK | {"draws": 2, "tune": 0}).unmixing_model
    assert hb.explain_steps(model).loc["feature_means", "step"] == "slice"


def test_one_distribution_serves_many_models():
    prior = pm.LogNormal.dist(-5, 1)
    first, second = (build({"cluster_variances": prior}, n_clusters=k) for k in (2, 5))
    assert prior.name is None
    assert first["cluster_variances"] is not second["cluster_variances"]


@pytest.mark.parametrize("preset", ["paper", "auto"])
def test_refit_goes_on_from_the_last_state_under_the_new_prior(preset, monkeypatch):
    before = fitted(preset)
    monkeypatch.setattr("custom_steps.GibbsSweep.start", lambda *_: None)
    tight = {"noise_variance": pm.InverseGamma.dist(1e9, 1e9 * 0.02)}
    after = before.refit(priors=tight, confidence=0.7, tune=0, draws=2, cores=1, progress=False)
    np.testing.assert_allclose(after.idata.posterior["noise_variance"], 0.02, rtol=1e-3)
    assert after.settings["confidence"] == 0.7
    # With neither tuning nor a start from the data, only the last state gives the same map.
    assert np.mean(after.classes == before.classes) > 0.97
    monkeypatch.undo()
    restored = after.refit(priors={"noise_variance": None}, tune=30, cores=1, progress=False)
    assert restored.idata.posterior["noise_variance"].max() < 0.002


def test_refit_leaves_a_last_state_that_the_new_prior_forbids():
    priors = {"cluster_variances": pm.Uniform.dist(0.5, 0.6)}
    after = fitted("paper").refit(priors=priors, cores=1, progress=False)
    assert np.isfinite(after.idata.sample_stats["lp"]).all()
    assert after.idata.posterior["cluster_variances"].min() >= 0.5
