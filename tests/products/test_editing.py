"""Sieved and edited class maps."""

import numpy as np
import pytest
from rasterio import CRS, Affine
from scipy import ndimage

import pymc_hb as hb
from pymc_hb.products.rasters import write_raster
from tests.support.class_maps import calibrated, filled, result_of, with_maps
from tests.support.made_up import made_up_result


def region_sizes(classes):
    """(y, x): the pixels in each pixel's region."""
    regions = [ndimage.label(classes == i)[0] for i in np.unique(classes)]
    return sum(np.bincount(own.ravel())[own] * (own > 0) for own in regions)


@pytest.mark.parametrize("least", [1, 2, 7, 100])
def test_no_small_region_is_left_and_large_ones_stay(least):
    result = calibrated((300, 40))[0]
    before, sieved = result.classes.values.copy(), result.sieve(least)
    assert region_sizes(sieved.classes.values).min() >= least
    is_large = region_sizes(before) >= least
    np.testing.assert_array_equal(sieved.classes.values[is_large], before[is_large])
    np.testing.assert_array_equal(result.classes, before)
    assert with_maps(result, result.maps.chunk(y=70)).sieve(least).classes.equals(sieved.classes)


def test_a_speck_takes_its_likeliest_neighbour_and_not_the_largest():
    shares = np.tile([0.7, 0.1, 0.1, 0.1], (9, 9, 1))
    shares[:, 7:] = [0.1, 0.7, 0.1, 0.1]
    shares[4, 5:7] = [0.05, 0.15, 0.5, 0.3]  # The fourth class is no neighbour.
    result = result_of(shares)
    assert result.sieve(3).classes.values[4, 4:8].tolist() == [1, 2, 2, 2]
    bare = with_maps(result, result.maps.drop_vars("class_probabilities"))
    assert bare.sieve(3).classes.values[4, 4:8].tolist() == [1, 1, 1, 2]


def test_an_island_in_no_data_stays():
    shares = np.tile([0.9, 0.1], (5, 5, 1))
    shares[1] = np.nan
    with pytest.warns(hb.InputWarning, match="1 regions stay"):
        assert result_of(shares).sieve(6).classes.equals(result_of(shares).classes)


def test_hectares_are_those_of_the_ground():
    shares = np.tile([0.9, 0.1], (70, 5, 1))
    shares[[1, 68], 1:3] = [0.1, 0.9]  # 0.9 million hectares in the north, and 2.5 in the south.
    result = result_of(shares, Affine(1, 0, 0, 0, -1, 70), CRS.from_epsg(4326))
    assert result.sieve(min_hectares=2e6).classes.values[[1, 68], 1].tolist() == [1, 2]
    utm = calibrated()[0]
    assert utm.sieve(min_hectares=0.9).classes.equals(utm.sieve(10).classes)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({}, "either"),
        ({"min_pixels": 2, "min_hectares": 2}, "either"),
        ({"min_pixels": 0}, "positive"),
        ({"min_pixels": "20"}, "positive"),
        ({"min_hectares": 1}, "no CRS"),
    ],
)
def test_a_bad_size_is_refused(keywords, cause):
    with pytest.raises(hb.InputError, match=cause):
        made_up_result(transform=None).sieve(**keywords)


def test_an_edited_map_is_saved_and_assessed_with_the_earlier_points(tmp_path):
    result, truth = calibrated()
    points = filled(result, truth)
    write_raster(result.with_classes(truth)._run, "classes", tmp_path / "edited.tif")
    result.with_classes(tmp_path / "edited.tif").save(tmp_path / "run.nc")
    edited = hb.load(tmp_path / "run.nc")
    areas = edited.estimate_areas(points)
    assert areas["overall_accuracy"][1] == pytest.approx(1)
    assert areas["mapped"].tolist() == np.bincount(truth.ravel())[1:].tolist()
    assert "edited elsewhere" in edited.notes[-1]


def test_an_edit_keeps_to_the_classes_and_to_the_pixels_with_data():
    result = made_up_result()
    with pytest.warns(hb.InputWarning) as said:
        found = result.with_classes(result.classes[:3] * 0 + 5).classes
    assert all(words in str([w.message for w in said]) for words in ("their own", "stay blank"))
    assert found.values[:4, 0].tolist() == [0, 5, 5, 1]
    with pytest.raises(hb.InputError, match="no class of this run: 3"):
        result.with_classes(np.full((12, 18), 3))
