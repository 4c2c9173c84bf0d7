"""The small image that stands in for a large scene."""

import numpy as np
import pytest

from pymc_hb.io.cube import Cube
from pymc_hb.models.clusters import Clustering
from pymc_hb.scene.inputs import read_inputs
from pymc_hb.scene.labels import TrainingLabels
from pymc_hb.scene.mosaic import Mosaic
from pymc_hb.scene.scene import Unread
from tests.support.scenes import fields, scattered_labels

INDEX = np.arange(300 * 310.0).reshape(300, 310)
VALID = np.ones(INDEX.shape, bool)


@pytest.mark.parametrize("share", [0.001, 0.02, 0.5])
def test_it_holds_true_pixels_and_each_label_once(share):
    labels = TrainingLabels.read(scattered_labels(INDEX % 3 + 1, share), VALID)
    mosaic = Mosaic(VALID, labels, 20_000, 0.2)
    part = mosaic.of(Unread(Cube(INDEX[..., None]), labels))
    values, few = part.cube.image.values[..., 0], part.labels
    assert np.isfinite(values).sum() < 21_000
    np.testing.assert_array_equal(few.index[few.labelled], values[few.labelled] % 3)
    assert len(set(values[few.labelled])) == few.labelled.sum()
    # At worst, a window of 24 x 24 pixels holds the labels of its central 12 x 12.
    assert few.labelled.sum() >= min(labels.labelled.sum(), 0.25 * 16_000 * share)
    for axis, step in ((0, 310), (1, 1)):
        steps = np.diff(values, axis=axis)
        assert (steps[np.isfinite(steps)] == step).all()


def test_a_thin_scene_without_labels_fills_the_budget():
    mosaic = Mosaic(np.ones((2, 50_000), bool), None, 5000, 0.2)
    assert 5000 <= (mosaic.source >= 0).sum() < 5100


def test_a_rare_class_keeps_its_labels_when_few_fit():
    given = np.ones(INDEX.shape)
    given[211, 137] = 2
    labels = TrainingLabels.read(given, VALID)
    mosaic = Mosaic(VALID, labels, 1000, 0)
    assert mosaic.source[
        mosaic.of(Unread(Cube(INDEX[..., None]), labels)).labels.index == 1
    ].tolist() == [INDEX[211, 137]]


def test_it_gets_the_features_of_the_whole_scene():
    image, classes = fields(shape=(120, 130), noise=0.3)
    image[40:50, 20:70] = np.nan
    labels = scattered_labels(classes, 0.1) * np.isfinite(image[..., 0])
    labels[60:] = labels[:, 80:] = 0
    inputs = read_inputs(image, labels, endmembers=4, smoothing=4)
    small = Mosaic(inputs.valid, inputs.unread.labels, 11_000, 0.1).of(inputs.unread)
    scenes = (unread.read(inputs.basis) for unread in (inputs.unread, small))
    whole, part = (Clustering.of(inputs.spec.settings, scene, 4, None) for scene in scenes)
    assert len(part.rows) < 0.75 * len(whole.rows)
    assert part.features.contrast == pytest.approx(whole.features.contrast, rel=1e-5)
    np.testing.assert_allclose(part.features.spread, whole.features.spread, atol=1e-4)
