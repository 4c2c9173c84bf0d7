"""The verdict passes well-mixed chains, and fails those in different modes."""

import numpy as np
import pymc as pm

import pymc_hb as hb
from tests.support.made_up import made_up_result
from tests.support.scenes import QUICK, fields, quick_fit, scene


def test_a_well_mixed_run_passes():
    result = quick_fit(preset="paper", endmembers=scene().endmembers, n_clusters=4, draws=1000)
    found = result.diagnostics()
    assert found.ok, found
    assert {
        "log_density",
        "class_areas",
        "noise_variance",
        "watched_abundances",
        "wrong_label_share",
    } == set(found.table.index[~found.table["by_cluster"]])
    assert found.agreement["classes"] > 0.99


def test_chains_in_different_modes_are_named_as_such():
    # Three groups and two clusters: each chain merges another pair, and cannot leave it.
    _, classes = fields(3)
    image = np.eye(3)[classes - 1] + 0.05 * np.random.default_rng(0).normal(size=(60, 60, 3))
    with pm.Model():
        hb.stages.gaussian_features(hb.stages.cluster_field(2, beta=1, shape=(60, 60)), image)
        starts = [{"clusters": classes == alone} for alone in (1, 2)]
        means = [[1 - np.eye(3)[j], 2 * np.eye(3)[j]] for j in (0, 1)]
        for start, mean in zip(starts, means, strict=True):
            start["feature_means"] = np.array(mean) / 2
        found = hb.sample(**QUICK | {"draws": 100}, initvals=starts).diagnostics()
    assert not found.ok
    assert "different modes" in found.verdict


def test_one_short_chain_does_not_pass():
    found = quick_fit(preset="paper", chains=1).diagnostics()
    assert not found.ok
    assert "chains=2" in found.verdict


def test_the_residual_map_shows_a_material_that_the_endmembers_lack():
    image = scene().image.copy()
    image[10:14, 20:24, ::2] += 0.3
    residual = quick_fit(image, preset="paper", endmembers=scene().endmembers).residual.values
    assert residual[10:14, 20:24].min() > np.sort(residual, None)[-17]


def test_a_default_fit_passes_and_the_same_cut_short_does_not():
    assert quick_fit(draws=None, tune=None).diagnostics().ok
    assert "too short" in quick_fit(draws=8).diagnostics().verdict


def with_draws(values):
    result = made_up_result(sampled=["noise_variance"])
    result._run.posterior = result._run.posterior[[]]
    result._run.posterior["noise_variance"] = ("chain", "draw", "element")[: values.ndim], values
    return result.diagnostics()


def test_a_stuck_chain_a_nan_and_one_unmixed_element_each_fail():
    rng = np.random.default_rng(0)
    stuck = rng.normal(size=(2, 100))
    with_nan = rng.normal(size=(2, 100))
    wide = rng.normal(size=(2, 100, 900))
    assert with_draws(stuck).ok
    stuck[1], with_nan[0, 7] = 0, np.nan
    wide[1, :, 517] += 5
    assert "stuck" in with_draws(stuck).verdict
    assert "not finite" in with_draws(with_nan).verdict
    assert with_draws(wide).table.loc["noise_variance", "r_hat"] > 1.5
