import csv

import pandas as pd
import pyogrio.raw
import pytest
import shapely
from rasterio import Affine

from pymc_hb.io.grid import Grid
from pymc_hb.products import tables
from tests.support.made_up import AWKWARD_NAMES, made_up_result


def test_formulas_stay_text_and_numbers_stay_numbers(tmp_path):
    names = ["=SUM(A1)", " +1+1", "\t@cmd", "-2+3", "-2", "a,\rb"]
    tables.write_csv(pd.DataFrame({"=name": names, "x": -1.5}), tmp_path / "t.csv")
    with (tmp_path / "t.csv").open(newline="") as file:
        first, second = zip(*csv.reader(file), strict=True)
    assert first == ("'=name", "'=SUM(A1)", "' +1+1", "' @cmd", "'-2+3", "-2", "a, b")
    assert set(second[1:]) == {"-1.5"}


def test_suspect_labels_lie_at_their_pixel_on_a_rotated_grid(tmp_path):
    result = made_up_result(names=AWKWARD_NAMES, transform=Affine(8, 6, 1000, 6, -8, 2000))
    tables.write_points(result.label_issues, Grid.of(result.classes), tmp_path / "i.gpkg")
    meta, _, shapes, columns = pyogrio.raw.read(tmp_path / "i.gpkg")
    assert shapely.get_coordinates(shapely.from_wkb(shapes)).tolist() == [[1037, 1959]]
    assert meta["crs"] == "EPSG:32633"
    assert dict(zip(meta["fields"], columns, strict=True))["given_name"].tolist() == ["=SUM(A1)"]


def test_no_suspect_labels_give_an_empty_layer(tmp_path):
    result = made_up_result()
    result.maps["label_error"] *= 0
    tables.write_points(result.label_issues, Grid.of(result.classes), tmp_path / "i.gpkg")
    assert pyogrio.read_info(tmp_path / "i.gpkg")["features"] == 0


def test_mapped_areas_have_hectares_only_on_a_georeferenced_grid():
    areas = tables.mapped_areas(made_up_result()._run)
    assert areas["pixels"].to_dict() == {1: 71, 2: 72, 5: 72}
    assert areas["hectares"][2] == pytest.approx(72 * 0.09, rel=0.002)
    assert tables.mapped_areas(made_up_result(transform=None)._run)["hectares"].isna().all()
