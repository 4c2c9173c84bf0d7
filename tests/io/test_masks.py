"""Quality layers of every make, as files and as objects, and polygons as a mask."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import rioxarray
import xarray as xr

import pymc_hb as hb
from tests.io.writers import UTM, blank_image, box, centre, ramp, write_tiff, write_vector

C1 = "LC08_L1TP_016052_20170123_20170218_01_T1"


@pytest.fixture
def scene(tmp_path):
    return write_tiff(tmp_path / "scene.tif", ramp())


def kept(image):
    return image.notnull().values[0, :, 0].astype(int).tolist()


@pytest.mark.parametrize("opened", [None, {}, {"masked": True}])
@pytest.mark.parametrize(
    ("name", "nodata", "codes", "expected"),
    [
        ("T33_SCL_20m", 0, [4, 6, 9, 3, 0], [1, 1, 0, 0, 0]),
        ("HLS.S30.T33TXK.v2.0.Fmask", 255, [64, 96, 66, 72, 255], [1, 1, 0, 0, 0]),
        ("HLS.L30.T33TXK.v2.0.Fmask", 255, [0, 0, 1, 2, 4], [1, 1, 0, 0, 0]),
        (f"{C1}_Fmask4", None, [0, 1, 2, 3, 4], [1, 1, 0, 1, 0]),
        (f"{C1}_cfmask", 255, [0, 1, 1, 0, 255], [1, 1, 1, 1, 0]),
        ("LC8_MTLFmask", None, [1, 1, 2, 3, 4], [1, 1, 0, 1, 0]),
        ("ga_ls8c_oa_3-2-1_092084_final_fmask", 0, [1, 2, 3, 4, 0], [1, 0, 0, 1, 0]),
        ("fmask", None, [1, 2, 3, 4, 5], [1, 0, 0, 1, 1]),
        (f"{C1}_BQA", None, [2720, 3744, 2800, 2976, 1], [1, 1, 0, 0, 0]),
        ("LC80160522014023LGN00_BQA", None, [20480, 23552, 53248, 28672, 1], [1, 1, 0, 0, 0]),
        (f"{C1}_pixel_qa", 1, [322, 324, 480, 328, 1], [1, 1, 0, 0, 0]),
        ("LE07_L1TP_107068_20220310_20220405_02_T1_GM_B1", None, [1, 1, 0, 1, 0], [1, 1, 0, 1, 0]),
    ],
)
def test_quality_codes(tmp_path, scene, name, nodata, codes, expected, opened):
    mask = write_tiff(tmp_path / f"{name}.tif", np.tile(codes, (4, 1)).astype("u2"), nodata=nodata)
    if opened is not None:
        with rioxarray.open_rasterio(mask, **opened) as layer:
            mask = layer.load()
    with pytest.warns(hb.InputWarning, match="is read as"):
        assert kept(hb.open_image(scene, mask=mask)) == expected


def test_an_fmask_that_could_be_either_is_refused(tmp_path, scene):
    codes = np.tile(np.array([1, 1, 2, 3, 4], "u1"), (4, 1))
    with pytest.raises(hb.InputError, match="use differently"):
        hb.open_image(scene, mask=write_tiff(tmp_path / "fmask.tif", codes))


def test_what_a_user_made_of_a_quality_band_is_not_decoded_again(scene):
    classes = (blank_image() + np.array([4, 4, 9, 4, 4])).rename("SCL")
    for mask in (classes == 9, (classes == 9).astype(int)):
        assert kept(hb.open_image(scene, mask=mask)) == [1, 1, 0, 1, 1]


@pytest.mark.parametrize("named", [True, False])
def test_planets_mask_keeps_what_is_clear_or_snow(tmp_path, scene, named):
    bands = np.zeros((4, 5, 8), "u1")
    bands[:, 0, 0], bands[:, 1, 1], bands[:, 2, 2], bands[:, 3, 5], bands[..., 6] = 1, 1, 1, 1, 90
    names = ["clear", "snow", "shadow", "haze_light", "haze_heavy", "cloud", "confidence", "udm1"]
    path = write_tiff(tmp_path / "20230601_3B_udm2_clip.tif", bands, names=names if named else None)
    with rioxarray.open_rasterio(path) as layers:
        cases = [(path, 1), (layers, 1), *[(layers.sel(band=1), 0)] * named]
        for mask, snow in cases:
            with pytest.warns(hb.InputWarning, match="unusable"):
                assert kept(hb.open_image(scene, mask=mask)) == [1, snow, 0, 0, 0]
        if named:
            assert kept(hb.open_image(scene, mask=layers.sel(band=6))) == [1, 1, 1, 0, 1]
        else:
            with pytest.raises(hb.InputError, match="clear or cloud"):
                hb.open_image(scene, mask=layers.sel(band=1))


def test_a_stack_is_masked_by_its_own_quality_band(tmp_path):
    values = ramp()
    values[..., 2] = [4, 9, 4, 4, 3]
    path = write_tiff(tmp_path / "a.tif", values, names=["B2", "B3", "SCL"])
    with pytest.warns(hb.InputWarning, match="quality|scene classes"):
        assert kept(hb.open_image(path, mask=path)) == [1, 0, 1, 1, 0]


def test_each_date_is_masked_by_its_own_clouds():
    dates = pd.to_datetime(["2023-05-01", "2023-06-01"])
    stack = (blank_image() + 4).expand_dims(time=dates, band=["B04", "B08", "SCL"]).copy()
    stack[0, 2, :, 0], stack[1, 2, :, 1] = 9, 8
    with pytest.warns(hb.InputWarning, match="quality|scene classes"):  # noqa: PT031
        image = hb.open_image(stack, mask=stack.sel(band="SCL"))
        june = hb.open_image(stack, mask=stack.sel(band="SCL"), time="2023-06")
    assert image.notnull().values[0, :3].tolist() == [[0, 0, 1, 1], [1, 1, 0, 0], [1, 1, 1, 1]]
    assert kept(june) == [1, 0, 1, 1, 1]


def test_polygons_mask_their_inside(tmp_path, scene):
    frame = geopandas.GeoDataFrame(geometry=[box(0, 1, 2, 3)], crs=UTM).to_crs(4326)
    frame.to_file(tmp_path / "clouds.shp")
    for mask in (frame, frame.geometry, tmp_path / "clouds.shp"):
        with pytest.warns(hb.InputWarning, match="4 pixels inside"):
            assert kept(hb.open_image(scene, mask=mask)) == [1, 0, 0, 1, 1]
    for shape, cause in ((box(-1, -1, 9, 9), "--bounds"), (centre(0, 0), "no polygons")):
        with pytest.raises(hb.InputError, match=cause):
            hb.open_image(scene, mask=write_vector(tmp_path / "a.gpkg", [shape], kind=[1]))


def test_a_quality_band_does_not_cost_the_others_their_widths():
    coords = {
        "band": ["B04", "SCL"],
        "center_wavelength": ("band", np.array([0.665, None])),
        "full_width_half_max": ("band", np.array([0.038, None])),
    }
    with pytest.warns(hb.InputWarning, match="quality"):
        image = hb.open_image(xr.DataArray(ramp(bands=2), coords, ("y", "x", "band")))
    assert image["fwhm"].values.tolist() == [38]
