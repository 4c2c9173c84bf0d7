"""The user's own evidence, novelty, and images unlike the fitted one."""

import warnings

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import GaussianNB

import pymc_hb as hb
from pymc_hb.io.cube import Cube
from pymc_hb.runs.predictor import Predictor
from tests.support.scenes import QUICK, accuracy, class_fit, fields, quick_fit, scattered_labels

IMAGE, CLASSES = fields(shape=(40, 40))
LABELS = scattered_labels(CLASSES)
NAMED = xr.DataArray(IMAGE, {"band": list("abcdef")}, ("y", "x", "band"))


@pytest.fixture(scope="module")
def result():
    return quick_fit(NAMED, LABELS)


def predicted(result, image, **keywords):
    return result.predict(image, progress=False, **keywords)


def test_a_map_of_probabilities_is_weighed_by_its_worth(tmp_path):
    rng = np.random.default_rng(0)
    classes = rng.integers(1, 4, (30, 30))
    noise = rng.random((30, 30, 4))
    labels = scattered_labels(classes)
    told = 0.7 * np.eye(3)[classes - 1] + 0.1
    good, useless = (class_fit(noise, labels, evidence=e) for e in (told, rng.permutation(told)))
    assert accuracy(good, classes) > 0.95
    weights = [run.evidence_weights.loc["your map", "weight"] for run in (good, useless)]
    assert weights[0] > 5 * weights[1]
    good.save(tmp_path / "run.nc")
    with pytest.raises(hb.InputError, match="evidence="):
        predicted(hb.load(tmp_path / "run.nc"), noise)
    assert accuracy(predicted(hb.load(tmp_path / "run.nc"), noise, evidence=told), classes) > 0.95


def test_a_saved_run_asks_for_the_users_classifier_again(tmp_path):
    class_fit(IMAGE, LABELS, evidence=LogisticRegression()).save(tmp_path / "run.nc")
    loaded = hb.load(tmp_path / "run.nc")
    assert "your classifier" in loaded.evidence_weights.index
    with pytest.raises(hb.InputError, match="LogisticRegression"):
        predicted(loaded, IMAGE)
    with pytest.raises(hb.InputError, match="does not hold for a GaussianNB"):
        predicted(loaded, IMAGE, evidence=GaussianNB())
    kinds = [LogisticRegression(), LogisticRegression(), LogisticRegression(C=2)]
    prints = [Predictor.of(loaded._run, None, kind).fingerprint for kind in kinds]
    assert prints[0] == prints[1] != prints[2]
    assert accuracy(predicted(loaded, IMAGE, evidence=LogisticRegression()), CLASSES) > 0.98


def test_the_users_classifier_is_given_the_users_ids():
    result = class_fit(IMAGE, 10 * LABELS, evidence=LogisticRegression(class_weight={40: 2}))
    assert result._memory.predictor.own_classifier.copies[0].classes_.tolist() == [10, 20, 30, 40]


def test_only_the_maps_that_are_asked_for_are_made(result, monkeypatch):
    everything = predicted(result, NAMED)
    monkeypatch.setattr("pymc_hb.unmix.unmixer.Unmixer.rows", None)
    found = predicted(result, NAMED, maps=["classes", "class_probabilities"])
    xr.testing.assert_identical(found.class_probabilities, everything.class_probabilities)
    assert found.abundances is found.novelty is found.clusters is None
    with pytest.raises(hb.InputError, match=r"some of .*classes.*got \['clases'\]"):
        predicted(result, NAMED, maps=["clases"])


def test_a_prior_that_cannot_reach_the_classes_says_so(result):
    with pytest.warns(hb.InputWarning, match="cannot change the class map"):
        result.refit(priors={"noise_variance": pm.InverseGamma.dist(2, 1)}, **QUICK)


def test_a_cloud_is_like_no_class(result):
    cloudy = IMAGE.copy()
    cloudy[5:15, 5:15] = 2 + 0.1 * IMAGE[5:15, 5:15]
    novelty = predicted(result, cloudy).novelty.values
    assert (novelty[5:15, 5:15] > 0.95).mean() > 0.95
    assert (novelty[25:] > 0.95).mean() < 0.2


@pytest.mark.parametrize(
    ("image", "cause"),
    [(IMAGE + 1, "offset"), (IMAGE * 1e4, "scale"), (IMAGE[..., ::-1], "another order")],
)
def test_predict_names_why_an_image_is_unlike_the_fitted_one(result, image, cause):
    with pytest.warns(hb.InputWarning, match=f"likely cause is.*{cause}"):
        predicted(result, image)


def test_predict_is_silent_on_a_part_and_matches_bands_by_name(result):
    with warnings.catch_warnings():
        warnings.simplefilter("error", hb.InputWarning)
        assert accuracy(predicted(result, NAMED[:10, :20, ::-1]), CLASSES[:10, :20]) > 0.98
    with pytest.raises(hb.InputError, match="lacks bands that the run uses: c"):
        predicted(result, NAMED.drop_sel(band="c"))


def test_pixels_that_lack_bands_are_counted_and_mapped_on_request():
    holed = IMAGE.copy()
    holed[:, 30:, 2] = np.nan
    with pytest.warns(hb.InputWarning) as said:
        blank, used = (quick_fit(holed, LABELS, missing_bands=way) for way in (None, "use"))
    assert any(
        "25" in str(warning.message) and "missing_bands" in str(warning.message) for warning in said
    )
    assert (blank.classes[:, 30:] == 0).all()
    assert (used.classes == CLASSES).mean() > 0.98


@pytest.mark.parametrize("fill", [0, -9999])
def test_an_undeclared_border_has_no_class(fill):
    image = IMAGE.copy()
    image[:4] = fill
    with pytest.warns(hb.InputWarning, match=f"filled with {fill}"):
        assert (class_fit(image, LABELS * (image[..., 0] != fill)).classes[:4] == 0).all()


def test_a_few_black_pixels_are_data():
    image = IMAGE.copy()
    image[0, 5:8] = 0
    assert Cube(image).without_fill().fill == ((), ())
