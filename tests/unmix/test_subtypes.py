"""Sub-types, their spectra, and what is said of endmembers and bands."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from sklearn.metrics import adjusted_rand_score

import pymc_hb as hb
from pymc_hb.evaluation import synthetic_scene
from pymc_hb.products.palette import class_colors, cluster_colors
from pymc_hb.products.plots.spectra import BandAxis
from pymc_hb.unmix.subtypes import find_subtypes

SCENE = synthetic_scene((60, 60), 4, 6, 3, n_bands=40, seed=0)
QUICK = {"draws": 20, "seed": 0, "cores": 1, "progress": False}


@cache
def fitted():
    return hb.fit(SCENE.image, SCENE.labels, endmembers=4, **QUICK)


def test_the_variances_are_diagnosed_as_the_covariances_that_they_come_from():
    table = fitted().diagnostics().table.loc[["feature_variances", "feature_covariance"]]
    assert table["by_cluster"].all()
    assert table["judged"].nunique() == 1


def test_two_close_clusters_are_parted_only_where_a_gap_lies_between_them():
    rng, one_class = np.random.default_rng(0), np.ones((600, 1))
    rows, side = 0.1 * rng.normal(size=(600, 8)), np.arange(600) % 2
    counts = [
        len(find_subtypes(rows + gap * np.outer(side, np.eye(8)[0]), one_class, None).means)
        for gap in (0.2, 0.8)
    ]
    assert counts == [1, 2]


def test_the_true_clusters_are_found_and_q_agrees_with_the_map():
    result, table = fitted(), fitted().subtypes
    assert 5 <= (table["share"] > 0.1).sum() <= 7
    assert table["cluster"].is_unique
    assert adjusted_rand_score(SCENE.clusters.ravel(), result.clusters.values.ravel()) > 0.8
    q = result.idata.posterior["interaction"].mean(("chain", "draw")).values
    np.testing.assert_allclose(
        q[table["class_id"] - 1, table["cluster"]], table["share"], atol=0.01
    )
    for row in table.itertuples():
        own = result.clusters.values == row.cluster
        assert row.pixels == own.sum()
        np.testing.assert_allclose(row[6:], result.abundances.values[own].mean(0), atol=1e-5)
        np.testing.assert_allclose(
            result.cluster_spectra[row.cluster], SCENE.image[own].mean(0), 1e-4
        )
    largest = table.groupby("class_id")["cluster"].first()
    colors = cluster_colors(result._run)
    assert {j: colors[k] for j, k in largest.items()} == class_colors(result._run)
    assert len(set(colors.values())) == len(colors)


def test_a_class_may_have_one_subtype_and_a_given_total_is_kept():
    rng = np.random.default_rng(0)
    groups = rng.integers(4, size=1500)
    rows = rng.normal(size=(4, 6))[groups] + 0.1 * rng.normal(size=(1500, 6))
    classes = np.eye(2)[(groups > 0).astype(int)]
    assert find_subtypes(rows, classes, None).shares.tolist() == [1, 3]
    assert [find_subtypes(rows, classes, n).shares.sum() for n in (2, 3, 15)] == [2, 3, 15]


def test_they_are_saved_and_written(tmp_path):
    fitted().write(tmp_path)
    loaded = hb.load(tmp_path / "run.nc")
    xr.testing.assert_identical(loaded.cluster_spectra, fitted().cluster_spectra)
    assert pd.read_csv(tmp_path / "subtypes.csv")["pixels"].sum() == 3600
    assert len(pd.read_csv(tmp_path / "signatures.csv")) == 40
    assert 'id="subtypes"' in (tmp_path / "report.html").read_text("utf-8")


def test_the_prior_of_diagonal_clusters_can_still_be_swapped():
    result = fitted().refit(priors={"feature_variances": pm.Uniform.dist(2, 3)}, progress=False)
    assert result.idata.posterior["feature_variances"].min() >= 2
    assert "feature_variances" in fitted().idata.posterior


def test_endmembers_are_matched_and_named():
    names = ["a", "a very long name of a sample that ends with kaolinite", "c", "d"]
    library = xr.DataArray(50 * SCENE.endmembers, {"endmember": names}, ("endmember", "band"))
    result = hb.fit(SCENE.image, endmembers=SCENE.endmembers[::-1], maps=["abundances"], **QUICK)
    best = result.match(library).query("rank == 1")
    assert best["name"].tolist() == names[::-1]
    np.testing.assert_allclose(best["angle"], 0, atol=1e-6)
    legend = result.named_by(library).plot_endmembers().get_legend()
    assert [text.get_text().replace("\n", " ") for text in legend.texts] == names[::-1]
    with pytest.warns(hb.InputWarning, match="nothing like endmember"):
        result.named_by(np.eye(40)[:2])


def test_pure_areas_give_the_endmembers():
    image, areas = SCENE.image.copy(), np.zeros((60, 60), int)
    for j, spectrum in enumerate(SCENE.endmembers):
        image[:3, 5 * j : 5 * j + 3], areas[:3, 5 * j : 5 * j + 3] = spectrum, j + 1
    image[0, 0] = 5
    result = hb.fit(image, endmembers=xr.DataArray(areas, dims=("y", "x")), **QUICK)
    np.testing.assert_allclose(result.endmembers, SCENE.endmembers)
    with pytest.raises(hb.InputError, match="needs labels"):
        hb.fit(image, endmembers="labels")


def test_bad_bands_are_named_and_lose_their_weight():
    image = SCENE.image.copy()
    image[..., 25:31] *= 0.05
    with pytest.warns(hb.InputWarning, match="The bands 26-31 fit"):
        result = hb.fit(image, endmembers=SCENE.endmembers, **QUICK)
    with warnings.catch_warnings():
        warnings.simplefilter("error", hb.InputWarning)
        sound = hb.fit(SCENE.image, endmembers=SCENE.endmembers, **QUICK)
    errors = [abs(x.abundances.values - SCENE.abundances).mean() for x in (result, sound)]
    assert errors[0] < 1.5 * errors[1]
    assert sorted(result.band_misfit.values.argsort()[-6:]) == list(range(25, 31))
    np.testing.assert_allclose(
        np.sqrt((sound.band_misfit**2).mean()), np.sqrt((sound.residual**2).mean()), 1e-3
    )


def test_a_library_that_does_not_fit_is_said_not_to():
    with pytest.warns(hb.InputWarning, match="library does not fit"):
        hb.build_model(SCENE.image, endmembers=np.random.default_rng(0).random((3, 40)) ** 3)


def test_totals_by_zone_hold_the_truth_and_set_aside_what_is_not_explained():
    image, zones = SCENE.image.copy(), np.indices((60, 60))[0] // 30
    image[:6, :10] = 0.3 * (np.arange(40) % 2)
    totals = hb.fit(image, endmembers=SCENE.endmembers, **QUICK).fraction_totals(zones)
    assert totals.xs("not explained", level=1)["pixels"].round().tolist() == [60, 0]
    np.testing.assert_allclose(totals.groupby("zone")["share"].sum(), 1, atol=1e-5)
    second, truth = totals.loc[1][:4], SCENE.abundances[30:].mean((0, 1))
    assert ((second["low"] <= truth) & (truth <= second["high"])).all()
    np.testing.assert_allclose(second["share"], truth, atol=0.02)


def test_a_series_is_drawn_by_date_with_a_stretch_for_each_variable():
    names = [f"{day} {band}" for day in ("2020-01-01", "2020-02-01", "2020-06-01") for band in "rn"]
    axis = BandAxis(xr.DataArray(np.zeros(6), {"band_name": ("band", names)}, "band"))
    assert (axis.order.tolist(), axis.breaks.tolist()) == ([0, 2, 4, 1, 3, 5], [3])
    np.testing.assert_allclose(axis.places[:3], [0, 31 / 152, 1])
