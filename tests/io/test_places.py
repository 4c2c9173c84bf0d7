"""Where a pixel is: stale CRSs, corner coordinates, and longitudes that go round."""

import geopandas
import numpy as np
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_array_equal
from rasterio import Affine

import pymc_hb as hb
from pymc_hb.io.grid import Grid
from tests.io.writers import TRANSFORM, UTM, blank_image, box, ramp, write_tiff


def in_degrees(folder, west, values=None, size=1, name="a.tif", crs="EPSG:4326"):
    values = ramp(columns=6) if values is None else values
    return write_tiff(folder / name, values, Affine(size, 0, west, 0, -size, 2), crs)


def labelled_columns(image, *shapes, crs=4326):
    frame = geopandas.GeoDataFrame({"class": [1] * len(shapes)}, geometry=list(shapes), crs=crs)
    return np.flatnonzero(hb.open_labels(frame, image).notnull().any("y")).tolist()


def test_bands_that_keep_the_crs_of_their_source():
    coords = {"lon": 15 + 1e-4 * np.arange(5), "lat": 45 + 1e-4 * np.arange(4)}
    band = (("lat", "lon"), ramp()[..., 0], {"crs": UTM})
    scene = xr.Dataset({"B2": band, "B3": band}, coords, {"crs": "EPSG:4326"})
    assert hb.open_image(scene).rio.crs.to_epsg() == 4326
    with pytest.warns(hb.InputWarning, match="cannot be in. EPSG:4326 is used"):
        assert hb.open_image(scene.drop_attrs(deep=False)).rio.crs.to_epsg() == 4326
    band = blank_image().drop_vars("spatial_ref").assign_attrs(crs="EPSG:32632")
    assert hb.open_image(xr.Dataset({"B2": band}, attrs={"crs": UTM})).rio.crs == UTM
    with pytest.warns(hb.InputWarning, match="write_crs"):
        assert hb.open_image(band.assign_attrs(crs="EPSG:4326")).rio.crs is None


@pytest.mark.parametrize("stated", [True, False])
def test_corner_coordinates_stay_corners(stated):
    coords = {"y": 4e6 - 30.0 * np.arange(4), "x": 5e5 + 30.0 * np.arange(5)}
    stack = xr.DataArray(ramp(), coords, ("y", "x", "band"), attrs={"transform": TRANSFORM})
    stack = stack.rio.write_crs(UTM) if stated else stack.assign_attrs(crs=UTM)
    assert hb.open_image(stack).rio.transform() == TRANSFORM
    assert hb.open_image(stack[1:, 2:]).rio.bounds() == box(1, 2, 4, 5).bounds
    assert labelled_columns(stack, box(0, 1, 1, 2).buffer(-1), crs=UTM) == [1]


def test_coarsened_centres_are_not_taken_for_corners(tmp_path):
    image = hb.open_image(write_tiff(tmp_path / "a.tif", ramp(4, 6)))
    assert hb.open_image(image.coarsen(y=2, x=2).mean()).rio.bounds() == box(0, 0, 4, 6).bounds


def test_a_transform_keeps_all_its_digits(tmp_path):
    exact = Affine(8.983152841195215e-05, 0, 15.123456789012345, 0, -8.983152841195215e-05, 45.1)
    image = hb.open_image(write_tiff(tmp_path / "a.tif", ramp(), exact, "EPSG:4326"))
    assert Grid.of(image).transform == Grid.of(hb.open_image(image)).transform == exact


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(("crs", "half"), [("EPSG:4326", 180), ("EPSG:4807", 200)])
def test_tiles_meet_at_the_antimeridian(tmp_path, order, crs, half):
    values = ramp(columns=6)
    tiles = [
        in_degrees(tmp_path, half - 3, values[:, :3], name="w.tif", crs=crs),
        in_degrees(tmp_path, -half, values[:, 3:], name="e.tif", crs=crs),
    ]
    assert_array_equal(hb.open_image(tiles[::order], mosaic=True), values)


def test_longitudes_that_jump_at_the_antimeridian():
    coords = {"lat": [1.5, 0.5, -0.5, -1.5], "lon": [178.5, 179.5, -179.5, -178.5, -177.5]}
    image = hb.open_image(xr.DataArray(ramp(), coords, ("lat", "lon", "band")))
    assert image.rio.bounds() == (178, -2, 183, 2)


def test_tiles_of_the_whole_earth_stay_in_order(tmp_path):
    values = ramp(1, 6)
    tiles = [
        in_degrees(tmp_path, 120 * i - 180, values[:, 2 * i : 2 * i + 2], 60, f"{i}.tif")
        for i in range(3)
    ]
    assert_array_equal(hb.open_image(tiles, mosaic=True), values)


@pytest.mark.parametrize("west", [177, -183])
def test_labels_and_windows_across_the_antimeridian(tmp_path, west):
    image = hb.open_image(in_degrees(tmp_path, west))
    halves = shapely.MultiPolygon([shapely.box(179, 0, 180, 1), shapely.box(-180, 0, -178, 1)])
    for shape in (shapely.box(179, 0, -178, 1), shapely.box(179, 0, 182, 1), halves):
        assert labelled_columns(image, shape) == [2, 3, 4]
    assert labelled_columns(image, *shapely.points([177.5, -177.5], 0.5)) == [0, 5]
    with pytest.raises(hb.InputError, match="No label"):
        labelled_columns(image, shapely.box(-5, 0, 5, 1))
    assert_array_equal(hb.open_image(image, bounds=(179, -2, -178, 2)), image[:, 2:5])
    earth = in_degrees(tmp_path, -180, np.tile(np.arange(1, 361, dtype="i2"), (4, 1)), name="e.tif")
    assert hb.open_labels(earth, image).values[0].tolist() == [358, 359, 360, 1, 2, 3]
