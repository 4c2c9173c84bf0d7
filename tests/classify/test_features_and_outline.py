"""The user's own features, and a study area."""

import dask.array as da
import geopandas as gpd
import numpy as np
import pytest
import xarray as xr
from rasterio import Affine

import pymc_hb as hb
from pymc_hb.evaluation import kappa
from tests.support import fields
from tests.support.fields import QUICK, TRUTH, box
from tests.support.made_up import NORTH_UP

RNG = np.random.default_rng(0)
CHEQUERS = RNG.integers(1, 4, (12, 15))
CLASSES = CHEQUERS.repeat(4, 0).repeat(4, 1)
IMAGE = RNG.normal(5 + 1.5 * (CLASSES[..., None] == 1), 1, (48, 60, 4))
LABELS = CLASSES * (RNG.random((48, 60)) < 0.04)
QUIET = {"cores": 1, "progress": False}


def test_telling_features_gain_and_noise_costs_little(tmp_path):
    height, noise = 100.0 * CHEQUERS + RNG.normal(0, 5, (12, 15)), RNG.normal(size=(48, 60, 50))
    plain, noisy, told = (hb.fit(IMAGE, LABELS, features=x, **QUICK) for x in (None, noise, height))
    scores = [kappa(CLASSES, result.classes) for result in (plain, noisy, told)]
    assert scores[1] > scores[0] - 0.03
    assert scores[2] > max(scores[0] + 0.2, 0.9)
    assert (
        told.evidence_weights["weight"]["features"] > noisy.evidence_weights["weight"]["features"]
    )
    xr.testing.assert_identical(told.endmembers, plain.endmembers)
    told.save(tmp_path / "run.nc")
    loaded = hb.load(tmp_path / "run.nc")
    again = loaded.predict(IMAGE[::-1], features=height[::-1], **QUIET)
    assert kappa(CLASSES[::-1], again.classes) > 0.9
    for given, message in [
        (None, "features="),
        (noise, "has 1 features"),
        (height[:4], "do not cover"),
    ]:
        with pytest.raises(hb.InputError, match=message):
            loaded.predict(IMAGE, features=given)


def test_a_raster_of_features_on_its_own_grid(tmp_path):
    image = fields.write_raster(tmp_path / "image.tif", IMAGE)
    coarse, grid = CHEQUERS[..., None].astype("f4"), NORTH_UP * Affine.scale(4)
    result = hb.fit(
        image, LABELS, features=fields.write_raster(tmp_path / "a.tif", coarse, grid), **QUICK
    )
    assert kappa(CLASSES, result.classes) > 0.9
    with pytest.raises(hb.InputError, match="do not cover the image: 50%"):
        hb.fit(image, LABELS, features=fields.write_raster(tmp_path / "b.tif", coarse[:6], grid))


def test_nothing_outside_the_outline_is_mapped_counted_or_sampled(tmp_path):
    path, files = fields.write_scene(tmp_path)
    area, inside = (
        gpd.GeoSeries([box(0, 0, 30, 50)], crs=32633).to_crs(4326),
        np.zeros(TRUTH.shape, bool),
    )
    inside[:30, :50] = True
    with pytest.warns(hb.InputWarning, match="lie outside the outline"):
        result = hb.fit(
            path,
            hb.open_labels(files[0], hb.open_image(path), field="cover"),
            outline=area,
            **QUICK,
        )
    np.testing.assert_array_equal(result.classes > 0, inside)
    assert (result.idata.posterior["class_areas"].sum("class_id") == 1500).all()
    points = result.validation_points(200, seed=0)
    assert inside[points["row"], points["col"]].all()
    result.save(tmp_path / "run.nc")
    np.testing.assert_array_equal(
        hb.load(tmp_path / "run.nc").refit(**QUIET).classes, result.classes
    )
    for outline, message in [
        (area.translate(1), "misses the image"),
        (gpd.GeoSeries([box(0, 0)]), "no coordinate system"),
    ]:
        with pytest.raises(hb.InputError, match=message):
            result.predict(path, outline=outline)


def test_blocks_outside_the_outline_are_not_read():
    read = []

    def block(values, block_id=None):
        read.append(block_id[:2])
        return values

    lazy = da.from_array(IMAGE, (24, 20, -1)).map_blocks(block, meta=np.empty((0, 0, 0)))
    image, inside = xr.DataArray(lazy, dims=("y", "x", "band")), np.zeros((48, 60), bool)
    inside[2:20, 25:58] = True
    result = hb.fit(image, LABELS * inside, outline=inside, **QUICK)
    np.testing.assert_array_equal(
        result.predict(image, outline=inside, **QUIET).classes > 0, inside
    )
    assert set(read) == {(0, 1), (0, 2)}
