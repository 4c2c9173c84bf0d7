"""Labels as people keep them: in workbooks and exports, with long codes and names beside them."""

import json

import numpy as np
import pandas as pd
import pyogrio.raw
import pytest
import shapely
from pyproj import Transformer

import pymc_hb as hb
from tests.io.writers import UTM, blank_image, box, centre, write_tiff, write_vector, write_workbook

CLASSES = np.tile(np.array([1, 1, 2, 2, 0], "u1"), (4, 1))


def read(path, **options):
    labels = hb.open_labels(path, blank_image(), **options)
    return labels.fillna(0).values[0].tolist(), labels.attrs["class_names"]


def test_a_workbook(tmp_path):
    rows = [["Plots of 2023"], [], ["x", "y", "class"], [500_015.125, 3_999_990, "oak"]]
    rows.append(["500075,5", 3_999_990, "ash"])
    path = write_workbook(tmp_path / "a.xlsx", notes=[["By the river"]], plots=rows)
    assert read(path) == ([2, 0, 1, 0, 0], {1: "ash", 2: "oak"})
    write_workbook(path, may=rows, june=rows[:-1])
    with pytest.raises(hb.InputError, match=r"may, june.*--label-variable"):
        read(path)
    assert read(path, variable="June") == ([1, 0, 0, 0, 0], {1: "oak"})


def in_degrees(shape):
    move = Transformer.from_crs(UTM, 4326, always_xy=True).transform
    return shapely.transform(shape, move, interleaved=False)


@pytest.mark.parametrize("separator", [",", ";"])
@pytest.mark.parametrize(
    ("column", "write"),
    [
        (".geo", lambda shape: shapely.to_geojson(in_degrees(shape))),
        ("geometry", lambda shape: shapely.to_geojson(in_degrees(shape), indent=1)),
        (
            ".geo",
            lambda shape: json.dumps(
                shape.__geo_interface__ | {"geodesic": False, "crs": {"properties": {"name": UTM}}}
            ),
        ),
        ("geom", lambda s: shapely.to_wkb(shapely.set_srid(s, 32633), True, include_srid=True)),
        ("WKT", lambda shape: f"SRID=32633;{shapely.segmentize(shape, 0.02).wkt}"),
    ],
)
def test_shapes_as_text(tmp_path, column, write, separator):
    cells = [write(box(0, 0, 1, 2)), write(box(0, 3, 1, 4))]
    table = pd.DataFrame({"system:index": ["0_a", "1_a"], "class": [4, 7], column: cells})
    table.to_csv(tmp_path / "a.csv", sep=separator, index=False)
    assert read(tmp_path / "a.csv")[0] == [4, 4, 0, 7, 0]


def test_a_plot_smaller_than_a_pixel_labels_it_unless_a_field_does(tmp_path):
    shapes = [box(0.1, 0.1, 0.3, 0.3), box(0.1, 2.1, 0.3, 2.3), box(0, 2.4, 1, 4)]
    with pytest.warns(hb.InputWarning, match="1 of 3 labels too small or hidden"):
        labels, _ = read(write_vector(tmp_path / "a.gpkg", shapes, kind=[1, 1, 2]))
    assert labels == [1, 0, 2, 2, 0]


def test_long_codes_become_names(tmp_path):
    codes, points = [3302000000, 3301010101], [centre(0, 0), centre(0, 1)]
    path = write_vector(tmp_path / "a.gpkg", points, hcat=codes, crop=["grass", "wheat"])
    with pytest.warns(hb.InputWarning, match="too long"):
        found = read(path, field="hcat", name_field="crop")
    assert found == ([2, 1, 0, 0, 0], {1: "3301010101 wheat", 2: "3302000000 grass"})
    raster = write_tiff(tmp_path / "a.tif", np.array([0, *codes], "u4")[CLASSES])
    with pytest.warns(hb.InputWarning, match="too long"):
        assert read(raster) == ([2, 2, 1, 1, 0], {1: "3301010101", 2: "3302000000"})


def test_ids_from_one_field_and_names_from_another(tmp_path):
    points = [centre(0, column) for column in range(3)]
    fields = {"nr": [30, 10, 30], "art": ["oak", "ash", ""], "who": ["Al", "Bo", "Cy"]}
    path = write_vector(tmp_path / "a.gpkg", points, **fields)
    assert read(path, field="nr", name_field="ART") == ([30, 10, 30, 0, 0], {10: "ash", 30: "oak"})
    with pytest.raises(hb.InputError, match=r"feature 3.*--name-field.*30 both 'Al' and 'Cy'"):
        read(path, field="nr", name_field="who")


def test_a_class_called_na(tmp_path):
    path = write_vector(tmp_path / "a.gpkg", [centre(0, 0), centre(0, 1)], kind=["NA", "oak"])
    assert read(path) == ([1, 2, 0, 0, 0], {1: "NA", 2: "oak"})
    (path := tmp_path / "a.csv").write_text("row,col,class\n0,0,NA\n0,1,SA\n")
    assert read(path)[1] == {1: "NA", 2: "SA"}
    path.write_text("row,col,class\n0,0,NA\n0,1,oak\n")
    with pytest.warns(hb.InputWarning, match="1 of 2 labels without a class"):
        assert read(path)[1] == {1: "oak"}


def test_names_and_colours_in_the_table_of_arcgis(tmp_path):
    path = write_tiff(tmp_path / "a.tif", CLASSES)
    columns = {
        "Value": [2, 1],
        "Source": np.array(["a", "b"], object),
        "Class_name": np.array(["forêt", "sea"], object),
        **{name: [255 * (name == "Red"), 0] for name in ("Red", "Green", "Blue")},
    }
    arrays = list(map(np.asarray, columns.values()))
    pyogrio.raw.write(tmp_path / "t.dbf", None, arrays, list(columns), driver="ESRI Shapefile")
    (tmp_path / "t.dbf").rename(tmp_path / "a.tif.vat.dbf")
    assert read(path)[1] == {1: "sea", 2: "forêt"}
    assert hb.open_labels(path, blank_image()).attrs["class_colors"][2] == "#ff0000"


@pytest.mark.parametrize(
    "legend",
    [
        "<CategoryNames><Category/><Category>sea</Category><Category>mud</Category></CategoryNames>",
        '<GDALRasterAttributeTable><FieldDefn index="0"><Name>v</Name><Type>0</Type>'
        '<Usage>5</Usage></FieldDefn><FieldDefn index="1"><Name>n</Name><Type>2</Type>'
        '<Usage>2</Usage></FieldDefn><Row index="0"><F>2</F><F>mud</F></Row>'
        '<Row index="1"><F>1</F><F>sea</F></Row></GDALRasterAttributeTable>',
    ],
)
def test_names_in_a_vrt(tmp_path, legend):
    write_tiff(tmp_path / "a.tif", CLASSES)
    (tmp_path / "a.vrt").write_text(
        f'<VRTDataset rasterXSize="5" rasterYSize="4"><VRTRasterBand dataType="Byte">{legend}'
        '<SimpleSource><SourceFilename relativeToVRT="1">a.tif</SourceFilename></SimpleSource>'
        "</VRTRasterBand></VRTDataset>"
    )
    assert read(tmp_path / "a.vrt") == ([1, 1, 2, 2, 0], {1: "sea", 2: "mud"})
