"""Scenes where they are kept: on servers, in archives and in STAC items, whole or in a window."""

import base64
import json
import pickle
import shutil
import subprocess
import sys
import traceback
from contextlib import nullcontext
from pathlib import Path

import geopandas
import numpy as np
import pystac
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio import Affine

import pymc_hb as hb
from pymc_hb.cli import main
from pymc_hb.cli.options import command_line
from pymc_hb.io.files import without_secrets
from tests.io.writers import (
    TRANSFORM,
    UTM,
    blank_image,
    box,
    ramp,
    write_envi,
    write_tiff,
    write_vector,
)

NOISE = np.random.default_rng(0).integers(1, 9999, (512, 512, 3), "u2")
SECRET = "sesame123"


def elsewhere(code, *arguments):
    """Some drivers hold the interpreter while they wait, which would stop this process's server."""
    command, root = [sys.executable, "-c", code, *arguments], Path(__file__).parents[2]
    return subprocess.run(command, cwd=root, timeout=120, capture_output=True, text=True)


def write_tiled(folder):
    return write_tiff(folder / "a.tif", NOISE, tiled=True, blockxsize=64, blockysize=64)


def test_a_window_of_a_remote_image_is_all_that_is_fetched(site, tmp_path):
    size = write_tiled(tmp_path).stat().st_size
    image = hb.open_image(f"{site.url}/a.tif", bounds=box(70, 130, 100, 150).bounds)
    assert_array_equal(pickle.loads(pickle.dumps(image)), NOISE[70:100, 130:150])
    assert image.rio.bounds() == box(70, 130, 100, 150).bounds
    assert sum(site.sent) < size / 10


def test_an_object_store(site, tmp_path, monkeypatch):
    write_tiff(tmp_path / "a.tif", ramp())
    settings = {
        "AWS_S3_ENDPOINT": site.url.split("/")[2],
        "AWS_HTTPS": "NO",
        "AWS_VIRTUAL_HOSTING": "FALSE",
        "AWS_NO_SIGN_REQUEST": "YES",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    assert_array_equal(hb.open_image(f"s3://{tmp_path.name}/a.tif"), ramp())


def test_archives_and_subdatasets_by_gdals_names(site, tmp_path):
    write_tiff(tmp_path / "a.tif", ramp())
    archive = shutil.make_archive(tmp_path / "z", "zip", tmp_path, "a.tif")
    for page in range(2):
        write_tiff(tmp_path / "pages.tif", ramp() * page, append_subdataset=page > 0)
    for name in (
        f"/vsizip/{archive}/a.tif",
        f"zip://{archive}!a.tif",
        f"/vsizip//vsicurl/{site.url}/z.zip/a.tif",
        f"{site.url}/z.zip",
        Path(f"{site.url}/a.tif"),
        f"GTIFF_DIR:2:{tmp_path}/pages.tif",
    ):
        assert_array_equal(hb.open_image(name), ramp())


def test_labels_and_a_mask_on_a_server(site, tmp_path):
    write_tiff(tmp_path / "mask.tif", (ramp()[..., 0] == 1).astype("u1"))
    image = hb.open_image(write_tiff(tmp_path / "a.tif", ramp()), mask=f"{site.url}/mask.tif")
    assert image.isnull().sum() == 3
    write_vector(tmp_path / "l.gpkg", [box(1, 1, 2, 3)], kind=[7])
    write_tiff(tmp_path / "l.tif", np.full((4, 5), 2, "u1"))
    code = "import sys, pymc_hb as hb;"
    code += "print(hb.open_labels(sys.argv[1], hb.open_image(sys.argv[2])).sum().item())"
    assert elsewhere(code, f"{site.url}/l.gpkg?sig={SECRET}", tmp_path / "a.tif").stdout == "14.0\n"
    assert hb.open_labels(f"{site.url}/l.tif", image).sum() == 40


@pytest.mark.parametrize("fault", ["error", "cut", "missing", "refused"])
def test_a_failing_server_gives_one_line_and_no_image(site, tmp_path, fault, capfd):
    write_tiled(tmp_path)
    site.fault, site.secret = fault, "another" * (fault == "refused")
    name = "b.tif" if fault == "missing" else "a.tif"
    address = f"{site.url}/{name}?sig={SECRET}"
    with pytest.raises(hb.InputError, match=f"Cannot read .*{name}") as caught:
        hb.open_image(address).load()
    assert "\n" not in str(caught.value)
    assert "damaged" not in str(caught.value)
    assert SECRET not in "".join(traceback.format_exception(caught.value))
    assert not capfd.readouterr().err


def test_a_server_that_fails_after_the_image_was_opened(site, tmp_path):
    write_tiled(tmp_path)
    image = hb.open_image(f"{site.url}/a.tif?sig={SECRET}")
    site.fault = "error"
    with pytest.raises(hb.InputError, match="Cannot read") as caught:
        image.load()
    assert SECRET not in str(caught.value)


def test_a_server_that_recovers(site, tmp_path):
    pytest.importorskip("rasterio.cache")
    write_tiled(tmp_path)
    site.fault = "cut"
    with pytest.raises(hb.InputError, match="Cannot read"):
        hb.open_image(f"{site.url}/a.tif").load()
    site.fault = None
    assert_array_equal(hb.open_image(f"{site.url}/a.tif"), NOISE)


def test_a_format_that_would_hide_a_failure_is_refused(site, tmp_path):
    write_envi(tmp_path / "a.img", ramp())
    code = "import sys, pymc_hb as hb; hb.open_image(sys.argv[1])"
    assert "a.img is in the ENVI format" in elsewhere(code, f"{site.url}/a.img").stderr


def test_subdatasets_lend_their_names_to_the_bands(tmp_path):
    bands = {name: blank_image() + value for name, value in (("red", 1), ("nir", 2))}
    xr.Dataset(bands).to_netcdf(tmp_path / "a.nc", engine="scipy")
    image = hb.open_image([f'NETCDF:"{tmp_path}/a.nc":{name}' for name in bands])
    assert image["band_name"].values.tolist() == ["red", "nir"]
    assert image.values[0, 0].tolist() == [1, 2]


@pytest.mark.parametrize("in_query", [True, False])
def test_credentials_reach_the_server_and_nothing_else(site, tmp_path, in_query):
    write_tiff(tmp_path / "a.tif", ramp())
    site.secret = SECRET if in_query else base64.b64encode(f"me:{SECRET}".encode()).decode()
    url = f"{site.url}/a.tif"
    address = f"{url}?st=1&sig={SECRET}" if in_query else url.replace("//", f"//me:{SECRET}@")
    with pytest.warns(hb.InputWarning, match=r"^a\.tif: dropped"):
        image = hb.open_image(address, exclude_bands="1")
    assert_array_equal(image, ramp()[..., 1:])
    assert (image.attrs["source"], image.encoding["sources"]) == (url, [])
    assert command_line(["fit", address], {"mask": address}) == f"pymc-hb fit {url} --mask {url}"


@pytest.mark.parametrize(
    "address",
    [
        f"/vsicurl?header.Authorization=Bearer {SECRET}&url=https://h/a.tif",
        f"/vsizip/{{/vsicurl/https://h/a.zip?t={SECRET}}}/a.tif",
        f'NETCDF:"/vsicurl/https://me:p@{SECRET}@h/a.nc":red',
        f"PG:dbname=maps password='{SECRET} x' table=a",
        f"https://h/a.tif?a=it's&sig={SECRET}",
    ],
)
def test_other_places_of_credentials(address):
    assert SECRET not in without_secrets(address)


def item_of(folder, version="1.0.0", scales=True, **properties):
    """Two bands of two pixel sizes, a copy of one, a picture and the scene classes."""
    coarse = Affine(60, 0, TRANSFORM.c, 0, -60, TRANSFORM.f)
    red = np.full((4, 6), 1500, "u2")
    red[3, 5] = 0
    write_tiff(folder / "B04.tif", red)
    write_tiff(folder / "B11.tif", np.full((2, 3), 4000, "u2"), coarse)
    write_tiff(folder / "SCL.tif", np.array([[9, 4, 4], [6, 5, 4]], "u1"), coarse)
    assets = {"scl": {"href": "SCL.tif"}, "visual": {"href": "TCI.tif", "roles": ["visual"]}}
    for key, file, nm in [
        ("swir", "B11.tif", 1.61),
        ("j", "B04.jp2", 0.665),
        ("red", "B04.tif", 0.665),
    ]:
        eo = {"center_wavelength": nm, "full_width_half_max": 0.03}
        raster = {"scale": 1e-4, "offset": -0.1} if scales else {}
        assets[key] = {"href": file, "roles": ["data"]}
        if version == "1.0.0":
            assets[key]["eo:bands"] = [eo | {"name": file[:3]}]
            assets[key]["raster:bands"] = [raster | {"nodata": 0}]
        else:
            assets[key]["bands"] = [{f"eo:{k}": v for k, v in eo.items()} | {"name": file[:3]}]
            assets[key] |= {f"raster:{k}": v for k, v in raster.items()} | {"nodata": 0}
    item = {"type": "Feature", "stac_version": version, "id": "S2", "geometry": None, "links": []}
    item |= {"assets": assets, "properties": {"datetime": "2024-06-01T10:00:00Z", **properties}}
    (folder / "item.json").write_text(json.dumps(item))
    return folder / "item.json"


@pytest.mark.parametrize("version", ["1.0.0", "1.1.0"])
@pytest.mark.parametrize("form", ["file", "address", "object"])
def test_a_stac_item_gives_names_scales_and_its_mask(site, tmp_path, version, form):
    path = item_of(tmp_path, version)
    source = {"file": path, "address": f"{site.url}/item.json", "object": pystac.read_file(path)}
    with pytest.warns(hb.InputWarning, match="scene classes"):
        image = hb.open_image(source[form])
    assert image["band_name"].values.tolist() == ["B04", "B11"]
    assert_allclose([image["wavelength"], image["fwhm"]], [[665, 1610], [30, 30]])
    expected = np.tile([0.05, 0.3], (4, 6, 1))
    expected[:2, :2], expected[3, 5, 0] = np.nan, np.nan
    assert_allclose(pickle.loads(pickle.dumps(image)), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("scales", "properties", "red"),
    [
        (False, {}, 1500),
        (False, {"s2:processing_baseline": "05.10"}, 0.05),
        (False, {"s2:processing_baseline": "02.12"}, 0.15),
        (False, {"landsat:correction": "L2SP"}, 1500 * 2.75e-5 - 0.2),
        (True, {"earthsearch:boa_offset_applied": True}, 0.15),
    ],
)
def test_the_scales_of_catalogues(tmp_path, scales, properties, red):
    with pytest.warns(hb.InputWarning, match="mostly negative") if red < 0 else nullcontext():
        image = hb.open_image(item_of(tmp_path, scales=scales, **properties), mask="none")
    assert image.values[0, 0, 0] == pytest.approx(red)


def test_choosing_within_an_item(tmp_path):
    with pytest.warns(hb.InputWarning, match="scene classes"):
        image = hb.open_image(
            item_of(tmp_path), variable="B11,red", mask="scl", bounds=box(1, 1, 3, 3).bounds
        )
    assert_allclose(image.values[0], [[np.nan] * 2, [0.3, 0.05]], atol=1e-6)
    with pytest.raises(hb.InputError, match=r"has no 'clouds'.*scl"):
        hb.open_image(tmp_path / "item.json", mask="clouds")
    with pytest.raises(hb.InputError, match="is a Collection"):
        hb.open_image({"type": "Collection", "stac_version": "1.0.0"})


def test_an_items_plain_mask_of_clouds(tmp_path):
    item = json.loads(item_of(tmp_path).read_text())
    write_tiff(tmp_path / "c.tif", np.eye(4, 6, dtype="u1"))
    del item["assets"]["scl"]
    item["assets"]["c"] = {"href": "c.tif", "roles": ["cloud"]}
    (tmp_path / "item.json").write_text(json.dumps(item))
    with pytest.warns(hb.InputWarning, match="its mask c is not 0"):
        assert_array_equal(hb.open_image(tmp_path / "item.json")[..., 1].isnull(), np.eye(4, 6))


def test_every_way_to_give_a_window(tmp_path):
    path, inner = write_tiff(tmp_path / "a.tif", ramp()), box(1.2, 2.2, 2.8, 3.8)
    frame = geopandas.GeoDataFrame(geometry=[inner], crs=UTM).to_crs(4326)
    frame.to_file(tmp_path / "area.geojson")
    mask = ramp()[..., 0] == ramp()[1, 2, 0]
    expected = np.where(mask[..., None], np.nan, ramp())[1:3, 2:4]
    degrees, text = tuple(frame.total_bounds), ",".join(map(str, inner.bounds))
    for bounds in (inner.bounds, inner, text, degrees, frame, tmp_path / "area.geojson"):
        for source in (path, hb.open_image(path)):
            image = hb.open_image(source, bounds=bounds, mask=mask)
            assert_array_equal(image, expected)
            assert image.rio.bounds() == box(1, 2, 3, 4).bounds


@pytest.mark.parametrize(
    ("bounds", "cause"),
    [
        (box(9, 9, 12, 12).bounds, "outside the image"),
        ((1, 2, 3), "four numbers"),
        ((500_090, 3_999_900, 500_000, 4e6), "west is past east"),
        ("absent.gpkg", "does not exist"),
    ],
)
def test_bad_windows(tmp_path, bounds, cause):
    with pytest.raises(hb.InputError, match=f"--bounds.*{cause}"):
        hb.open_image(write_tiff(tmp_path / "a.tif", ramp()), bounds=bounds)
    with pytest.raises(hb.InputError, match="needs a georeferenced"):
        hb.open_image(xr.DataArray(ramp(), dims=("y", "x", "band")), bounds=bounds)


def test_a_window_of_more_pixels_than_the_limit(tmp_path):
    with rasterio.open(
        tmp_path / "a.tif", "w", "GTiff", 60_000, 60_000, 1, UTM, TRANSFORM, "uint8",
        tiled=True, blockxsize=1024, blockysize=1024, sparse_ok=True,
    ) as file:  # fmt: skip
        file.write(np.full((1, 2, 2), 7, "u1"), window=((0, 2), (0, 2)))
    with pytest.raises(hb.InputError, match="limits"):
        hb.open_image(tmp_path / "a.tif")
    assert hb.open_image(tmp_path / "a.tif", bounds=shapely.bounds(box(0, 0, 3, 3))).sum() == 28


def test_the_flags_of_a_window_and_of_names(tmp_path, monkeypatch):
    def fit(image, labels, **_):
        seen.extend([image.shape, labels.attrs["class_names"]])
        raise hb.InputError("That is far enough.")

    monkeypatch.setattr(hb, "fit", fit)
    image = write_tiff(tmp_path / "a.tif", ramp(), Affine(1, 0, -9, 0, -1, -5), "EPSG:4326")
    (labels := tmp_path / "l.csv").write_text("lon,lat,nr,art\n-7.5,-6.5,4,oak\n")
    flags, seen = f"--bounds -8,-8,-5,-6 --labels {labels} --name-field art", []
    main(["fit", str(image), *flags.split(), "--out", str(tmp_path / "out")])
    assert seen == [(2, 3, 3), {4: "oak"}]
