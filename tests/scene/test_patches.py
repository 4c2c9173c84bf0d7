"""Labels are grouped as they were made: in polygons, in areas, or pixel by pixel."""

import numpy as np

from pymc_hb.evaluation import corrupt_labels
from pymc_hb.scene.labels import TrainingLabels

QUARTERS = np.kron([[1, 2], [3, 1]], np.ones((20, 20), int))
QUARTERS[19:21] = 0


def read(labels, **fields):
    found = TrainingLabels.read(labels, np.ones(labels.shape, bool))
    return TrainingLabels(found.index, found.ids, **fields)


def test_the_solid_areas_of_a_raster_are_patches():
    assert read(QUARTERS).sizes.tolist() == [380] * 4


def test_a_raster_with_isolated_labels_was_labelled_pixel_by_pixel():
    assert (read(corrupt_labels(QUARTERS, 0.02, 0)).groups == -1).all()


def test_a_large_area_is_cut_and_a_large_polygon_is_not():
    halves = np.kron([[1, 2]], np.ones((48, 48), int))
    assert read(halves).sizes.tolist() == [24**2] * 8
    assert read(halves, polygons=halves).sizes.tolist() == [48**2] * 2


def test_points_are_no_patches():
    labels = np.zeros((3, 60), int)
    labels[1, [0, 1, 6, 20]], labels[1, [40, 59]] = 1, 2
    assert (read(labels, polygons=np.arange(180).reshape(3, 60)).groups == -1).all()
    assert (read(labels).groups == -1).all()


def test_a_patch_has_the_confidence_of_its_surest_pixel():
    confidence = np.full(QUARTERS.shape, 0.3)
    confidence[3, 4] = 0.9
    found = read(QUARTERS, confidence=confidence).label_confidence
    assert (found[:19, :20] == 0.9).all()
    assert (found[21:] == 0.3).all()
