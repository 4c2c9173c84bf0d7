"""Parcels' classes, the bands that matter, and the points that a margin takes."""

import geopandas as gpd
import numpy as np
import pytest
import xarray as xr

import pymc_hb as hb
from pymc_hb.cli import main
from tests.support.fields import QUICK, TRUTH, box
from tests.support.made_up import made_up_result


def parcels(*shapes, crs=32633):
    return gpd.GeoDataFrame(
        {"owner": range(len(shapes)), "pixels": "many"}, geometry=[*shapes], crs=crs
    )


def test_each_parcel_gets_a_class_and_keeps_its_shape_and_columns(tmp_path):
    result, given = (
        made_up_result(),
        parcels(box(1, 1), box(6, 9, 6, 6), box(1.1, 14.1, 0.2, 0.2), box(99, 0)),
    )
    given.to_crs(4326).to_file(tmp_path / "in.gpkg")
    result.save(tmp_path / "run.nc")
    files = [str(tmp_path / name) for name in ("run.nc", "in.gpkg", "out.gpkg")]
    assert main(["classify-parcels", *files[:2], "--out", files[2]]) == 0
    found = gpd.read_file(files[2])
    assert found.geom_equals(given.to_crs(4326)).all()
    assert found["owner"].tolist() == [0, 1, 2, 3]
    assert found["pixels"].tolist() == [16, 36, 1, 0]
    assert found["class_id"].fillna(-1)[[0, 2, 3]].tolist() == [1, 5, -1]
    assert found["mixed"].tolist() == [False, True, False, False]
    assert found.loc[1, ["share_2", "share_5"]].tolist() == [0.5, 0.5]
    sure, split, single = found["probability"][:3]
    assert split < 0.5 < 0.85 < sure < 0.995
    assert 1 / 3 < single < 0.6


def test_ids_serve_as_parcels():
    ids = np.zeros((12, 18), int)
    ids[2:6, 1:4], ids[2:6, 13:17] = 40, 7
    assert made_up_result().classify_parcels(ids)["class_id"].to_dict() == {7: 5, 40: 1}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (parcels(box(1, 1), box(2, 2)), "parcels 0 and 1 overlap"),
        (parcels(box(99, 99)), "miss the map"),
        (parcels(box(1, 1), crs=None), "no coordinate system"),
        (parcels(box(1, 1).centroid), "must be polygons"),
        (np.zeros((12, 18)), "ids above 0"),
    ],
)
def test_bad_parcels_are_refused(given, message):
    with pytest.raises(hb.InputError, match=message):
        made_up_result().classify_parcels(given)


def test_informative_bands_rank_first_and_twins_do_not_hide_each_other():
    image = np.random.default_rng(0).normal(5, 1, (*TRUTH.shape, 12))
    image[..., 3] += 3 * (TRUTH == 0)
    image[..., 4], image[..., 9] = image[..., 3], image[..., 9] + 3 * (TRUTH == 2)
    labels = np.where(np.indices(TRUTH.shape).sum(0) % 31 == 0, TRUTH + 1, 0)
    bits = hb.fit(image, labels, **QUICK).band_importance().values
    assert bits[[3, 4, 9]].min() > 10 * np.delete(bits, [3, 4, 9]).max()
    assert bits[3] == pytest.approx(bits[9], rel=0.2)
    names = [f"2020-{1 + i // 2:02}-10 {'ab'[i % 2]}" for i in range(12)]
    series = xr.DataArray(image, {"band_name": ("band", names)}, ("y", "x", "band"))
    result = hb.fit(series, labels, **QUICK)
    by_date = result.band_importance().to_series()
    assert sorted(by_date.nlargest(3).index.month) == [2, 3, 5]
    assert result.plot_band_importance().lines[0].get_ydata() == pytest.approx(by_date.values)


def test_the_intervals_come_out_near_the_margin_and_hold():
    result, rng = made_up_result(shape=(150, 150)), np.random.default_rng(0)
    chances = np.nan_to_num(result.class_probabilities.values)
    truth = np.array([1, 2, 5])[
        (rng.random((150, 150, 1)) > chances.cumsum(-1)).sum(-1).clip(max=2)
    ]
    areas, reaches, held = np.bincount(truth.ravel()[1:])[[1, 2, 5]], [], []
    for seed in range(40):
        points = result.validation_points(margin=0.02, seed=seed)
        found = result.estimate_areas(points.assign(truth=truth[points["row"], points["col"]]))
        reaches.append((found["high"] - found["low"]).max() / 2 / areas.sum())
        held += [*((found["low"] <= areas) & (areas <= found["high"]))]
    assert np.mean(reaches) == pytest.approx(0.02, rel=0.1)
    assert np.mean(held) > 0.95 - 4.5 * np.sqrt(0.95 * 0.05 / len(held))
    for keywords, message in [
        ({"margin": 2}, "share of the map"),
        ({"margin": 0.1, "count": 50}, "either"),
    ]:
        with pytest.raises(hb.InputError, match=message):
            result.validation_points(**keywords)
