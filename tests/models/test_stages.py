"""Models of the user's own: by hand, and from each low-level stage."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.linalg import subspace_angles
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_rand_score

import pymc_hb as hb
from custom_steps import most_frequent_labels
from pymc_hb.scene.endmembers import vca
from tests.support.scenes import QUICK, accuracy, fields, scattered_labels, scene

TRUTH = fields(3, 8, (32, 32))[1] - 1


def by_hand():
    labels = scattered_labels(scene().classes)[..., None]
    unary = np.where(labels > 0, np.log(np.where(labels == [1, 2, 3], 0.9, 0.05)), 0)
    with pm.Model(coords={"class_id": [1, 2, 3]}) as model:
        cover = hb.Potts("cover", unary, beta=0.8)
        link = pm.Dirichlet("link", np.ones((3, 4)))
        kind = hb.Potts("kind", pt.log(link[cover]), tune_beta=0.8)
        centre = pm.Dirichlet("centre", np.ones((4, 3)))
        spread = pm.InverseGamma("spread", 1, 0.01, shape=(4, 3))
        mix = pm.Normal("mix", centre[kind], pt.sqrt(spread[kind]))
        noise = pm.InverseGamma("noise", 1, 1e-4)
        pm.Normal("cube", mix @ scene().endmembers, pt.sqrt(noise), observed=scene().image)
        pm.Deterministic("first_two", mix[..., :2].sum(-1))
    return model


def test_plain_pm_sample_uses_the_gibbs_steps():
    trace = pm.sample(
        30,
        tune=15,
        model=by_hand(),
        random_seed=0,
        progressbar=False,
        compute_convergence_checks=False,
    )
    assert set(trace.sample_stats.data_vars) == {"log_density"}
    assert np.mean(most_frequent_labels(trace, "cover") + 1 == scene().classes) > 0.97


def test_hb_sample_finds_the_roles_without_names():
    result = hb.sample(by_hand(), **QUICK)
    assert accuracy(result, scene().classes) > 0.97
    assert np.sqrt(np.mean((result.abundances - scene().abundances) ** 2)) < 0.05
    np.testing.assert_allclose(
        result.maps["first_two"], result.abundances[..., :2].sum("endmember"), atol=1e-5
    )
    centres = result.idata.posterior["centre"].mean("draw")
    np.testing.assert_allclose(centres[0], centres[1], atol=0.02)
    with pytest.raises(hb.InputError, match="Only a run of"):
        result.predict(scene().image)


def test_a_named_model_maps_fractions_and_not_amounts():
    with pm.Model(name="site"):
        clusters = hb.stages.cluster_field(4, shape=scene().classes.shape, beta=0.5)
        hb.stages.linear_mixing(clusters, 3 * scene().image, scene().endmembers, brightness=True)
        result = hb.sample(**QUICK)
    np.testing.assert_allclose(result.abundances.sum("endmember"), 1, atol=1e-5)


def test_stages_mix_with_the_users_variables():
    with pm.Model():
        classes = hb.stages.class_field(scattered_labels(scene().classes), beta=0.5)
        clusters = hb.stages.cluster_field(4, classes)
        hb.stages.linear_mixing(clusters, scene().image, scene().endmembers)
        heights = pm.Normal("heights", 0, 10, shape=3)
        pm.Normal("lidar", heights[classes], 1, observed=np.array([0.0, 2, 9, 5])[scene().classes])
        result = hb.sample(**QUICK)
    found = result.idata.posterior["heights"].mean(("chain", "draw"))
    np.testing.assert_allclose(found, [2, 9, 5], atol=0.2)
    assert result.label_error.max() < 0.5


def cluster(stage, *data, sweeps=60, **keywords):
    with pm.Model():
        stage(hb.stages.cluster_field(3, beta=0.8, shape=TRUTH.shape), *data, **keywords)
        result = hb.sample(**QUICK | {"chains": 1, "tune": sweeps, "draws": sweeps})
    assert adjusted_rand_score(TRUTH.ravel(), result.clusters.values.ravel()) > 0.95
    return result, result.idata.posterior.mean(("chain", "draw"))


def angles(found, truth):
    """Degrees from each true spectrum to its match."""
    unit = [np.asarray(x) / np.linalg.norm(x, axis=1, keepdims=True) for x in (found, truth)]
    table = np.degrees(np.arccos(np.clip(unit[0] @ unit[1].T, -1, 1)))
    return table[linear_sum_assignment(table)]


@pytest.mark.parametrize("covariance", ["diagonal", "shared", "full"])
@pytest.mark.parametrize("heavy_tails", [False, True])
def test_features_as_they_are(covariance, heavy_tails):
    centres = np.array([[0, 0], [3, 1], [0.5, 3]]) + 1e4
    features = centres[TRUTH] + 0.7 * np.random.default_rng(0).normal(size=(32, 32, 2))
    _, means = cluster(
        hb.stages.gaussian_features,
        features,
        covariance=covariance,
        heavy_tails=heavy_tails,
        sweeps=30,
    )
    distances = abs(means["feature_means"].values[:, None] - centres).max(-1)
    # Five standard errors of the mean of a cluster of 320 pixels.
    assert distances.min(0).max() < 5 * 0.7 / np.sqrt(320)


def test_probabilistic_pca():
    rng = np.random.default_rng(0)
    loadings, centres = rng.normal(size=(2, 10)), np.array([[0, 0], [2, 0], [0, 2]])
    scores = centres[TRUTH] + 0.4 * rng.normal(size=(32, 32, 2))
    image = 5 + scores @ loadings + 0.3 * rng.normal(size=(32, 32, 10))
    _, means = cluster(hb.stages.probabilistic_pca, image, 2)
    assert np.degrees(subspace_angles(means["loadings"].values.T, loadings.T)).max() < 2
    assert means["noise_variance"] == pytest.approx(0.09, rel=5 * np.sqrt(2 / (8 * 1024)))


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_poisson_factors():
    rng = np.random.default_rng(0)
    profiles = rng.gamma(0.5, 10, (2, 10))
    intensities = rng.gamma(20, np.array([[3, 0.1], [0.1, 3], [1.5, 1.5]])[TRUTH] / 20)
    counts = rng.poisson(intensities @ profiles)
    result, means = cluster(hb.stages.poisson_factors, counts, 2, shape=20, sweeps=150)
    assert angles(means["profiles"], profiles).max() < 10
    rates = result.maps["intensities"].values @ means["profiles"].values
    assert np.corrcoef(rates.ravel(), (intensities @ profiles).ravel())[0, 1] > 0.98


def test_sampled_endmembers_beat_vca_without_pure_pixels():
    rng = np.random.default_rng(0)
    truth = rng.uniform(0.1, 1, (3, 20))
    # Each cluster mixes two materials, and none is purer than 80%.
    share = rng.uniform(0.2, 0.8, TRUTH.shape)[..., None]
    fractions = share * np.eye(3)[TRUTH] + (1 - share) * np.eye(3)[(TRUTH + 1) % 3]
    image = fractions @ truth + 0.015 * rng.normal(size=(32, 32, 20))
    result, _ = cluster(hb.stages.blind_mixing, image, 3, sweeps=150)
    extracted = vca(image.reshape(-1, 20), 3, np.random.default_rng(0))
    assert angles(result.endmembers, truth).mean() < 0.5 * angles(extracted, truth).mean()


def test_a_stage_refuses_data_that_its_field_does_not_cover():
    with pm.Model():
        clusters = hb.stages.cluster_field(2, shape=(4, 4))
        with pytest.raises(hb.InputError, match="Expected an image"):
            hb.stages.gaussian_features(clusters, np.ones((4, 5, 2)))
        with pytest.raises(hb.InputError, match="NaN"):
            hb.stages.gaussian_features(clusters, np.full((4, 4, 2), np.nan))
        with pytest.raises(hb.InputError, match="whole numbers"):
            hb.stages.poisson_factors(clusters, np.full((4, 4, 2), 0.5), 1)
