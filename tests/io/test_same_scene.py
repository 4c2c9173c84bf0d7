"""One scene, saved in any of the ways that we read, gives the same cube, labels and map."""

import tempfile
import warnings
import zipfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio import Affine

import pymc_hb as hb
from pymc_hb.io.grid import Grid
from tests.support import fields
from tests.support.fields import QUICK, TRUTH, write_raster
from tests.support.made_up import NORTH_UP, UTM

GAIN = 2.0**-13


def scene(seed):
    stored = np.rint(fields.image(seed=seed).clip(0.01) / GAIN)
    rows, columns = np.divmod(np.random.default_rng(seed).choice(TRUTH.size, 30, False), 60)
    labels = np.zeros(TRUTH.shape, "u1")
    labels[rows, columns] = TRUTH[rows, columns] + 1
    return (stored * GAIN).astype("f4"), labels


def placed(values):
    return Grid(TRUTH.shape, NORTH_UP, UTM).attach(
        xr.DataArray(values, dims=("y", "x", "band")[: values.ndim])
    )


def packed(folder, values):
    with rasterio.open(
        path := write_raster(folder / "p.tif", (values / GAIN + 8192).astype("u2")), "r+"
    ) as f:
        f.scales, f.offsets = [GAIN] * 6, [-1] * 6
    return hb.open_image(path)


def tiles(folder, values):
    west = values[:, :40] * (np.arange(40) < 35)[:, None]
    east = write_raster(folder / "e.tif", values[:, 25:], NORTH_UP * Affine.translation(25, 0))
    return hb.open_image([write_raster(folder / "w.tif", west.astype("f4")), east], mosaic=True)


def overpass(_, values):
    halves = [placed(values).where(placed(TRUTH) != side) for side in (0, 2)]
    times = pd.Index(pd.to_datetime(["2023-06-01 10:00:00", "2023-06-01 10:00:12"]), name="time")
    return hb.open_image(xr.concat(halves, times))


def zipped(folder, values):
    with zipfile.ZipFile(folder / "a.zip", "w") as archive:
        archive.write(write_raster(folder / "z.tif", values), "inner/z.tif")
    return hb.open_image(folder / "a.zip")


def netcdf(folder, values):
    placed(values).transpose("band", ...).to_dataset(name="image").to_netcdf(
        folder / "a.nc", engine="h5netcdf"
    )
    return hb.open_image(folder / "a.nc")


def band_files(folder, values):
    return hb.open_image([write_raster(folder / f"B{i}.tif", values[..., [i]]) for i in range(6)])


def scaled_by_hand(_, values):
    return hb.open_image(placed(values).assign_attrs(scale_factor=GAIN))


def points(labels):
    rows, columns = np.nonzero(labels)
    shapes = [fields.box(*at, 1, 1) for at in zip(rows, columns, strict=True)]
    return gpd.GeoDataFrame(
        {"class": labels[rows, columns]}, geometry=shapely.centroid(shapes), crs=UTM
    )


def degrees(_, labels):
    frame = points(labels).to_crs(4326)
    return pd.DataFrame({"lon": frame.geometry.x, "lat": frame.geometry.y, "class": frame["class"]})


def two_files(folder, labels):
    points(labels)[:10].to_crs(3857).to_file(folder / "a.gpkg")
    degrees(folder, labels)[10:].to_csv(folder / "b.csv", sep=";", decimal=",", index=False)
    return [folder / "a.gpkg", folder / "b.csv"]


IMAGES = packed, tiles, overpass, zipped, netcdf, band_files, scaled_by_hand
LABELS = degrees, two_files, lambda folder, x: write_raster(folder / "labels.tif", x[..., None])


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 99), st.sampled_from(IMAGES), st.sampled_from(LABELS))
def test_the_cube_and_the_labels_are_the_same(seed, save_image, save_labels):
    values, labels = scene(seed)
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.simplefilter("ignore", hb.InputWarning)
        image = save_image(Path(name), values)
        np.testing.assert_array_equal(image, values)
        assert Grid.of(image).transform == NORTH_UP
        found = hb.open_labels(save_labels(Path(name), labels), image)
        np.testing.assert_array_equal(found.fillna(0), labels)


def test_the_map_is_the_same(tmp_path):
    warnings.filterwarnings("ignore", "Times that belong to one overpass")
    values, labels = scene(0)
    expected = hb.fit(values, labels, **QUICK).class_probabilities
    for save_image, save_labels in zip(IMAGES, LABELS, strict=False):
        found = hb.fit(save_image(tmp_path, values), save_labels(tmp_path, labels), **QUICK)
        np.testing.assert_array_equal(found.class_probabilities, expected)
