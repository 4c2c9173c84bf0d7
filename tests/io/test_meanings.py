"""Inputs whose meaning must come from their values and their specification, not from a name."""

import json
import re
import socket
import tarfile
import warnings
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr
from rasterio import Affine

import pymc_hb as hb
from pymc_hb.io.bands import by_date, comparable
from pymc_hb.io.zones import read_zones
from pymc_hb.scene.inputs import read_inputs
from tests.support import fields
from tests.support.fields import TRUTH, write_raster
from tests.support.made_up import NORTH_UP

IMAGE = fields.image()
CORNER = np.indices(TRUTH.shape).sum(0) < 20
LABELS = (TRUTH + 1) * (np.indices(TRUTH.shape).sum(0) % 11 == 0)


def told(call, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = call(*arguments, **keywords)
    return found, " ".join(str(x.message) for x in caught if x.category is hb.InputWarning)


@pytest.fixture
def image(tmp_path):
    return write_raster(tmp_path / "image.tif", IMAGE)


def layer(path, values, names=None, transform=NORTH_UP):
    write_raster(path, np.asarray(values, "u2")[..., None], transform)
    if names:
        items = "".join(f"<Category>{names.get(i, '')}</Category>" for i in range(max(names) + 1))
        band = f'<PAMRasterBand band="1"><CategoryNames>{items}</CategoryNames></PAMRasterBand>'
        path.with_name(path.name + ".aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    return path


@pytest.mark.parametrize("is_scaled", [False, True])
def test_a_scale_is_applied_once_to_files_and_arrays_of_floats(tmp_path, is_scaled):
    stored = IMAGE if is_scaled else (IMAGE + 0.2) / np.float32(2.75e-5)
    with rasterio.open(path := write_raster(tmp_path / "a.tif", stored), "r+") as file:
        file.scales, file.offsets = [2.75e-5] * 6, [-0.2] * 6
    for source in (path, rioxarray.open_rasterio(path)):
        found, said = told(hb.open_image, source)
        np.testing.assert_allclose(found, IMAGE, atol=1e-4)
        assert ("scaled already" in said) == is_scaled


def test_an_offset_against_a_library_is_named():
    spectra = np.random.default_rng(0).uniform(0.1, 0.6, (3, 6))
    clean = fields.image(noise=0.002)
    said = told(read_inputs, clean + 0.1, endmembers=spectra)[1]
    assert float(re.search(r"offset of about ([\d.]+)", said)[1]) == pytest.approx(0.1, abs=0.005)
    assert not told(read_inputs, clean, endmembers=spectra)[1]


@pytest.mark.parametrize(
    ("name", "values", "names", "rule"),
    [
        ("valid_pixels.tif", ~CORNER, None, None),
        ("not_valid.tif", CORNER, None, None),
        ("mask.tif", 2 - CORNER, {1: "Cloud", 2: "Clear sky"}, None),
        ("mask.tif", ~CORNER, None, "0"),
        ("cldprb.tif", 80 * CORNER + TRUTH, None, ">=50"),
    ],
)
def test_what_a_mask_leaves_out(image, tmp_path, name, values, names, rule):
    mask = layer(tmp_path / name, values, names)
    found, said = told(hb.open_image, image, mask=mask, mask_values=rule)
    assert bool(said) == (name.startswith("valid") or names is not None)
    np.testing.assert_array_equal(found.isnull().all("band"), CORNER)


def test_masks_that_are_ambiguous(image, tmp_path):
    chances = np.random.default_rng(0).random(TRUTH.shape)
    for mask in (chances, layer(tmp_path / "sky.tif", 100 * chances)):
        with pytest.raises(hb.InputError, match=r"looks like a probability.*mask_values"):
            hb.open_image(image, mask=mask)
    assert (
        "leaves out 93%" in told(hb.open_image, image, mask=layer(tmp_path / "m.tif", ~CORNER))[1]
    )


def test_band_names_are_compared_without_what_they_share():
    assert comparable(["north_red_10m", "north_SWIR1_10m"]) == comparable(["s.red", "s.swir16"])
    assert [str(day) for day in by_date(["NDVI_doy2021032_a", "MOD13Q1.A2020366.h1"])] == [
        "2021-02-01",
        "2020-12-31",
    ]


def test_landsat_band_files_know_their_wavelengths(tmp_path):
    def opened(scene):
        return hb.open_image(
            [
                layer(
                    tmp_path / f"{scene}_L2SP_190028_20100601_20200901_02_T1_SR_B{n}.TIF", TRUTH + 1
                )
                for n in (3, 4)
            ]
        )

    assert [opened(x)["wavelength"].values.tolist() for x in ("LT05", "LC08")] == [
        [660, 830],
        [561, 655],
    ]


def item(folder, day, assets, transform=NORTH_UP, **properties):
    folder.mkdir(exist_ok=True)
    for value, key in enumerate(sorted(assets), 1):
        layer(folder / f"{key} a.tif", np.full((4, 4), 100 * value), None, transform)
    assets = {key: {"href": f"./{key}%20a.tif"} | said for key, said in assets.items()}
    found = {"type": "Feature", "stac_version": "1.1.0", "id": "scene", "assets": assets}
    (folder / "item.json").write_text(
        json.dumps(found | {"properties": {"datetime": day, **properties}})
    )
    return folder / "item.json"


def test_an_item_is_read_by_its_specification(tmp_path):
    counted = {"bands": [{"name": "b1"}], "alternate:name": "S3"}
    assets = dict.fromkeys(("B10", "SZA", "B02", "B03"), counted)
    found, said = told(
        hb.open_image,
        item(tmp_path / "plot #2", "2024-06-01T10:00:00Z", assets, **{"raster:scale": 1e-3}),
    )
    assert found["band_name"].values.tolist() == ["B02", "B03", "B10"]
    np.testing.assert_allclose(found[0, 0], [0.1, 0.2, 0.3])
    assert "SZA not taken" in said


def test_common_names_widths_and_units_of_an_item(tmp_path):
    def band(name, common, centre):
        said = {"name": name, "eo:common_name": common, "eo:center_wavelength": centre}
        return {
            "bands": [said | {"eo:full_width_half_max": 0.342}],
            "raster:scale": 1e-4,
            "raster:offset": -0.1,
        }

    assets = {"B04_10m": band("B04", "red", 0.665), "B08_10m": band("B08", "nir", 0.842)}
    path = item(tmp_path, "2024-06-01T10:00:00Z", assets, constellation="sentinel-2")
    found, said = told(hb.open_image, path, variable="nir,red")
    assert found["fwhm"].values.tolist() == [115, 30]
    assert "mostly negative" in said


def test_items_are_dated_and_those_of_one_overpass_are_a_mosaic(tmp_path):
    assets, east = {"red": {}, "nir": {}}, NORTH_UP * Affine.translation(4, 0)
    items = [
        item(tmp_path / "a", "2024-06-01T10:00:00Z", assets),
        item(tmp_path / "b", "2024-06-01T10:00:09Z", dict(reversed(assets.items())), east),
        item(tmp_path / "c", "2024-07-01T10:00:00Z", assets),
    ]
    found, said = told(hb.open_image, items)
    assert "2 items are of one overpass" in said
    assert found["band_name"].values.tolist() == [
        f"2024-0{m}-01_{x}" for m in (6, 7) for x in assets
    ]
    np.testing.assert_array_equal(
        found[0, [0, 7]], [[200, 100, 200, 100], [200, 100, np.nan, np.nan]]
    )


def test_a_silent_server_of_an_item_is_given_up(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        rasterio.Env(GDAL_HTTP_TIMEOUT=1),
        pytest.raises(hb.InputError, match="timed out"),
    ):
        hb.open_image(f"http://127.0.0.1:{server.getsockname()[1]}/item.json")


@pytest.mark.parametrize("mode", ["w", "w:gz"])
def test_a_landsat_archive_with_a_dead_band_whatever_its_name(tmp_path, mode):
    scene, lines = "LM01_L1GS_007019_19771009_20200907_02_T2", ["SUN_ELEVATION = 30"]
    (folder := tmp_path / "download").mkdir()
    with tarfile.open(folder / "scene.tar.gz", mode) as archive:
        for band, gain in {4: "NULL", 5: 0.002, 6: 0.001}.items():
            lines += [f"REFLECTANCE_MULT_BAND_{band} = {gain}", f"REFLECTANCE_ADD_BAND_{band} = 0"]
            archive.add(path := layer(tmp_path / f"{scene}_B{band}.TIF", 50 + 0 * TRUTH), path.name)
        (text := tmp_path / f"{scene}_MTL.txt").write_text("\n".join(lines))
        archive.add(text, text.name)
    with pytest.warns(hb.InputWarning, match="B4 did not work"):
        found = hb.open_image(folder / "scene.tar.gz")
    np.testing.assert_allclose(found[0, 0], [0.2, 0.1], 1e-6)
    assert [path.name for path in folder.iterdir()] == ["scene.tar.gz"]
    text.write_text(text.read_text().replace("= 30", "= -30"))
    with pytest.raises(hb.InputError, match="at night"):
        told(hb.open_image, text)


def test_far_shapes_take_no_pixel_and_long_edges_keep_their_place(image):
    like = hb.open_image(image)
    middle = gpd.GeoSeries([shapely.Point(like["x"][30], like["y"][24] + 15)], crs=32633).to_crs(
        4326
    )[0]
    shapes = [
        shapely.box(-180, -85, -20, 85),
        shapely.box(-81, -5, -75, 1),
        shapely.box(5, 40, 25, middle.y),
    ]
    index = read_zones(
        gpd.GeoDataFrame({"id": [1, 2, 3]}, geometry=shapes, crs=4326), like, None
    ).index
    assert index[:, 30].tolist() == [3] * 24 + [2] * 24


def old_classes(image, labels=None, **keywords):
    inputs, said = told(read_inputs, image, labels, **keywords)
    old, labels = inputs.unread.old_map, inputs.unread.labels
    names = [labels.names.get(j, str(j)) for j in labels.ids[old.allowed.argmax(1)].tolist()]
    return np.array([*names, ""])[old.index], labels, said


def test_an_old_map_at_an_address_or_in_an_archive(image, tmp_path, site):
    with zipfile.ZipFile(tmp_path / "old.zip", "w") as archive:
        archive.write(layer(tmp_path / "old.tif", TRUTH + 1), "maps/old.tif")
    for source in (f"{site.url}/old.tif", tmp_path / "old.zip"):
        np.testing.assert_array_equal(
            read_inputs(image, old_map=source).unread.old_map.index, TRUTH
        )


def test_an_old_maps_names_say_which_codes_are_classes(image, tmp_path):
    codes = np.where(CORNER, 48, np.array([0, 2, 7])[TRUTH])
    names = {0: "water", 2: "grass", 7: "soil", 48: "No Data"}
    east = NORTH_UP * Affine.translation(30, 0)
    tiles = [
        layer(tmp_path / "w.tif", codes[:, :30], names),
        layer(tmp_path / "e.tif", codes[:, 30:], names, east),
    ]
    found, labels, _ = old_classes(image, old_map=tiles)
    np.testing.assert_array_equal(
        found, np.where(CORNER, "", np.array(["water", "grass", "soil"])[TRUTH])
    )
    assert labels.ids.tolist() == [0, 2, 7]
    assert "only 43% of the image" in old_classes(image, old_map=tiles[0])[2]


def test_a_legend_keeps_the_codes_and_may_merge_hundreds(tmp_path):
    names = {1: "trees", 2: "low vegetation", 3: "impervious"}
    assert old_classes(IMAGE, old_map=TRUTH + 1, legend=names)[1].names == names
    many = 1000 * (TRUTH + 1) + np.arange(TRUTH.size).reshape(TRUTH.shape) % 101
    found = old_classes(
        IMAGE, old_map=many, legend={code: code // 1000 for code in np.unique(many)}
    )[0]
    np.testing.assert_array_equal(found.astype(int), TRUTH + 1)
    (legend := tmp_path / "legend.csv").write_text("code,class\n1,NA\n2,b\n3,c\n")
    assert old_classes(IMAGE, old_map=TRUTH + 1, legend=legend)[1].names == {2: "b", 3: "c"}
    with pytest.raises(hb.InputError, match="below 2³¹"):
        old_classes(IMAGE, old_map=TRUTH + 1, legend={1: 2**32 + 1, 2: 1, 3: 2})


def test_names_meet_bare_codes_where_they_lie(image):
    rows, columns = np.nonzero(LABELS)
    names = np.array(["water", "forest", "crop"])
    table = pd.DataFrame({"row": rows, "col": columns, "class": names[TRUTH[rows, columns]]})
    found, _, said = old_classes(image, table, old_map=TRUTH + 1)
    np.testing.assert_array_equal(found, names[TRUTH])
    assert "1 as water" in said


@pytest.mark.parametrize(
    ("old", "cause"),
    [
        (np.where(CORNER, 255, TRUTH + 1), "255 is taken to mean no code"),
        (5 * (TRUTH + np.c_[TRUTH[:, 1:], TRUTH[:, -1]]) + 10, "codes 15, 25 lie only between"),
        (np.indices(TRUTH.shape)[0] // 16 + 1, "unrelated to the image"),
        (TRUTH + 1, ""),
    ],
)
def test_an_old_map_that_looks_wrong_is_said_to(old, cause):
    said = old_classes(IMAGE, old_map=old)[2]
    assert cause in said if cause else not said


def test_evidence_is_ordered_by_the_names_of_its_bands():
    labels = xr.DataArray(LABELS, dims=("y", "x"), attrs={"class_names": {1: "a", 2: "b", 3: "c"}})
    shuffled = xr.DataArray(
        np.eye(3)[TRUTH][..., [2, 0, 1]], {"band": ["p_C", "p_A", "p_B"]}, ("y", "x", "band")
    )
    inputs = read_inputs(IMAGE, labels, evidence=shuffled)
    np.testing.assert_array_equal(inputs.unread.read(inputs.basis).own_map.argmax(1), TRUTH.ravel())
    with pytest.raises(hb.InputError, match="Name each band"):
        read_inputs(IMAGE, labels, evidence=shuffled.assign_coords(band=["c", "a", "other"]))
