"""Models as PyMC's users write them: each gets the right posterior, or a refusal."""

import subprocess
import sys

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_hb as hb
from tests.support.monte_carlo import assert_mean
from tests.support.scenes import QUICK, fitted, quick_fit

PLAIN = {"tune": 20, "chains": 1, "progressbar": False, "compute_convergence_checks": False}


def noisy(values, sd):
    return values + np.random.default_rng(0).normal(0, sd, np.shape(values))


def square():
    truth = np.zeros((24, 24), int)
    truth[8:16, 8:16] = 1
    return truth


@pytest.mark.parametrize("origin", [0, 1.7e9])
def test_a_rare_label_is_not_inverted_even_far_from_zero(origin):
    with pm.Model():
        z = hb.Potts("z", np.log([0.9, 0.1]), beta=0.6, shape=(24, 24))
        mu, v = pm.Normal("mu", origin, 10, shape=2), pm.InverseGamma("v", 2, 0.5)
        pm.Normal("obs", mu[z], pt.sqrt(v), observed=origin + noisy(3.0 * square(), 0.5))
        result = hb.sample(**QUICK, chains=4)
    assert (result.clusters == square()).mean() > 0.99
    assert float(result.idata.posterior["v"].mean()) == pytest.approx(0.25, abs=0.06)


def test_a_maps_mean_and_spread_survive_any_unit_and_origin():
    units = {"plain": (1, 0), "tiny": (1e-25, 0), "huge": (1e25, 0), "far": (1, 1.7e9)}
    with pm.Model():
        z = hb.Potts("z", np.zeros(2), beta=0.6, shape=(24, 24))
        level = pm.Normal("mu", [0, 3], 1)[z]
        pm.Normal("obs", level, 2, observed=noisy(3.0 * square(), 2))
        for name, (unit, origin) in units.items():
            pm.Deterministic(name, origin + unit * (level + np.arange(24)))
        result = hb.sample(**QUICK, chains=2, keep_every=1)
    draws = result.pixel_draws.posterior["plain"].values
    for name, (unit, origin) in units.items():
        mean, sd = (result.maps[n].values.astype(float) for n in (name, f"{name}_sd"))
        np.testing.assert_allclose((mean - origin) / unit, draws.mean((0, 1)), atol=1e-4)
        np.testing.assert_allclose(sd / unit, draws.std((0, 1)), atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_few_labels_decide_the_numbering(seed):
    truth = np.repeat((np.arange(36) // 12)[None], 36, 0)
    labels = np.zeros_like(truth)
    labels[25:30, [5, 17, 30]] = [1, 2, 3]
    with pm.Model():
        z = hb.stages.class_field(labels)
        mu, v = pm.Normal("mu", 0, 10, shape=3), pm.InverseGamma("v", 2, 0.5)
        pm.Normal("obs", mu[z], pt.sqrt(v), observed=noisy(np.array([4.0, 0, 2])[truth], 0.4))
        assert (hb.sample(**QUICK | {"seed": seed}).classes == truth + 1).mean() > 0.99


def test_deterministics_follow_a_renumbering():
    with pm.Model():
        z = hb.Potts("z", np.zeros(2), beta=0.7, shape=(24, 24), initval=square())
        pm.Normal(
            "obs", pm.Normal("mu", 0, 5, shape=2)[z], 0.4, observed=noisy(3.0 * square(), 0.4)
        )
        pm.Deterministic("area", pt.eq(z, 1).sum())
        starts = [{"z": square(), "mu": [0, 3.0]}, {"z": 1 - square(), "mu": [3.0, 0]}]
        result = hb.sample(**QUICK, initvals=starts)
    assert abs(result.idata.posterior["area"] - result.clusters.sum()).max() < 2


def test_a_beta_that_pm_do_makes_random_gets_its_normaliser():
    labels = np.array([[0, 0, 1], [0, 0, 1], [0, 1, 1]])
    with pm.Model() as model:
        r = pm.Uniform("r", 0, 2)
        z = hb.Potts("z", np.zeros(2), beta=pm.Data("b", 0.7), shape=(3, 3))
        pm.Normal("obs", 3.0 * z, 0.2, observed=3.0 * labels)
    with pm.do(model, {"b": 1 * r}):
        # By enumeration it is 0.72 with a deviation of 0.4. Without the normaliser it is 1.87.
        assert pm.sample(800, random_seed=0, **PLAIN).posterior["r"].mean() == pytest.approx(
            0.72, abs=0.1
        )


def test_data_on_a_new_grid_is_refused():
    with pm.Model(coords={"row": range(3), "col": range(3)}):
        data = pm.Data("data", np.eye(3), dims=("row", "col"))
        z = hb.Potts("z", np.zeros(2), beta=0.7, dims=("row", "col"))
        pm.Normal("obs", pm.Normal("mu", [0, 2], 1)[z], 1, observed=data, dims=("row", "col"))
        pm.set_data({"data": np.eye(4)}, coords={"row": range(4), "col": range(4)})
        with pytest.raises(ValueError, match=r"(?i)declare"):
            pm.sample(5, **PLAIN)


def test_a_product_of_two_fields_is_sampled():
    with pm.Model():
        a, b = (hb.Potts(name, np.zeros(2), beta=0.5, shape=(2, 3)) for name in "ab")
        pm.Normal("obs", 2.0 * a * b, 0.1, observed=[[0, 0, 2], [0, 0, 0]])
        draws = pm.sample(50, random_seed=0, **PLAIN).posterior
    assert np.array_equal((draws["a"].values * draws["b"].values)[0, -1], [[0, 0, 1], [0, 0, 0]])


def test_predictions_from_a_trace_without_pixels_are_refused():
    result = fitted("paper")
    with result.model, pytest.raises(ValueError, match="pixel_draws"):
        pm.sample_posterior_predictive(result.idata, var_names=["image"], progressbar=False)


@pytest.mark.filterwarnings("ignore")
def test_arviz_compares_models_on_their_labels():
    good = fitted("auto")
    bad = good.refit(priors={"evidence_weights": pm.Gamma.dist(1e4, 1e7)}, **QUICK)
    assert bad.held_out_score < good.held_out_score < 0
    assert az.loo(good.idata, var_name="labels") is not None
    assert az.compare({"bad": bad.idata, "good": good.idata}, var_name="labels").index[0] == "good"


def test_pymcs_keywords_work_or_are_refused_by_name():
    model, seen = fitted("paper").model, []
    quick = {"draws": 3, "tune": 2, "chains": 1, "progress": False}
    result = hb.sample(
        model, **quick, random_seed=5, target_accept=0.9, callback=lambda **draw: seen.append(draw)
    )
    assert (result.settings["seed"], len(seen)) == (5, 5)
    with pytest.raises(hb.InputError, match="trace"):
        hb.sample(model, **quick, trace=object())


def test_a_refit_that_alters_nothing_reports_nothing():
    result = quick_fit(np.random.default_rng(0).normal(size=(40, 48, 4)))
    for seed in (1, 2, 3):
        again = result.refit(**QUICK | {"seed": seed})
        assert (result.classes != again.classes).any()
        assert not result.compare(again).changed.any()


def test_a_script_without_a_main_guard_runs_where_workers_are_spawned(tmp_path):
    scene = hb.evaluation.synthetic_scene((20, 20), 3, 3, 2, n_bands=8)
    keywords = {"draws": 5, "tune": 2, "seed": 0, "progress": False}
    here = hb.fit(scene.image, scene.labels, cores=1, **keywords)
    (script := tmp_path / "plain.py").write_text(
        "import pymc_hb as hb\n"
        "scene = hb.evaluation.synthetic_scene((20, 20), 3, 3, 2, n_bands=8)\n"
        f"result = hb.fit(scene.image, scene.labels, cores=2, mp_ctx='spawn', **{keywords})\n"
        "print(result.classes.values.tolist())\n"
    )
    printed = subprocess.check_output([sys.executable, script], text=True)
    assert printed.strip() == str(here.classes.values.tolist())


def test_the_papers_preset_keeps_a_large_class_that_has_few_labels():
    truth = np.tile(np.arange(40) >= 32, (40, 1)) + 1
    labels = np.zeros_like(truth)
    labels[:10, 32:], labels[:5, :4] = 2, 1
    spectra = np.array([[0.2, 0.8, 0.5, 0.1], [0.7, 0.1, 0.4, 0.6]])
    image = noisy(spectra[truth - 1], 0.01)
    result = quick_fit(image, labels, preset="paper", endmembers=spectra, n_clusters=2)
    assert (result.classes == truth).mean() > 0.9
    with pm.Model():
        clusters = hb.stages.cluster_field(2, hb.stages.class_field(labels))
        hb.stages.linear_mixing(clusters, image, spectra)
        drawn = pm.sample(20, tune=50, chains=1, random_seed=0, progressbar=False)
    assert (drawn.posterior["classes"].values + 1 == truth).mean() > 0.9


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_imputed_values_do_not_hold_the_labels_of_their_gap():
    signal = np.array([[0.0, np.nan, 1.0]])
    with pm.Model():
        field = hb.Potts("field", np.log([0.3, 0.7]), shape=(1, 3), renumber=False)
        pm.Normal("signal", field, 0.01, observed=signal)
        result = hb.sample(draws=800, tune=10, chains=1, seed=0, progress=False)
    assert_mean(result.idata.posterior["signal_unobserved"].values.ravel(), 0.7)
