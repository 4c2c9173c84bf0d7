from xml.etree import ElementTree

import dask.array
import dask.callbacks
import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio import Affine

import pymc_hb as hb
from pymc_hb.products.palette import class_colors, to_bytes
from pymc_hb.products.rasters import BLOCK, write_raster
from tests.support.made_up import AWKWARD_NAMES, NORTH_UP, UTM, made_up_result


@pytest.mark.parametrize(
    ("ids", "dtype"),
    [
        ((1, 2, 5), "uint8"),
        ((0, 1, 2), "uint8"),
        ((0, 1, 255), "uint16"),
        ((3, 1000, 40_000), "uint16"),
        ((-4, 0, 7), "int32"),
        ((1, 2, 2_000_000_000), "int32"),
    ],
)
def test_classes_keep_their_ids_names_and_colours(tmp_path, ids, dtype):
    result = made_up_result(ids, AWKWARD_NAMES, given_colors={str(ids[1]): "#102030"})
    write_raster(result._run, "classes", tmp_path / "classes.tif")
    with rasterio.open(tmp_path / "classes.tif") as raster:
        values = raster.read(1, masked=True)
        assert (raster.dtypes, raster.compression.name) == ((dtype,), "deflate")
        assert [raster.tags(1)[f"CLASS_{i}"] for i in ids] == list(AWKWARD_NAMES)
        if dtype != "int32":
            table = raster.colormap(1)
            assert table[ids[1]] == (16, 32, 48, 255)
            assert table[ids[0]][:3] == to_bytes(class_colors(result._run)[ids[0]])
    assert np.argwhere(values.mask).tolist() == [[0, 0]]
    np.testing.assert_array_equal(values[1:], result.classes[1:])
    # A copy shows what GDAL understood of the attribute table.
    rasterio.shutil.copy(tmp_path / "classes.tif", tmp_path / "copy.vrt", driver="VRT")
    rows = [
        [cell.text for cell in row] for row in ElementTree.parse(tmp_path / "copy.vrt").iter("Row")
    ]
    assert rows[1] == [str(ids[1]), "=SUM(A1)", "16", "32", "48"]


def test_a_class_map_reads_back_as_labels(tmp_path):
    result = made_up_result(names=AWKWARD_NAMES)
    write_raster(result._run, "classes", tmp_path / "classes.tif")
    labels = hb.open_labels(tmp_path / "classes.tif", result.classes)
    assert labels.attrs == {
        "class_names": result.class_names,
        "class_colors": class_colors(result._run),
    }


@pytest.mark.parametrize("transform", [NORTH_UP, Affine(28, 9, 400_000, 9, -28, 5_800_000)])
def test_bands_are_named_and_lie_on_the_grid(tmp_path, transform):
    result = made_up_result(names=AWKWARD_NAMES, transform=transform, partial=True)
    write_raster(result._run, "class_probabilities", tmp_path / "p.tif")
    with rasterio.open(tmp_path / "p.tif") as raster:
        assert (raster.crs, raster.transform) == (UTM, transform)
        assert raster.descriptions == AWKWARD_NAMES
        assert (raster.tags()["PARTIAL"], raster.tags(3)["CLASS_ID"]) == ("yes", "5")
        assert np.isnan(raster.nodata)
        np.testing.assert_array_equal(raster.read().transpose(1, 2, 0), result.class_probabilities)


class Watched:
    """An array that notes the rows of each read, and fails from a given row on."""

    def __init__(self, values, fails_from=np.inf):
        self.values, self.fails_from, self.heights = values, fails_from, []
        self.shape, self.dtype, self.ndim = values.shape, values.dtype, values.ndim

    def __getitem__(self, key):
        if (key[0].stop or 0) > self.fails_from:
            raise OSError("The disk is gone.")
        self.heights.append(len(self.values[key]))
        return self.values[key]


def lazy_result(**watching):
    result = made_up_result(shape=(600, 6))
    source = Watched(result.abundances.values, **watching)
    result.maps["abundances"].data = dask.array.from_array(source, (BLOCK, -1, -1), name=False)
    return result, source


def test_a_lazy_map_is_written_without_being_loaded_whole(tmp_path):
    result, source = lazy_result()
    computed = []
    with dask.callbacks.Callback(finish=lambda *_: computed.append(sum(source.heights))):
        write_raster(result._run, "abundances", tmp_path / "a.tif")
    assert computed == [256, 512, 600]
    with rasterio.open(tmp_path / "a.tif") as raster:
        np.testing.assert_array_equal(raster.read().transpose(1, 2, 0), source.values)


def test_a_failure_halfway_leaves_no_file(tmp_path):
    with pytest.raises(OSError, match="disk is gone"):
        write_raster(lazy_result(fails_from=BLOCK)[0]._run, "abundances", tmp_path / "a.tif")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["classes", "class_probabilities"])
def test_rasters_are_cloud_optimised_and_keep_a_crs_that_geotiff_lacks(tmp_path, name):
    pole = "+proj=ob_tran +o_proj=longlat +o_lon_p=0 +o_lat_p=39.25 +lon_0=18 +datum=WGS84"
    crs, run = rasterio.CRS.from_string(pole), made_up_result(shape=(600, 20))._run
    run.maps = run.maps.rio.write_crs(crs)
    write_raster(run, name, tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as raster:
        assert raster.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert len(raster.overviews(1)) == 2
        assert raster.crs == run.maps.rio.crs
    assert {path.name for path in tmp_path.iterdir()} == {"map.tif", "map.tif.aux.xml"}
