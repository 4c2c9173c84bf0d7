"""What the default does away from the middles of polygons."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

from pymc_hb.evaluation import synthetic_scene
from tests.support.scenes import class_fit, fields, square_labels


@pytest.mark.parametrize("seed", range(4))
def test_right_labels_stay_though_they_are_unlike_the_other_patches(seed):
    scene = synthetic_scene((36, 30), 3, 4, 2, n_bands=20, seed=seed)
    result, labelled = class_fit(scene.image, scene.labels), scene.labels > 0
    assert (result.classes.values == scene.labels)[labelled].mean() > 0.95


def test_right_polygons_stay_though_their_class_has_most_of_them():
    image, kinds = fields(6, noise=0.1)
    classes = np.minimum(kinds, 3)
    result = class_fit(image, square_labels(classes))
    assert result.label_issues.empty
    assert (result.classes.values == classes).mean() > 0.99


def test_polygons_leave_no_imprint_on_novelty_and_a_twentieth_of_a_plain_scene_is_novel():
    image, classes = fields(2, 30, (60, 90), noise=0.2)
    labels = square_labels(classes, 15, 5)
    result = class_fit(image, labels)
    inside = labels.values > 0
    ring = ndimage.binary_dilation(inside, iterations=2) & ~inside
    novelty = result.novelty.values
    assert 0.02 < (novelty > 0.95).mean() < 0.1
    assert abs(novelty[inside].mean() - novelty[ring].mean()) < 0.1


def test_a_rim_that_spills_over_an_edge_is_doubted_and_its_middle_is_not():
    image, classes = fields(3, noise=0.15)
    patch = np.roll(square_labels(classes, margin=1)["patch"].values, 2, 1)
    patch[:, :2] = -1
    given = np.roll(classes, 2, 1) * (patch >= 0)
    result = class_fit(image, xr.DataArray(given, {"patch": (("y", "x"), patch)}, ("y", "x")))
    errors, spilt = result.label_error.values, (given > 0) & (given != classes)
    assert errors[spilt].mean() > 0.6
    assert errors[given == classes].mean() < 0.05
    assert (result.classes.values == classes)[spilt].mean() > 0.85


def test_the_map_is_less_sure_where_pixels_are_mixed():
    image, classes = fields(3)
    mixed = ndimage.gaussian_filter(image, (1.2, 1.2, 0))
    sureness = class_fit(mixed, square_labels(classes, margin=3)).class_probabilities.values.max(-1)
    at_edge = ndimage.maximum_filter(classes, 3) > ndimage.minimum_filter(classes, 3)
    assert sureness[at_edge].mean() < 0.9 < 0.95 < sureness[~at_edge].mean()


def test_isolated_wrong_labels_are_found_inside_right_areas():
    image, classes = fields(3, noise=0.3)
    labels = square_labels(classes).values.copy()
    labels[5::10, 5::10] = classes[5::10, 5::10] % 3 + 1
    errors = class_fit(image, labels).label_error.values
    assert errors[5::10, 5::10].mean() > 0.5
    assert errors[labels == classes].mean() < 0.02


def test_the_parameters_mix_where_mended_labels_move_their_mode():
    image, classes = fields(3, noise=0.3)
    rng = np.random.default_rng(0)
    labels = np.where(rng.random(classes.shape) < 0.6, rng.integers(1, 4, classes.shape), classes)
    labels *= rng.random(classes.shape) < 0.15
    table = class_fit(image, labels, draws=150, tune=15, chains=2).diagnostics().table
    assert table.loc[["class_noise", "evidence_weights"], "ess_bulk"].min() > 150
