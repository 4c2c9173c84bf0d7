"""A sound file that cannot be used is told why, and never that it is damaged."""

import pytest

import pymc_hb as hb
from tests.io.writers import blank_image, box, ramp, write_tiff, write_vector, write_workbook

VRT = (
    '<VRTDataset rasterXSize="5" rasterYSize="4"><VRTRasterBand dataType="Byte"><SimpleSource>'
    "<SourceFilename>moved.tif</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"
)


def refusal(read, path, *arguments):
    with pytest.raises(hb.InputError) as caught:
        read(path, *arguments).load()
    message = str(caught.value).replace(str(path.parent), "")
    assert "damaged" not in message
    return message


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.vrt", VRT, "a file that it needs is missing (moved.tif"),
        ("a.tif", "<!DOCTYPE html><title>Log in</title>", "web page"),
        ("a.tif", "version https://git-lfs.github.com/spec/v1", "git lfs pull"),
        ("a.csv", "name,400\nsoil,0.2\n", "text or a table"),
        ("a.rar", "Rar!\x1a\x07", "Unpack it"),
        ("a.qgs", "<qgis/>", "no raster format"),
        ("a.img", "\x01\x02" * 40, "a.hdr is missing"),
        ("LT52240631988227CUB02_MTL.txt", "GROUP = L1", "band files are not beside it"),
    ],
)
def test_what_is_no_image(tmp_path, name, content, cause):
    (tmp_path / name).write_text(content)
    assert cause in refusal(hb.open_image, tmp_path / name)


def test_files_in_the_wrong_place(tmp_path):
    shapes = write_vector(tmp_path / "a.shp", [box(0, 0, 1, 1)], kind=[1])
    assert "vector shapes" in refusal(hb.open_image, shapes)
    assert "a table" in refusal(hb.open_image, write_workbook(tmp_path / "a.xlsx", a=[[1]]))
    assert "not a text file" in refusal(hb.open_endmembers, write_tiff(tmp_path / "a.tif", ramp()))
    (tmp_path / "a.json").write_text("[1, 2]")
    assert "not GeoJSON" in refusal(hb.open_labels, tmp_path / "a.json", blank_image())
    assert "no spectra" in refusal(hb.open_endmembers, tmp_path / "a.json")
    shapes.with_suffix(".shx").unlink()
    assert ".shx file" in refusal(hb.open_labels, shapes, blank_image())
