import numpy as np
import pyproj
import pytest
import rasterio
import scipy.io
import shapely
import xarray as xr
from numpy.testing import assert_array_equal

from pymc_hb.errors import InputError, InputWarning
from pymc_hb.io import open_image, open_labels
from tests.io.writers import (
    UTM,
    blank_image,
    box,
    centre,
    ramp,
    write_envi,
    write_tiff,
    write_vector,
)

TO_DEGREES = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform
UNPLACED = xr.DataArray(np.zeros((4, 5)), dims=("y", "x"))


def labelled(labels):
    rows, columns = np.nonzero(labels.notnull().values)
    return {(y, x): labels.values[y, x] for y, x in zip(rows, columns, strict=True)}


def test_float_raster_on_another_extent(tmp_path):
    shifted = rasterio.Affine(30, 0, 500_090, 0, -30, 4_000_030)
    values = np.array([[7, 7, 7], [14, 0, 7], [-99, 10, 7]], "f4")
    path = write_tiff(tmp_path / "a.tif", values, shifted, nodata=-99)
    with pytest.warns(InputWarning, match="zero_is_class"):
        labels = open_labels(path, blank_image())
    assert labelled(labels) == {(0, 3): 14, (1, 4): 10}
    assert not labels.zero_is_class
    assert labels.rio.crs == UTM


def test_raster_in_another_crs(tmp_path):
    lon, lat = TO_DEGREES(centre(2, 3).x, centre(2, 3).y)
    transform = rasterio.Affine(1e-4, 0, lon - 1e-4, 0, -1e-4, lat + 1e-4)
    path = write_tiff(tmp_path / "a.tif", np.full((2, 2), 3, "u1"), transform, "EPSG:4326")
    assert labelled(open_labels(path, blank_image())) == {(2, 3): 3}


def test_names_and_colours(tmp_path):
    values = np.eye(4, 5, dtype="u1")[..., None] * 2
    fields = "class names = {none, soil, oak}\nclass lookup = {0,0,0, 1,2,3, 255,128,0}"
    tiff = write_tiff(tmp_path / "b.tif", values)
    with rasterio.open(tiff, "r+") as file:
        file.write_colormap(1, {2: (255, 128, 0, 255)})
    (tmp_path / "b.tif.aux.xml").write_text(
        '<PAMDataset><PAMRasterBand band="1"><CategoryNames><Category/><Category>soil</Category>'
        "<Category>oak</Category></CategoryNames></PAMRasterBand></PAMDataset>"
    )
    for path in (write_envi(tmp_path / "a.img", values, fields), tiff):
        attrs = open_labels(path, UNPLACED).attrs
        assert attrs == {"class_names": {2: "oak"}, "class_colors": {2: "#ff8000"}}


def test_array_file(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"train": np.eye(4, 5), "test": np.eye(4, 5, 4), "rgb": np.ones((9, 3))})
    with pytest.raises(InputError, match=r"train, test\. .*--label-variable"):
        open_labels(path, UNPLACED)
    assert labelled(open_labels(path, UNPLACED, variable="test")) == {(0, 4): 1}


def test_negative_values_are_no_label(tmp_path):
    np.save(tmp_path / "a.npy", 3 * np.eye(4, 5, 4) - 1)
    with pytest.warns(InputWarning, match="negative"):
        assert labelled(open_labels(tmp_path / "a.npy", UNPLACED)) == {(0, 4): 2}


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (ramp(30, 40, 1), "not a class map: it has 1,200 distinct"),
        (np.full((30, 40), 1.5), "not a class map.*1.5"),
        (np.zeros((30, 40)), "no label on the image"),
        (np.ones((40, 30)), "look swapped"),
    ],
)
def test_bad_raster(tmp_path, values, cause):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(InputError, match=cause):
        open_labels(tmp_path / "a.npy", blank_image(30, 40))


def test_labels_that_miss_the_image_show_both_extents(tmp_path):
    far = rasterio.Affine(30, 0, 503_000, 0, -30, 4e6)
    for path in (
        write_tiff(tmp_path / "a.tif", np.ones((1, 1), "u1"), far),
        write_vector(tmp_path / "a.gpkg", [box(0, 100, 1, 101)], kind=[1]),
    ):
        with pytest.raises(InputError, match=r"x 503000 to 503030.*x 500000 to 500150"):
            open_labels(path, blank_image())


@pytest.mark.parametrize("suffix", [".gpkg", ".shp", ".geojson"])
def test_reprojected_polygons(tmp_path, suffix):
    shapes = [box(0, 0, 1, 2), shapely.MultiPolygon([box(2, 0, 3, 1), box(3, 4, 4, 5)])]
    shapes = shapely.transform(shapes, TO_DEGREES, interleaved=False)
    path = write_vector(tmp_path / f"a{suffix}", shapes, "EPSG:4326", kind=[0, 12], sure=[0.5, 1])
    labels = open_labels(path, blank_image(), field="KIND", confidence_field="sure")
    assert labelled(labels) == {(0, 0): 0, (0, 1): 0, (2, 0): 12, (3, 4): 12}
    assert labelled(labels.confidence) == {(0, 0): 0.5, (0, 1): 0.5, (2, 0): 1, (3, 4): 1}
    patches = labels.patch.values[labels.notnull().values]
    assert (patches[0] == patches[1], len(set(patches))) == (True, 3)
    assert_array_equal(labels.patch == -1, labels.isnull())
    assert labels.zero_is_class


def test_text_classes_are_numbered_in_sorted_order(tmp_path):
    points = [centre(0, 0), centre(1, 1), centre(2, 2)]
    path = write_vector(tmp_path / "a.gpkg", points, kind=["water", "=SUM(A1)", "Water "])
    with pytest.warns(InputWarning, match="water = Water"):
        labels = open_labels(path, blank_image())
    assert labelled(labels) == {(0, 0): 2, (1, 1): 1, (2, 2): 2}
    assert labels.class_names == {1: "=SUM(A1)", 2: "water"}
    assert "patch" not in labels.coords


def test_ids_take_the_names_beside_them(tmp_path):
    points = [centre(0, 0), centre(1, 1), centre(2, 2)]
    path = write_vector(tmp_path / "a.gpkg", points, label=["oak", "ash", "oak"], id=[3, 8, 3])
    assert open_labels(path, blank_image()).class_names == {3: "oak", 8: "ash"}


def test_disputed_pixels_and_lost_classes_are_reported(tmp_path):
    shapes = [box(0, 0, 1, 2), box(0, 1, 1, 3), box(9, 9, 10, 10), box(3, 0, 3.4, 4)]
    path = write_vector(tmp_path / "a.gpkg", shapes, kind=[1, 2, 3, 4])
    with pytest.warns(InputWarning, match=r"outside the image.*too small.*several classes.*: 3, 4"):
        assert labelled(open_labels(path, blank_image())) == {(0, 0): 1, (0, 2): 2}


def test_layers(tmp_path):
    path = write_vector(tmp_path / "a.gpkg", [centre(0, 0)], layer="may", kind=[1])
    write_vector(path, [centre(1, 1)], layer="june", kind=[2])
    with pytest.raises(InputError, match="--label-variable"):
        open_labels(path, blank_image())
    assert labelled(open_labels(path, blank_image(), variable="june")) == {(1, 1): 2}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "kind, area.*--label-field"),
        ({"field": "type"}, "no 'type'.*--label-field.*kind, area"),
        ({"field": "area"}, "feature 1: 'area' is 2.5"),
        ({"field": "kind", "confidence_field": "area"}, "--confidence-field.*0 to 1; got 2.5"),
    ],
)
def test_bad_fields(tmp_path, options, cause):
    path = write_vector(tmp_path / "a.gpkg", [centre(0, 0)], kind=[1], area=[2.5])
    with pytest.raises(InputError, match=cause):
        open_labels(path, blank_image(), **options)


def test_map_coordinates_need_a_georeferenced_image(tmp_path):
    with pytest.raises(InputError, match="without georeferencing"):
        open_labels(write_vector(tmp_path / "a.gpkg", [centre(0, 0)], kind=[1]), UNPLACED)


def test_class_that_only_lies_on_missing_data(tmp_path):
    cube, ids = ramp(), np.zeros((4, 5), "u1")
    cube[0, :, 2], ids[0, :2], ids[:, 4] = -1, 6, 7
    image = open_image(write_tiff(tmp_path / "a.tif", cube, nodata=-1))
    with pytest.warns(InputWarning, match="Class 6 lacks .* all of its 2.*add 3 to") as caught:
        open_labels(write_tiff(tmp_path / "b.tif", ids), image)
    assert sum(item.category is InputWarning for item in caught) == 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "x,y,class\n500045.5,3999985,forêt\n500075,3999925,dry soil\n",
        "Survey, May 2020\r\n\r\nClass;Northing (m);EASTING\r\n"
        "forêt;3999985;500045,5\r\n;;\r\ndry soil;3.999.925,0;500075",
        '# col row class\n1 0 forêt\n2  2 "dry soil"\n',
        "lat\tlon\tclass\n{1}\t{0}\tforêt\n{3}\t{2}\tdry soil".format(
            *TO_DEGREES(500045, 3999985), *TO_DEGREES(500075, 3999925)
        ),
    ],
)
def test_table_of_coordinates(tmp_path, text, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    labels = open_labels(tmp_path / "a.csv", blank_image())
    assert labelled(labels) == {(0, 1): 2, (2, 2): 1}
    assert labels.class_names == {1: "dry soil", 2: "forêt"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2,3\n", "needs a header"),
        ("row,col,class\n", "holds no labels"),
        ("row,col,class\n1,1,2\n1,two,3\n", "line 3: expected a number, got 'two'"),
        ("x,y,class\n500045,5,3999985,5,1\n", "line 2: expected 3 cells, found 5"),
        ("row,col,class\n4,0,1\n", "rows 4 to 4"),
        ('row,col,class\n1,1,"oak\n2,2,ash\n3,3,elm\n', "line 2: a quote is not closed"),
    ],
)
def test_bad_table(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        open_labels(tmp_path / "a.csv", blank_image())


@pytest.mark.parametrize(("row", "note"), [("#a,1,1", "comments.*line 3"), ("2x,1,1", "mixes.*2x")])
def test_doubtful_rows_are_reported(tmp_path, row, note):
    (tmp_path / "a.csv").write_text(f"class,row,col\n1,0,0\n{row}")
    with pytest.warns(InputWarning, match=note):
        open_labels(tmp_path / "a.csv", UNPLACED)
