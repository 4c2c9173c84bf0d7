"""Areas by district."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import pymc_hb as hb
from tests.support.class_maps import calibrated, filled, with_maps

pytestmark = pytest.mark.filterwarnings("ignore::pymc_hb.InputWarning")
ZONES = np.tile(np.digitize(np.arange(90), [3, 30]), (60, 1))


@pytest.fixture(scope="module")
def scene():
    """In the middle zone the map misses much of the third class, and does not know it."""
    result, truth = calibrated()
    truth[:20, 3:30] = 3
    return result, truth


def districts():
    edges = 400_000 + 30 * np.array([0, 3, 30, 90])
    boxes = shapely.box(edges[:-1], 5_798_200, edges[1:], 5_800_000)
    fields = {"code": [0, 1, 2], "name": ["a", "b", "c"]}
    return geopandas.GeoDataFrame(fields, geometry=boxes, crs=32633)


@pytest.mark.parametrize("drawn_by", [None, ZONES])
def test_intervals_hold_the_truth_of_each_zone(scene, drawn_by):
    true, repeats = pd.crosstab(ZONES.ravel(), scene[1].ravel()).to_numpy().ravel(), 40
    samples = [filled(*scene, seed=seed, zones=drawn_by) for seed in range(repeats)]
    found = [scene[0].estimate_areas(points, zones=ZONES) for points in samples]
    areas, low, high = np.array([a[["pixels", "low", "high"]] for a in found]).transpose(2, 0, 1)
    held = np.mean((low <= true) & (true <= high), 0)
    assert held.min() > 0.95 - 3 * np.sqrt(0.95 * 0.05 / repeats)
    assert (abs(areas.mean(0) - true) < 4 * areas.std(0) / np.sqrt(repeats)).all()
    assert (high - low)[:, 6:].mean() < 0.25 * 3600


@pytest.mark.parametrize("method", ["assisted", "stratified"])
def test_areas_add_up_to_each_zone_and_to_the_whole_map(scene, method):
    points = filled(*scene)
    whole = scene[0].estimate_areas(points, method=method)
    with pytest.warns(hb.InputWarning, match=r"few points.*: 0 \("):
        areas = scene[0].estimate_areas(points, method=method, zones=ZONES)
    assert areas.index.names == ["zone", "class_id"]
    np.testing.assert_allclose(areas["pixels"].groupby("zone").sum(), [180, 1620, 3600])
    for unit in ("pixels", "hectares"):
        np.testing.assert_allclose(areas[unit].groupby("class_id").sum(), whole[unit], 1e-6)


def test_a_small_zone_gets_enough_points(scene):
    counts = filled(*scene, 200, zones=ZONES)["zone"].value_counts()
    assert (counts.min(), counts.sum()) == (50, 200)


def test_a_zone_without_a_point_may_hold_anything(scene):
    points, zones = filled(*scene), np.zeros((60, 90), int)
    zones[np.setdiff1d(np.arange(60), points["row"])[0]] = 1
    areas = scene[0].estimate_areas(points, zones=zones).loc[1]
    assert areas[["low", "high", "points"]].to_numpy().tolist() == [[0, 90, 0]] * 3


def test_polygons_in_any_crs_and_lazy_maps_give_the_same(scene, tmp_path):
    points, lazy = filled(*scene), with_maps(scene[0], scene[0].maps.chunk(y=25, x=40))
    expected = scene[0].estimate_areas(points, zones=ZONES)
    districts().to_crs(4326).to_file(tmp_path / "zones.gpkg")
    found = lazy.estimate_areas(points, zones=tmp_path / "zones.gpkg", zone_field="code")
    pd.testing.assert_frame_equal(found, expected)
    with pytest.warns(hb.InputWarning, match="180 pixels .* lie in no zone"):
        named = scene[0].estimate_areas(points, zones=districts()[1:])
    pd.testing.assert_frame_equal(named.loc["b"], expected.loc[1])


@pytest.mark.parametrize("drawn_by", [None, ZONES])
def test_the_points_of_one_district_give_that_district_alone(scene, drawn_by):
    points = filled(*scene, 300, zones=drawn_by)
    own = points[points["col"].between(3, 29)]
    with pytest.raises(hb.InputError, match="one district"):
        scene[0].estimate_areas(own)
    areas = scene[0].estimate_areas(own, zones=districts()[1:2]).loc["b"]
    true = np.bincount(scene[1][ZONES == 1])[1:]
    assert areas["pixels"].sum() == pytest.approx(1620)
    assert ((areas["low"] <= true) & (true <= areas["high"])).all()


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"zones": ZONES[1:]}, "shape"),
        ({"zones": ZONES / 2}, "whole numbers"),
        ({"zones": ZONES, "zone_field": "name"}, "polygons"),
        ({"zones": districts(), "zone_field": "town"}, "code, name"),
        ({"zones": districts().set_geometry(districts().centroid)}, "no polygons"),
        ({"zones": districts().set_geometry(districts().translate(1e5))}, "falls on the map"),
    ],
)
def test_bad_zones_are_refused(scene, keywords, cause):
    with pytest.raises(hb.InputError, match=cause):
        scene[0].validation_points(**keywords)
