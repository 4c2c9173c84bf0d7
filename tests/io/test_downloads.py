"""Products, archives, tiles and quality bands, as they arrive."""

import shutil

import numpy as np
import pytest
import rasterio
from rasterio import Affine

import pymc_hb as hb
from tests.io.writers import TRANSFORM, ramp, write_tiff

SAFE = "S2B_MSIL2A_20240601T100000_N0510_R122_T33SWA_20240601T120000.SAFE"
LANDSAT = "LC09_L2SP_191027_20240601_20240602_02_T1"


def at(size, east=0):
    return Affine(size, 0, 500_000 + east, 0, -size, 4e6)


@pytest.mark.parametrize("archive", [None, "zip"])
def test_a_sentinel_2_product(tmp_path, archive):
    granule = tmp_path / SAFE / "GRANULE/L2A_T33SWA/IMG_DATA"
    for band, size, value in [
        ("B11", 20, 4000),
        ("B02", 10, 1500),
        ("B02", 20, 1700),
        ("SCL", 20, 4),
    ]:
        (folder := granule / f"R{size}m").mkdir(parents=True, exist_ok=True)
        values = np.full((80 // size, 80 // size), value, "u2")
        values[0, 0], values[-1, -1] = 0, 65535
        write_tiff(folder / f"T33SWA_20240601T100000_{band}_{size}m.jp2", values, at(size))
    offsets = "".join(
        f'<BOA_ADD_OFFSET band_id="{i}">{-2000 if i == 11 else -1000}</BOA_ADD_OFFSET>'
        for i in range(13)
    )
    unit = '<BOA_QUANTIFICATION_VALUE unit="none">10000</BOA_QUANTIFICATION_VALUE>'
    (tmp_path / SAFE / "MTD_MSIL2A.xml").write_text(f"<a>{unit}{offsets}</a>")
    source = (
        shutil.make_archive(tmp_path / "a", archive, tmp_path, SAFE) if archive else tmp_path / SAFE
    )
    image = hb.open_image(source)
    assert (image.shape, image["wavelength"].values.tolist()) == ((8, 8, 2), [490, 1610])
    assert image[0, 0].isnull().all()
    assert image[-1, -1].isnull().all()
    assert image.values[5, 5] == pytest.approx([0.05, 0.2])
    assert hb.open_image(source, pixel_size=20).values[2, 2] == pytest.approx([0.07, 0.2])


def test_a_landsat_tar_takes_the_surface_scale(tmp_path):
    (folder := tmp_path / "scene").mkdir()
    for name in ("SR_B2", "SR_B5", "QA_PIXEL", "ST_B10"):
        write_tiff(folder / f"{LANDSAT}_{name}.TIF", np.full((4, 5), 10_000, "u2"))
    groups = [("2.75e-05", -0.2), ("2.0000E-05", -0.1)]
    lines = [
        f"REFLECTANCE_MULT_BAND_{b} = {g}\nREFLECTANCE_ADD_BAND_{b} = {o}"
        for g, o in groups
        for b in (2, 5)
    ]
    (folder / f"{LANDSAT}_MTL.txt").write_text("\n".join(lines))
    image = hb.open_image(shutil.make_archive(tmp_path / "a", "tar", folder))
    assert image["wavelength"].values.tolist() == [482, 865]
    assert image.values[0, 0] == pytest.approx([0.075, 0.075])


def test_a_zipped_raster(tmp_path):
    write_tiff(tmp_path / "a.tif", ramp())
    assert np.array_equal(
        hb.open_image(shutil.make_archive(tmp_path / "z", "zip", tmp_path, "a.tif")), ramp()
    )


def test_adjacent_tiles_are_noticed_and_joined_on_request(tmp_path):
    tiles = [
        write_tiff(tmp_path / "east.tif", ramp()[:, 2:], at(30, 60)),
        write_tiff(tmp_path / "west.tif", ramp()[:, :3]),
    ]
    with pytest.warns(hb.InputWarning, match="mosaic=True"):
        hb.open_image(tiles)
    joined = hb.open_image(tiles, mosaic=True)
    assert np.array_equal(joined, ramp())
    assert joined.rio.transform() == TRANSFORM


def test_both_pixel_sizes_are_named(tmp_path):
    files = [
        write_tiff(tmp_path / f"B0{n}.tif", np.ones((120 // s, 120 // s)), at(s))
        for n, s in ((1, 60), (2, 10))
    ]
    with pytest.warns(hb.InputWarning, match=r"size 60.*\(10\)"):
        assert hb.open_image(files).shape == (2, 2, 2)
    assert hb.open_image(files, pixel_size=10).shape == (12, 12, 2)


def test_a_quality_band_is_left_out_and_decoded_as_a_mask(tmp_path):
    clear_water_cloud = np.tile(np.array([21824, 21824, 21952, 21952, 22280], "u2"), (4, 1))
    files = [
        write_tiff(tmp_path / "L_QA_PIXEL.tif", clear_water_cloud),
        write_tiff(tmp_path / "L_SR_B2.tif", ramp()[..., 0]),
    ]
    with pytest.warns(hb.InputWarning, match="quality|QA_PIXEL bits"):
        image = hb.open_image(files, mask=files[0])
    assert image["band_name"].values.tolist() == ["B2"]
    assert image.count(["y", "band"]).values.tolist() == [4, 4, 4, 4, 0]


@pytest.mark.parametrize("is_mask", [True, False])
def test_alpha_is_a_mask_unless_it_is_continuous(tmp_path, is_mask):
    values = ramp(bands=6, dtype="u2")
    if is_mask:
        values[..., 5] = 65535 * (np.arange(5) > 0)
    with rasterio.open(write_tiff(tmp_path / "a.tif", values), "r+") as file:
        file.colorinterp = [*file.colorinterp[:5], rasterio.enums.ColorInterp.alpha]
    if is_mask:
        with pytest.warns(hb.InputWarning, match="dropped 1 of 6"):
            assert hb.open_image(tmp_path / "a.tif").count() == 4 * 4 * 5
    else:
        assert np.array_equal(hb.open_image(tmp_path / "a.tif"), values)


def test_the_pages_of_a_tiff_are_bands(tmp_path):
    for page in range(3):
        write_tiff(tmp_path / "a.tif", ramp()[..., page], append_subdataset=page > 0)
    assert np.array_equal(hb.open_image(tmp_path / "a.tif"), ramp())
