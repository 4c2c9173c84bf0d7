import gzip

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pymc_hb.errors import InputError, InputWarning
from pymc_hb.io import open_image
from tests.io.writers import TRANSFORM, UTM, ramp, write_envi, write_tiff

MAP_INFO = "map info = {UTM, 1, 1, 500000, 4000000, 30, 30, 33, North, WGS-84"


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8-sig", "utf-16"])
def test_untidy_header(tmp_path, encoding):
    header = write_envi(tmp_path / "a.img", ramp(), interleave="bil")
    text = (
        "ENVI\n; bands = 9\nDescription = {Forêt,\n lines = 7 }\n\nSAMPLES=5\nLines   = 4\n"
        "Bands = 3\nsensor type =\nDATA  TYPE = 2\nInterleave = BIL\nWavelength Units = µm\n"
        f"wavelength =\n{{ 0.4,\n; a comment\n 0.5,\n0.6, }}\n{MAP_INFO.upper()}}}"
    )
    header.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    image = open_image(header)
    assert_array_equal(image, ramp())
    assert_array_equal(image.wavelength, [400, 500, 600])
    assert (image.rio.crs.to_epsg(), image.rio.transform()) == (32633, TRANSFORM)


@pytest.mark.parametrize(
    ("fields", "gain", "offset"),
    [
        ("data gain values = {2, 3, 4}\ndata offset values = {1, 0, -1}", [2, 3, 4], [1, 0, -1]),
        ("reflectance scale factor = 100", 0.01, 0),
        ("reflectance scale factor = 100\ndata gain values = {0.01, 0.01, 0.01}", 0.01, 0),
        ("reflectance scale factor = 100\ndata gain values = {2, 2, 2}", 0.02, 0),
        ("data gain values = {9, 9, 9}\ndata reflectance gain values = {2, 2, 2}", 2, 0),
    ],
)
def test_scaling_applies_once(tmp_path, fields, gain, offset):
    image = open_image(write_envi(tmp_path / "a.img", ramp(), fields))
    assert_allclose(image, ramp() * np.array(gain) + offset, rtol=1e-6)


def test_no_data_is_matched_before_scaling_at_the_stored_precision(tmp_path):
    cube = ramp(dtype="f4")
    cube[1, 2] = -999.9
    fields = "data ignore value = -999.9\nreflectance scale factor = 10"
    image = open_image(write_envi(tmp_path / "a.img", cube, fields))
    assert_array_equal(np.isnan(image), cube < 0)


def test_dropped_bands_share_one_warning(tmp_path):
    cube = ramp(bands=7)
    cube[..., 3], cube[..., 4], cube[1:, :, 5] = -1, 0, -1
    fields = "bbl = {0.0,1.0,1,1,1,1,1}\ndata ignore value = -1\n"
    fields += "wavelength = {401,402,403,404,405,406,407}"
    with pytest.warns(InputWarning, match="2 excluded; 1 flagged bad; 4-5 empty") as caught:
        image = open_image(write_envi(tmp_path / "a.img", cube, fields), exclude_bands=[2])
    assert len(caught) == 1
    assert_array_equal(image.band, [3, 6, 7])
    assert_array_equal(image.wavelength, [403, 406, 407])
    assert_array_equal(image.fillna(-1), cube[..., [2, 5, 6]])
    assert image.attrs["source_bands"] == 7


def test_no_georeferencing_is_invented(tmp_path):
    assert list(open_image(write_envi(tmp_path / "a.img", ramp())).coords) == ["band"]


def test_rotated_grid(tmp_path):
    image = open_image(write_envi(tmp_path / "a.img", ramp(), MAP_INFO + ", rotation=60}"))
    assert_allclose(image.rio.transform()[:2], [15, 15 * 3**0.5])
    assert "x" not in image.coords


def test_compressed_data(tmp_path):
    header = write_envi(tmp_path / "a.img", ramp(), "file compression = 1")
    (tmp_path / "a.img").write_bytes(gzip.compress((tmp_path / "a.img").read_bytes()))
    assert_array_equal(open_image(header), ramp())


def test_a_tiff_ignores_the_header_of_its_namesake(tmp_path):
    header = write_envi(tmp_path / "a.img", ramp(), "reflectance scale factor = 10")
    assert_array_equal(open_image(write_tiff(tmp_path / "a.tif", ramp(), crs=UTM)), ramp())
    assert_allclose(open_image(header), ramp() / 10, rtol=1e-6)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ("lines = 5", "shorter than its header says: 120 bytes"),
        ("lines = 999999999999\nsamples = 999999999999", "shorter than its header"),
        ("lines = -4", "'lines' must be a whole number"),
        ("lines = 0", "holds no values"),
        ("bands =", "lacks the ENVI field 'bands'"),
        ("data type = 6", "'data type' is 6"),
        ("interleave = bsi", "bsq, bil or bip"),
        ("bbl = {1, 0}", "2 values for 3 bands"),
        ("bbl = {0, 0, 0}", "no band with data"),
        ("wavelength = {400, 500", "never closed"),
        ("reflectance scale factor = 0", "must be positive"),
        ("map info = {UTM, 1, 1}", "'map info' must give"),
        ("file type = ENVI Spectral Library", "not an image"),
    ],
)
def test_bad_header(tmp_path, fields, cause):
    with pytest.raises(InputError, match=cause):
        open_image(write_envi(tmp_path / "a.img", ramp(), fields))


def test_long_data_file(tmp_path):
    with pytest.warns(InputWarning, match="30 bytes longer"):
        open_image(write_envi(tmp_path / "a.img", ramp(), "lines = 3"))


@pytest.mark.parametrize(
    ("lost", "named", "cause"),
    [("a.img", "a.hdr", "no data file"), ("a.hdr", "a.img", "a.hdr is missing")],
)
def test_half_of_a_pair(tmp_path, lost, named, cause):
    write_envi(tmp_path / "a.img", ramp())
    (tmp_path / lost).unlink()
    with pytest.raises(InputError, match=cause):
        open_image(tmp_path / named)
