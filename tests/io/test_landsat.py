"""Landsat products, under the file names and metadata keys of each age."""

import numpy as np
import pytest

import pymc_hb as hb
from tests.io.writers import write_tiff

TM = [485, 560, 660, 830, 1650, 2215]


def write_bands(folder, scene, endings, value, dtype="u2"):
    for ending in endings.split():
        write_tiff(folder / f"{scene}_{ending}", np.array([value] * 2, dtype))


@pytest.mark.parametrize(
    "scene", ["LT05_L2SP_090084_19980308_20200909_02_T1", "LE07_CU_003008_20200101_20210504_02"]
)
def test_level_2_beside_its_thermal_and_other_layers(tmp_path, scene):
    names = [*(f"SR_B{n}" for n in "123457"), "ST_B6", "ST_QA", "SR_ATMOS_OPACITY", "QA_RADSAT"]
    write_bands(tmp_path, scene, " ".join(f"{name}.TIF" for name in names), [10_000, 0, 65535])
    image = hb.open_image(tmp_path)
    assert image["wavelength"].values.tolist() == TM
    np.testing.assert_allclose(image[0].T, [[0.075, np.nan, np.nan]] * 6, atol=1e-6)


def test_level_1_beside_its_gap_masks(tmp_path):
    scene = "LE07_L1TP_107068_20220310_20220405_02_T1"
    write_bands(tmp_path, scene, "B1.TIF B6_VCID_1.TIF B8.TIF", [60, 255], "u1")
    write_bands(tmp_path, scene, "GM_B1.TIF", [1, 1], "u1")
    with pytest.raises(hb.InputError, match="no _MTL file"):
        hb.open_image(tmp_path)
    (tmp_path / f"{scene}_MTL.txt").write_text(
        "SUN_ELEVATION = 30.0\nREFLECTANCE_MULT_BAND_1 = 2.0E-03\nREFLECTANCE_ADD_BAND_1 = -0.02"
    )
    np.testing.assert_allclose(hb.open_image(tmp_path)[0], [[0.2], [np.nan]], atol=1e-6)


def test_surface_reflectance_of_collection_1(tmp_path):
    scene = "LC08_L1TP_016052_20170123_20170218_01_T1"
    write_bands(
        tmp_path, scene, "sr_band2.tif sr_band5.tif bt_band10.tif", [900, -9999, 20_000], "i2"
    )
    np.testing.assert_allclose(hb.open_image(tmp_path)[0].T, [[0.09, np.nan, np.nan]] * 2, 1e-6)


@pytest.mark.parametrize(
    ("scene", "endings", "keys"),
    [
        (
            "LT52240631988227CUB02",
            "B1.TIF B6.TIF",
            "DATE_ACQUIRED RADIANCE_MAXIMUM_BAND_1 RADIANCE_MINIMUM_BAND_1 QUANTIZE_CAL_MAX_BAND_1"
            " QUANTIZE_CAL_MIN_BAND_1",
        ),
        (
            "L5224063_06319880814",
            "B10.TIF B60.TIF",
            "ACQUISITION_DATE LMAX_BAND1 LMIN_BAND1 QCALMAX_BAND1 QCALMIN_BAND1",
        ),
    ],
)
def test_radiance_from_before_the_collections_becomes_reflectance(tmp_path, scene, endings, keys):
    write_bands(tmp_path, scene, endings, [128], "u1")
    with pytest.warns(hb.InputWarning, match="stored numbers"):
        assert hb.open_image(tmp_path).values[0, 0].tolist() == [128]
    pairs = zip(keys.split(), ["1988-08-14", 169.0, -1.52, 255, 1], strict=True)
    lines = [f"    {key} = {value}" for key, value in pairs]
    (metadata := tmp_path / f"{scene}_MTL.txt").write_text(
        "\n".join([*lines, "SUN_ELEVATION = 30"])
    )
    # The Earth is 1.0129 astronomical units from the sun on that day.
    expected = np.pi * (169 - 1.52) / 2 * 1.0129**2 / (1983 * 0.5)
    assert hb.open_image(tmp_path).values[0, 0] == pytest.approx([expected], rel=1e-3)
    write_bands(tmp_path, "LT52240631990227CUB00", "B1.TIF", [1], "u1")
    with pytest.raises(hb.InputError, match="several scenes"):
        hb.open_image(tmp_path)
    assert hb.open_image(metadata)["wavelength"].values.tolist() == [485]


def test_band_10_of_landsat_8_is_not_band_1(tmp_path):
    scene = "LC80160522014023LGN00"
    write_bands(tmp_path, scene, "B1.TIF", [10_000])
    write_bands(tmp_path, scene, "B10.TIF", [30_000])
    keys = [
        "REFLECTANCE_MULT_BAND_1 = 2E-05",
        "REFLECTANCE_ADD_BAND_1 = -0.1",
        "SUN_ELEVATION = 90",
    ]
    (tmp_path / f"{scene}_MTL.txt").write_text("\n".join(keys))
    assert hb.open_image(tmp_path).values[0, 0] == pytest.approx([0.1])
