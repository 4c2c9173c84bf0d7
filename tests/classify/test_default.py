"""The default on scenes with known wrong labels, and on awkward ones."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
from sklearn.metrics import adjusted_rand_score, average_precision_score

import pymc_hb as hb
from pymc_hb.evaluation import corrupt_labels
from pymc_hb.models.clusters import share_clusters
from tests.support.scenes import (
    QUICK,
    accuracy,
    class_fit,
    fields,
    quick_fit,
    scattered_labels,
    scene,
    square_labels,
)

IMAGE, CLASSES = fields()
LABELS = scattered_labels(CLASSES)


def test_wrong_pixels_are_found_and_their_share_is_learnt():
    noisy = corrupt_labels(LABELS, 0.3, 0)
    result, wrong = class_fit(IMAGE, noisy), (noisy != LABELS)[LABELS > 0]
    assert accuracy(result, CLASSES) > 0.99
    assert average_precision_score(wrong, result.label_error.values[LABELS > 0]) > 0.99
    assert result.wrong_label_share == pytest.approx(wrong.mean(), abs=0.03)
    assert result.held_out_agreement == pytest.approx(1 - wrong.mean(), abs=0.03)


def test_where_neighbours_mislead_similar_labels_tell_the_wrong_ones():
    image, classes = fields(3, 4, (24, 24))
    assert accuracy(class_fit(image, corrupt_labels(classes, 0.4, 0)), classes) > 0.98


def test_a_wrong_polygon_heads_the_issues():
    inner = np.zeros((10, 10), bool)
    inner[2:8, 2:8] = True
    labels = CLASSES * np.tile(inner, (6, 6))
    true_class = CLASSES[25, 35]
    labels[22:28, 32:38] = given = true_class % 4 + 1
    (issue,) = class_fit(IMAGE, labels).label_issues.itertuples()
    assert (issue.given_class, issue.suggested_class, issue.pixels) == (given, true_class, 36)
    assert (issue.row // 10, issue.column // 10) == (2, 3)
    assert issue.probability > 0.9


def test_wrong_polygons_far_from_all_others_are_found():
    image, classes = fields(4, 30, (180, 180))
    inner = np.zeros((30, 30), bool)
    inner[10:20, 10:20] = True
    labels, wrong = classes * np.tile(inner, (6, 6)), np.zeros(classes.shape, bool)
    wrong[30:60, :30] = wrong[90:120, 90:120] = wrong[150:, 30:60] = True
    labels = np.where(wrong & (labels > 0), labels % 4 + 1, labels)
    result = class_fit(image, labels, draws=10, tune=5)
    assert len(result.label_issues) == 3
    assert wrong[result.label_issues["row"], result.label_issues["column"]].all()
    assert accuracy(result, classes) > 0.99


def test_scattered_points_that_are_wrong_together_are_found():
    noisy = np.nan_to_num(corrupt_labels(LABELS, 0.15, 0, patch_size=10))
    result, wrong = class_fit(IMAGE, noisy), (noisy != LABELS)[LABELS > 0]
    assert result.wrong_label_share == pytest.approx(wrong.mean(), abs=0.03)
    assert accuracy(result, CLASSES) > 0.99


def test_draws_that_are_asked_for_are_kept_though_fewer_would_pass(monkeypatch):
    monkeypatch.setattr("pymc_hb.inference.rounds.needs_draws", lambda run: False)
    result = quick_fit(draws=130, chains=1)
    assert result.idata.posterior.sizes["draw"] == result.settings["draws"] == 130


def test_the_recorded_settings_repeat_the_run():
    first = quick_fit(IMAGE, LABELS, beta_classes=0.33)
    assert first.settings["beta_classes"] == 0.33
    again = hb.fit(IMAGE, LABELS, cores=1, progress=False, **first.settings)
    xr.testing.assert_identical(first.maps, again.maps)


def test_the_exact_sampler_is_one_setting_away():
    assert any("not exact" in note for note in quick_fit(classifiers=False).notes)
    result = quick_fit(exact=True)
    assert not result.notes
    assert accuracy(result, scene().classes) > 0.97


def test_abundances_are_fractions_whatever_the_brightness():
    brightness = np.random.default_rng(0).uniform(0.4, 1.6, (*scene().classes.shape, 1))
    result = hb.fit(scene().image * brightness, endmembers=scene().endmembers, **QUICK)
    assert result.classes is None
    assert result.abundances.min() >= 0
    np.testing.assert_allclose(result.abundances.sum("endmember"), 1, atol=1e-5)
    errors = result.abundances - scene().abundances
    assert np.sqrt(np.mean(errors**2)) < 1.5 * result.abundance_sd.mean() < 0.1
    assert np.corrcoef(result.maps["brightness"].values.ravel(), brightness.ravel())[0, 1] > 0.98


def test_without_labels_it_clusters():
    result = hb.fit(IMAGE, n_clusters=4, **QUICK)
    assert adjusted_rand_score(CLASSES.ravel(), result.clusters.values.ravel()) > 0.98


def test_the_unit_does_not_matter():
    first, second = (quick_fit(IMAGE * unit, LABELS) for unit in (1, 10_000))
    assert first.settings == second.settings
    assert np.mean(first.classes == second.classes) > 0.999
    assert abs(first.abundances - second.abundances).mean() < first.abundance_sd.mean()


def _single_label():
    labels = np.where(LABELS == 4, 0, LABELS)
    labels[tuple(np.argwhere(CLASSES == 4)[55])] = 4
    return IMAGE, labels, CLASSES


def _fifty_classes():
    image, classes = fields(50, 6, (60, 60), 8, 0.02)
    return image, scattered_labels(classes), classes


@pytest.mark.parametrize(
    "case",
    [
        lambda: (fields(2, n_bands=3)[0], scattered_labels(fields(2)[1], 0.005), fields(2)[1]),
        lambda: (np.dstack([IMAGE, IMAGE[..., :2], np.ones((60, 60, 2))]), LABELS, CLASSES),
        lambda: ((IMAGE * 100).astype(np.int16), LABELS, CLASSES),
        _single_label,
        _fifty_classes,
    ],
    ids=["three bands and few points", "constant and duplicate", "integers", "one label", "fifty"],
)
def test_awkward_scenes(case):
    image, labels, classes = case()
    result = quick_fit(image, labels)
    assert accuracy(result, classes) > 0.95
    assert np.isfinite(result.abundance_sd).all()


def steps(result):
    return hb.explain_steps(result.unmixing_model)


@pytest.mark.parametrize(
    ("option", "shows"),
    [
        ({"n_features": 0}, lambda result: "feature_means" not in result.idata.posterior),
        ({"n_clusters": 2}, lambda result: result.clusters.max() == 1),
        (
            {"classifiers": False, "sum_out": False},
            lambda result: steps(result).loc["classes", "step"] == "Potts Gibbs",
        ),
        ({"classifiers": False}, lambda result: result.evidence_weights is None),
        (
            {"tempering": 0.3, "covariance": "shared"},
            lambda result: (
                np.ndim(result.idata.posterior.get("feature_covariance")) == 4
                and steps(result).loc["classes", "step"] == "Potts Gibbs, blocked"
            ),
        ),
        ({"brightness": False}, lambda result: result.abundances.min() < 0),
    ],
    ids=lambda option: "-".join(option) if isinstance(option, dict) else "",
)
def test_each_option_has_its_effect(option, shows):
    image, classes = fields(3)
    assert not shows(plain()) or "sum_out" in option
    result = quick_fit(image, scattered_labels(classes), **option)
    assert shows(result)
    assert accuracy(result, classes) > 0.97


def wrong_polygon():
    labels = square_labels(CLASSES)
    return labels.where(labels["patch"] != labels["patch"][25, 35], CLASSES[25, 35] % 4 + 1)


@pytest.mark.parametrize("setting", [{"screen_patches": False}, {"confidence": 1.0}])
def test_a_setting_that_trusts_the_labels_keeps_a_wrong_polygon(setting):
    usual, trusting = (class_fit(IMAGE, wrong_polygon(), **x).label_error for x in ({}, setting))
    assert trusting[25, 35] < 0.1 < 0.9 < usual[25, 35]


def test_the_fields_settings_and_the_proportions_change_the_map():
    image, labels = fields(noise=0.6)[0], scattered_labels(CLASSES, 0.03)
    usual = class_fit(image, labels)

    def borders(**settings):
        return np.count_nonzero(np.diff(usual.refit(**settings, **QUICK).classes))

    assert borders(beta_classes=0.5) < borders(beta_classes=0.5, neighbours=4) < 0.95 * borders()
    tilted = usual.refit(class_proportions=[5, 1, 1, 1], **QUICK)
    assert (tilted.classes == 1).sum() > 1.1 * (usual.classes == 1).sum()


@pytest.mark.parametrize("setting", [{"teachers": "all"}, {"patch_discount": 0.5}])
def test_a_setting_that_no_longer_acts_says_so(setting):
    with pytest.warns(hb.InputWarning, match="acts only with"):
        hb.build_model(IMAGE, LABELS, **setting)


@cache
def plain():
    return quick_fit(fields(3)[0], scattered_labels(fields(3)[1]))


def test_mended_labels_keep_the_unmixing_and_equal_a_new_fit(monkeypatch):
    labels = square_labels(CLASSES)
    first, new = quick_fit(IMAGE, wrong_polygon()), quick_fit(IMAGE, labels)
    monkeypatch.setattr("pymc_hb.classify.views.LayerRule.__call__", None)
    monkeypatch.setattr("pymc_hb.unmix.unmixer.Unmixing.sample", None)
    second = first.refit(labels=labels, cores=1, progress=False)
    assert (len(first.label_issues), len(second.label_issues)) == (1, 0)
    xr.testing.assert_identical(second.abundances, first.abundances)
    xr.testing.assert_identical(second.class_probabilities, new.class_probabilities)
    monkeypatch.undo()
    fewer = second.refit(labels=labels.where(labels < 4), cores=1, progress=False)
    assert list(fewer.class_names) == [1, 2, 3]


def test_clusters_are_shared_out_by_what_a_class_can_fill():
    assert share_clusters(9, np.array([1, 15, 500, 900])).tolist() == [1, 2, 3, 3]
    assert share_clusters(5, np.array([2, 6])).tolist() == [1, 4]
