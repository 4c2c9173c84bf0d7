"""PyMC's and ArviZ's own tools, on the models that the presets build."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_hb as hb
from pymc_hb.evaluation import synthetic_scene
from pymc_hb.inference.image_fit import cluster_densities

SCENE = synthetic_scene((24, 24), 3, 3, 2, n_bands=12, seed=0)
QUICK = {"draws": 40, "tune": 20, "seed": 0, "cores": 1, "progress": False}
PAPER = {"preset": "paper", "endmembers": SCENE.endmembers, "n_clusters": 3}


@pytest.mark.parametrize("settings", [{}, PAPER], ids=["auto", "paper"])
def test_new_data_reach_the_maps_and_the_trace(settings):
    model = hb.build_model(SCENE.image, SCENE.labels, class_proportions=[1, 1], **settings)
    swapped = 1 - model["labels_data"].get_value()
    pm.set_data({"labels_data": swapped}, model)
    result = hb.sample(model, **QUICK)
    assert np.mean(result.classes.values == 3 - SCENE.classes) > 0.9
    assert result.wrong_label_share < 0.1
    np.testing.assert_array_equal(result.idata.observed_data["labels"], swapped)
    assert "labels_data" in pm.model_to_graphviz(model).source

    pm.set_data({"labels_data": swapped + 1}, model)
    with pytest.raises(hb.InputError, match="values from 0 to 1"):
        hb.sample(model, **QUICK)


@pytest.mark.parametrize("degrees", [np.inf, 30])
def test_a_pixels_density_is_the_integral_over_its_abundances(degrees):
    rng = np.random.default_rng(0)
    loadings, sd, mean = rng.random((1, 20)), rng.uniform(0.1, 0.2, 20), np.array([[0.4]])
    image = rng.normal(0.4, 0.1, (5, 1)) @ loadings + sd * rng.normal(size=(5, 20))
    grid = np.linspace(-1, 2, 3001)
    errors = stats.t.logpdf(image[:, None], degrees, grid[:, None] * loadings, sd).sum(-1)
    expected = np.log(np.trapezoid(np.exp(errors) * stats.norm.pdf(grid, 0.4, 0.1), grid))
    found = cluster_densities(image, mean, np.array([[[0.01]]]), loadings, sd, degrees)
    np.testing.assert_allclose(found[0], expected, atol=1e-6 if np.isinf(degrees) else 0.1)


def test_the_image_chooses_the_number_of_endmembers_and_refuses_other_units():
    fits = {n: hb.fit(SCENE.image, **PAPER | {"endmembers": n}, **QUICK) for n in (2, 3)}
    assert hb.compare_models({str(n): x for n, x in fits.items()}, on="image").index[0] == "3"
    scaled = hb.fit(100 * SCENE.image, **PAPER | {"endmembers": 3}, **QUICK)
    with pytest.raises(hb.InputError, match="units of the image differ"):
        hb.compare_models({"plain": fits[3], "scaled": scaled}, on="image")


def test_polygons_and_pixels_are_not_compared():
    default = hb.fit(SCENE.image, SCENE.labels, maps=["classes"], **QUICK)
    paper = hb.fit(SCENE.image, SCENE.labels, **PAPER, **QUICK)
    with pytest.raises(hb.InputError, match="units of the labels differ"):
        hb.compare_models({"default": default, "paper": paper})
    with pytest.raises(hb.InputError, match="linear mixture"):
        _ = default.image_idata
    assert paper.diagnostics().table.loc[["interaction", "log_density"], "judged"].all()


def test_an_endmember_that_no_pixel_could_be_is_named():
    image = SCENE.image.copy()
    image[3, 3] = -3 * SCENE.endmembers[0]
    with pytest.warns(hb.InputWarning, match=r"endmember \d falls to -"):
        hb.build_model(image, preset="paper", endmembers=3)
