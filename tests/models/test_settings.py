"""The settings of reading and of the clusters, each on a scene where it decides the result."""

import numpy as np
import pytest
import xarray as xr
from sklearn.metrics import adjusted_rand_score

import pymc_hb as hb
from tests.support.scenes import QUICK, class_fit, fields, scattered_labels, square_labels

IMAGE, CLASSES = fields(2, shape=(30, 30))
LABELS = scattered_labels(CLASSES)
SPECTRA = np.array([IMAGE[j == CLASSES].mean(0) for j in (1, 2)])
FEATURES = {"n_features": 1, "abundance_evidence": False, "beta_clusters": 0}


def clustered(image, **settings):
    keywords = QUICK | {"chains": 1, "endmembers": SPECTRA, "n_clusters": 2} | FEATURES | settings
    return hb.fit(image, preset="paper", **keywords)


def agreement(image, **settings):
    return adjusted_rand_score(
        CLASSES.ravel(), clustered(image, **settings).clusters.values.ravel()
    )


def with_loud_noise():
    """The noise of most variance lies outside the endmembers' span."""
    across = np.linalg.svd(SPECTRA)[2][-1]
    return IMAGE + np.random.default_rng(1).normal(0, 2, (30, 30, 1)) * across


@pytest.mark.filterwarnings("ignore:The library does not fit")
@pytest.mark.parametrize("setting", [{"whiten": True}, {"abundance_evidence": True}])
def test_clusters_are_found_beneath_loud_noise(setting):
    image, usual = with_loud_noise(), {"whiten": False}
    assert agreement(image, **usual) < 0.1 < 0.9 < agreement(image, **usual | setting)


@pytest.mark.filterwarnings("ignore:The library does not fit")
def test_smoothing_averages_the_noise_away():
    image = fields(2, shape=(30, 30), noise=0.5)[0]
    assert agreement(image, smoothing=2) > agreement(image, smoothing=0) + 0.2


def test_heavy_tails_keep_outliers_from_widening_a_cluster():
    image = IMAGE.copy()
    image[::7, ::7] += 3 * np.diff(SPECTRA, axis=0)
    normal, heavy = (
        clustered(image, heavy_tails=x).idata.posterior["feature_variances"].mean()
        for x in (False, True)
    )
    assert heavy < normal / 3


def test_a_wrong_polygon_does_not_move_a_clean_start():
    image, classes = fields(3)
    right = square_labels(classes)
    wrong = right.where(right["patch"] != right["patch"][25, 35], classes[25, 35] % 3 + 1)

    def start(labels, clean_start):
        keywords = {"classifiers": False, "n_clusters": 3}
        model = hb.build_model(image, labels, clean_start=clean_start, **keywords)
        return model.initial_point()["feature_means"][:, :2]

    clean, plain = (abs(start(wrong, x) - start(right, False)).max() for x in (True, False))
    assert clean < plain / 10


def test_a_fill_is_mapped_only_if_it_is_not_looked_for():
    image = IMAGE.copy()
    image[:4] = 0
    labels = np.where(image.any(-1), LABELS, 0)
    with pytest.warns(hb.InputWarning, match="find.fill"):
        found = class_fit(image, labels).class_probabilities
    assert np.isnan(found[:4]).all()
    assert np.isfinite(class_fit(image, labels, find_fill=False).class_probabilities).all()


@pytest.mark.parametrize(
    ("given", "left_out"), [("none", []), ("2-3", [2, 3]), (["dem", 1], [1, 6]), ("red, 4", [3, 4])]
)
def test_other_bands_stay_out_of_the_endmembers(given, left_out):
    names = ["blue", "green", "red", "nir", "swir", "dem"]
    image = xr.DataArray(IMAGE, {"band_name": ("band", names)}, ("y", "x", "band"))
    spectra = clustered(image, endmembers=2, other_bands=given).endmembers
    assert spectra["band"][spectra.isnull().all("endmember")].values.tolist() == left_out
