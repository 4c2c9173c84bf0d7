"""The default fit's abundances and intervals, on scenes whose truth is known."""

from dataclasses import replace
from functools import cache

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import ndimage, optimize, special

import pymc_hb as hb
from pymc_hb.inference.diagnostics import diagnose
from pymc_hb.scene.purest import clamped
from pymc_hb.unmix.learning import SAMPLE_PIXELS, sampled_rows
from pymc_hb.unmix.posterior import add_neighbours, given_classes
from tests.support.scenes import QUICK

BANDS = np.linspace(0, 1, 50)
LIBRARY = np.array([0.15 + 0.4 * np.exp(-(((BANDS - at) / 0.25) ** 2)) for at in (0.1, 0.5, 0.9)])
NOISE, SHAPE = 0.004, (30, 36)


def mixed(kind, shape=SHAPE):
    rng = np.random.default_rng(0)
    fields = ndimage.gaussian_filter(rng.normal(size=(*shape, 3)), 3, axes=(0, 1))
    truth = special.softmax(1.5 * fields / fields.std(), -1)
    waves = np.cos(np.pi * np.outer(range(1, 6), BANDS))
    factors = {
        "none": np.ones((1, 1)),
        "shape": 1 + 0.03 * rng.normal(size=(*shape, 3, 5)) @ waves,
        "own brightness": rng.normal(1, 0.1, (*shape, 3, 1)),
        "shade": rng.normal(0.8, 0.1, (*shape, 1, 1)),
    }
    return rng.normal((truth[..., None] * LIBRARY * factors[kind]).sum(2), NOISE), truth


@cache
def fitted(kind):
    return hb.fit(mixed(kind)[0], endmembers=LIBRARY, **QUICK)


def learnt(kind, name):
    return float(fitted(kind).idata.posterior[name].mean())


@pytest.mark.parametrize("kind", ["shape", "own brightness", "shade"])
def test_the_intervals_hold_the_truth_and_the_error_is_below_that_of_least_squares(kind):
    (image, truth), result = mixed(kind), fitted(kind)
    held = (result.abundances_low <= truth) & (truth <= result.abundances_high)
    assert 0.8 < held.mean() < 0.99
    design = np.vstack([LIBRARY.T, np.full(3, 100)])
    peer = [optimize.nnls(design, np.r_[y, 100])[0] for y in image.reshape(-1, len(BANDS))]
    assert abs(result.abundances - truth).mean() < abs(peer - truth.reshape(-1, 3)).mean()
    np.testing.assert_allclose(result.abundances.sum("endmember"), 1, atol=1e-5)
    assert "leaves out" in result.abundance_sd.attrs["comment"]


def test_each_kind_of_error_is_learnt_where_it_is_present():
    assert learnt("shape", "noise_variance") == pytest.approx(NOISE**2, rel=0.2)
    assert learnt("shape", "spectral_variation") == pytest.approx(0.03 * np.sqrt(5 / 2), rel=0.3)
    assert learnt("shade", "spectral_variation") < 0.005
    assert learnt("shade", "brightness_variation") == pytest.approx(0.125, rel=0.3)
    assert learnt("shape", "brightness_variation") < 0.02
    assert learnt("shade", "own_brightness_share") < 0.5
    assert learnt("own brightness", "own_brightness_share") > 0.5


def test_the_map_is_near_the_exact_draws_of_the_whole_model():
    with hb.build_model(mixed("shape", (16, 18))[0], endmembers=LIBRARY):
        result = hb.sample(**QUICK | {"draws": 100}, keep_every=1)
    draws = result.pixel_draws.posterior["abundances"].values.reshape(200, 16, 18, 3)
    # The Monte Carlo error of a mean is about 0.1 of its sd.
    assert (abs(result.abundances - draws.mean(0)) / draws.std(0)).mean() < 0.15
    assert 0.9 < np.median(result.abundance_sd / draws.std(0)) < 1.55


@pytest.mark.parametrize(("bands", "value"), [(slice(None), 1e3), (7, 1e6)])
def test_a_wild_pixel_harms_only_itself(bands, value):
    image = mixed("shape")[0]
    image[20, 8, bands] = value
    result = hb.fit(image, endmembers=LIBRARY, **QUICK)
    change = abs(result.abundances - fitted("shape").abundances)
    assert change.mean() < 0.15 * result.abundance_sd.mean()
    assert result.maps["residual"].argmax(...) == {"y": 20, "x": 8}


def test_a_saved_unmixer_maps_alike_on_any_number_of_threads(tmp_path):
    fitted("shape").save(tmp_path / "run.nc")
    loaded, image = hb.load(tmp_path / "run.nc"), mixed("shape")[0]
    again = loaded.predict(image, progress=False)
    xr.testing.assert_allclose(again.abundances_high, fitted("shape").abundances_high)
    large = np.tile(image, (3, 2, 1))
    one, two = (loaded.predict(large, cores=cores, progress=False).maps for cores in (1, 2))
    xr.testing.assert_identical(one, two)


def test_a_swapped_prior_reaches_the_intervals():
    wide = fitted("shape").refit(priors={"spectral_variation": pm.Uniform.dist(0.3, 0.4)}, **QUICK)
    assert wide.abundance_sd.mean() > 1.5 * fitted("shape").abundance_sd.mean()


def test_a_changed_model_keeps_its_maps():
    with hb.build_model(mixed("none", (12, 12))[0], endmembers=LIBRARY) as model:
        pm.Normal("meter", model["brightness_variation"], 0.01, observed=0.01)
        maps = hb.sample(**QUICK).maps
    assert maps["residual"].mean() == pytest.approx(NOISE, rel=0.1)
    assert abs(maps["abundances"] - mixed("none", (12, 12))[1]).mean() < 0.01


def test_the_verdict_names_the_maps_that_can_be_used():
    image, truth = mixed("shape")
    labels = (truth.argmax(-1) + 1) * (np.arange(SHAPE[0])[:, None] % 6 == 0)
    run = hb.fit(image, labels, endmembers=LIBRARY, **QUICK | {"draws": None})._run
    assert diagnose(run).ok
    for name, usable in {"noise_variance": "classes", "evidence_weights": "abundances"}.items():
        apart = run.posterior.assign({name: run.posterior[name] * (1 + 9 * run.posterior["chain"])})
        found = diagnose(replace(run, posterior=apart))
        assert not found.ok
        assert found.verdict.split(". ")[-1].startswith(f"The {usable}")


def test_clamping_is_non_negative_least_squares_where_one_amount_is_negative():
    estimates = np.array([[0.7, 0.5, -0.1], [0.2, 0.3, 0.5]])
    expected = [optimize.nnls(LIBRARY.T, row @ LIBRARY)[0] for row in estimates]
    found = clamped(estimates, np.linalg.inv(LIBRARY @ LIBRARY.T))
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_windows_keep_their_neighbours_and_leave_out_wild_pixels():
    valid = np.ones((70, 91), bool)
    features = np.random.default_rng(0).normal(size=(valid.size, 2))
    features[::500] = 1e4
    grid = sampled_rows(valid, features, 8)
    assert SAMPLE_PIXELS - 64 < len(np.unique(grid[grid >= 0])) <= SAMPLE_PIXELS
    assert (grid[grid >= 0] % 500).all()
    for first, second, step in [(grid[:-1], grid[1:], 91), (grid[:, :-1], grid[:, 1:], 1)]:
        assert ((second - first)[(first >= 0) & (second >= 0)] == step).all()


def test_clusters_follow_the_classes_and_the_neighbours():
    interaction, alone = np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([[0.3, 0.7]])
    within = interaction * alone / (interaction * alone).sum(1, keepdims=True)
    classes = np.array([[0.6, 0.4]])
    np.testing.assert_allclose(given_classes(alone, classes, interaction), classes @ within)
    for neighbours in (4, 8):
        logits = np.array([[1.0] * 9, [0] * 4 + [2] + [0] * 4], np.float32)
        add_neighbours(logits, np.ones((3, 3), bool), 0.4, neighbours)
        np.testing.assert_allclose(logits[:, 4], [1 + 0.4 * neighbours, 2], atol=1e-5)
