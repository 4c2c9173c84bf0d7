"""Endmembers, their number, and the passes over a cube."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import pymc_hb as hb
from pymc_hb.io.cube import Cube
from pymc_hb.scene.endmembers import choose_endmembers, estimate_count, robust_endmembers, vca
from pymc_hb.scene.features import OWN_WEIGHT, component_axes, edge_weights, smooth
from pymc_hb.scene.projection import project, span_of
from pymc_hb.scene.survey import survey


def mixtures(count, noise=0.002):
    rng = np.random.default_rng(count)
    truth = rng.uniform(0.1, 1, (count, 40))
    fractions = rng.dirichlet(np.full(count, 0.15), 4000)
    return truth, fractions @ truth + noise * rng.normal(size=(4000, 40))


def worst_error(found, truth):
    return abs(found[:, None] - truth).max(-1).min(0).max()


@pytest.mark.parametrize(("noise", "tolerance"), [(0.002, 0.02), (0.06, 0.25)])
def test_vca_finds_the_pure_pixels(noise, tolerance):
    truth, spectra = mixtures(4, noise)
    assert worst_error(vca(spectra, 4, np.random.default_rng(0)), truth) < tolerance


def test_outliers_mislead_vca_but_not_the_robust_extraction():
    (truth, spectra), rng = mixtures(4), np.random.default_rng(0)
    spectra[:20], spectra[20:40] = rng.uniform(0, 3, (20, 40)), 30 * rng.random((20, 40))
    assert worst_error(vca(spectra, 4, rng), truth) > 0.2
    assert worst_error(robust_endmembers(spectra, 4, rng), truth) < 0.02


def fields_of_three():
    """Three stripes with mixed borders, in uneven light. Their spectra vary by 3%."""
    rng, truth = np.random.default_rng(0), mixtures(3)[0]
    fractions = ndimage.gaussian_filter1d(np.eye(3)[np.repeat([0, 1, 2], 20)], 2, 0)
    waves = np.cos(np.outer([1, 2, 3], np.linspace(0, np.pi, 40)))
    spectra = truth * (1 + 0.03 * rng.normal(size=(40, 60, 3, 3)) @ waves)
    image = (fractions[..., None] * spectra).sum(2) * np.linspace(0.6, 1.4, 40)[:, None, None]
    return truth, image + rng.normal(0, 0.005, image.shape)


def extracted(image, count=None, pure=True):
    cube = Cube(image)
    return choose_endmembers(count, cube, survey(cube).without_wild_values(), True, pure=pure)


def worst_angle(found, truth):
    found, truth = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (found, truth))
    return np.arccos((truth @ found.T).max(1).clip(-1, 1)).max()


def test_pure_areas_give_typical_spectra_with_their_spread_and_places():
    truth, image = fields_of_three()
    found = extracted(image, 3)
    assert worst_angle(found.values, truth) < 0.02
    assert worst_angle(extracted(image, 3, pure=False).values, truth) > 0.02
    assert 0.03 < (found["sd"] / found).median() < 0.4
    stripes = (found.values @ np.linalg.pinv(truth)).argmax(1)
    assert (found.attrs["purest_column"].reshape(3, -1) // 20 == stripes[:, None]).all()


@pytest.mark.parametrize(("bands", "value"), [(slice(None), 6.5), (slice(None), 1e3), (2, 1e6)])
def test_a_wild_pixel_changes_neither_the_endmembers_nor_their_number(bands, value):
    image = fields_of_three()[1]
    before, count = extracted(image, 3), len(extracted(image))
    image[20, 8, bands] = value
    assert len(extracted(image)) == count
    assert worst_angle(extracted(image, 3).values, before.values) < 0.01
    assert len(survey(Cube(image)).without_wild_values().sample) == 40 * 60 - 1


@pytest.mark.parametrize("count", [3, 6, 9])
def test_the_number_of_endmembers(count):
    assert estimate_count(survey(Cube(mixtures(count, 0.02)[1].reshape(50, 80, 40)))) == count


def test_endmembers_in_another_unit_are_noticed():
    truth, spectra = mixtures(3)
    cube = Cube(spectra.reshape(50, 80, 40))
    with pytest.warns(hb.InputWarning, match="scales seem to differ"):
        choose_endmembers(truth * 10_000, cube, survey(cube), robust=True)


def test_chunks_change_neither_the_survey_nor_the_projection():
    truth, spectra = mixtures(3)
    image = spectra.reshape(50, 80, 40)
    image[6:9, 3, 5] = np.nan
    cubes = Cube(image), Cube(xr.DataArray(da.from_array(image, (7, -1, -1))))
    np.testing.assert_array_equal(*(survey(cube).steps for cube in cubes))
    projected, fractions = project(cubes[1], truth), np.array([0.2, 0.5, 0.1])
    inside = np.square(projected.inside - fractions @ span_of(truth)[1]).sum(1)
    naive = np.square(image[projected.valid] - fractions @ truth).sum(1)
    np.testing.assert_allclose(inside + projected.outside, naive)


def test_whitening_puts_a_smooth_weak_signal_before_loud_noise():
    rng = np.random.default_rng(0)
    signal = ndimage.gaussian_filter(rng.normal(size=(60, 60)), 5)
    image = rng.normal(size=(60, 60, 3)) * [10, 5, 0.001] + signal[..., None] * [0, 0, 1]
    whitened, principal = component_axes(survey(Cube(image)), 3)
    correlations = [
        np.corrcoef((image @ a[:, 0]).ravel(), signal.ravel())[0, 1] for a in (whitened, principal)
    ]
    assert correlations[0] > 0.99
    assert abs(correlations[1]) < 0.1


def test_smoothing_with_equal_weights_is_a_convolution():
    values, valid = np.random.default_rng(0).random((7, 8)), np.ones((7, 8), bool)
    window = np.array([[1, 1, 1], [1, OWN_WEIGHT, 1], [1, 1, 1]])
    total, mass = (ndimage.convolve(x, window, mode="constant") for x in (values, valid * 1.0))
    found = smooth(
        values.reshape(-1, 1), valid, edge_weights(np.zeros((56, 1)), valid, 1), 1, OWN_WEIGHT
    )
    np.testing.assert_allclose(found.reshape(7, 8), total / mass, rtol=1e-5)
