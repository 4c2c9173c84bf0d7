"""`fit` with the paper's preset: its results, its seeds, its input checks and Ctrl-C."""

import signal

import arviz as az
import matplotlib
import numpy as np
import pytest
import xarray as xr

import pymc_hb as hb
from pymc_hb.evaluation import synthetic_scene
from pymc_hb.inference.summaries import ChainSummary
from tests.support.scenes import QUICK, accuracy, quick_fit, scattered_labels, scene

matplotlib.use("Agg")
LABELS = scattered_labels(scene().classes)


def test_it_recovers_the_scene_and_arviz_reads_the_trace():
    result = quick_fit(preset="paper", endmembers=scene().endmembers, n_clusters=4, draws=400)
    assert accuracy(result, scene().classes) > 0.97
    errors = (result.abundances - scene().abundances) / result.abundance_sd
    assert 0.8 < errors.std() < 1.25
    assert {"cluster_means", "interaction", "noise_variance"} <= set(result.idata.posterior)
    assert "abundances" not in result.idata.posterior
    # Without matching, the two chains' clusters would give an R-hat near 2.
    assert az.summary(result.idata, var_names=["cluster_means"])["r_hat"].astype(float).max() < 1.1
    assert az.plot_trace(result.idata, var_names=["noise_variance"]) is not None


def test_running_summaries_equal_those_of_the_stored_draws():
    result = quick_fit(preset="paper", n_clusters=6, keep_every=1)
    draws = result.pixel_draws.posterior
    pooled = draws["abundances"].values.reshape(-1, *result.abundances.shape)
    np.testing.assert_allclose(result.abundances, pooled.mean(0), atol=1e-6)
    np.testing.assert_allclose(result.abundance_sd, pooled.std(0), atol=1e-6)
    for name, found in (("classes", result.classes - 1), ("clusters", result.clusters)):
        votes = (draws[name].values[..., None] == np.arange(6)).mean((0, 1))
        np.testing.assert_array_equal(found, votes.argmax(-1))
        if name == "classes":
            np.testing.assert_allclose(result.class_probabilities, votes[..., :3], atol=1e-6)


@pytest.mark.parametrize("preset", ["paper", "auto"])
def test_one_seed_gives_one_result_for_any_cores(preset):
    big = synthetic_scene((130, 140), 3, 4, 2, n_bands=8)
    model = hb.build_model(big.image, scattered_labels(big.classes, 0.01), preset=preset)
    runs = [{"cores": 1}, {"cores": 2, "mp_ctx": "fork"}, {"cores": 4, "mp_ctx": "spawn"}]
    first, *others = (hb.sample(model, **QUICK | {"draws": 4, "tune": 3} | run) for run in runs)
    for other in others:
        # A kernel that was just compiled may round otherwise than one from the cache.
        xr.testing.assert_allclose(first.maps, other.maps, rtol=2e-7, atol=0)
        xr.testing.assert_equal(
            first.idata.posterior["interaction"], other.idata.posterior["interaction"]
        )
    noise = first.idata.posterior["noise_variance"]
    assert (noise[0] != noise[1]).all()


def test_no_data_and_the_users_ids():
    image = scene().image.copy()
    image[..., 4], image[:3, :5, 1] = np.nan, np.nan
    ids = np.array([0, 7, 1000, -3])
    with pytest.warns(hb.InputWarning, match="left out") as caught:
        result = quick_fit(image, ids[LABELS], preset="paper", endmembers=scene().endmembers)
    assert result.notes == [str(w.message) for w in caught if w.category is hb.InputWarning]
    assert accuracy(result, ids[scene().classes]) > 0.97
    assert result.class_probabilities["class_id"].values.tolist() == [-3, 7, 1000]
    assert result.endmembers.shape == (3, 11)
    assert not result.classes[:3, :5].any()
    assert result.abundances.isnull().any("endmember").sum() == 15
    assert result.label_error.notnull().sum() == (LABELS > 0).sum() - (LABELS[:3, :5] > 0).sum()


def test_a_confidence_of_one_fixes_the_labels():
    labels = LABELS.copy()
    labels[0, 0] = scene().classes[0, 0] % 3 + 1
    for preset in ("paper", "auto"):
        result = quick_fit(labels=labels, preset=preset, confidence=1)
        assert result.label_error.max() == 0


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"labels": LABELS[1:]}, "does not match"),
        ({"labels": np.minimum(LABELS, 1)}, "single class"),
        ({"labels": LABELS * 0.5}, "whole numbers"),
        ({"labels": np.arange(LABELS.size).reshape(LABELS.shape)}, "not look like a class map"),
        ({"image": scene().image[0]}, "rows, columns, bands"),
        ({"image": np.full_like(scene().image, np.nan)}, "no data"),
        ({"image": np.ones_like(scene().image)}, "same spectrum"),
        ({"confidence": 0}, r"\(0, 1\]"),
        ({"confidence": np.full(LABELS.shape, 1.2)}, r"\(0, 1\]"),
        ({"confidence": np.nan}, r"\(0, 1\]"),
        ({"endmembers": scene().endmembers[[0, 1, 0]]}, "dependent"),
        ({"endmembers": 13}, "more endmembers"),
        ({"endmembers": np.random.default_rng(0).random((13, 12))}, "more endmembers"),
        ({"endmembers": scene().endmembers[:, :5]}, "bands"),
        ({"n_clusters": 0}, "n_clusters"),
        ({"class_proportions": [1, 2]}, "class_proportions"),
        ({"beta_classes": -1}, "beta_classes"),
        ({"preset": "best"}, "preset"),
        ({"draws": 0}, "draws"),
        ({"exact": True, "tempering": 0.5}, "exact"),
        ({"memory_limit": "plenty"}, "memory_limit"),
    ],
)
def test_bad_input_is_refused_before_sampling(keywords, message, monkeypatch):
    monkeypatch.setattr("pymc.sample", None)
    with pytest.raises(hb.InputError, match=message):
        quick_fit(**keywords)


@pytest.mark.parametrize(("cores", "preset"), [(1, "paper"), (2, "paper"), (1, "auto")])
def test_ctrl_c_keeps_the_draws_so_far(cores, preset, monkeypatch, tmp_path):
    add = ChainSummary.add

    def interrupted(self, *args):
        if self.count == 11:
            signal.raise_signal(signal.SIGINT)
        add(self, *args)

    monkeypatch.setattr(ChainSummary, "add", interrupted)
    quick_fit(preset=preset, cores=cores).save(tmp_path / "run.nc")
    result = hb.load(tmp_path / "run.nc")
    assert result.partial
    assert 1 <= result.idata.posterior.sizes["draw"] <= 12
    np.testing.assert_allclose(result.class_probabilities.sum("class_id"), 1, atol=1e-6)
    assert "interrupted" in result.diagnostics().verdict


def test_an_image_of_one_band():
    truth = np.indices((60, 60))[1] // 30 + 1
    image = np.random.default_rng(0).normal(truth, 0.1)[..., None]
    labels = truth * (np.indices(truth.shape).sum(0) % 13 == 0)
    result = hb.fit(image, labels, draws=10, cores=1, seed=0, progress=False)
    assert np.mean(result.classes.values == truth) > 0.99
