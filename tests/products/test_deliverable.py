"""Polygons, change, endmembers and checked points in a run's folder."""

import html
import re
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from rasterio.features import rasterize

import pymc_hb as hb
from pymc_hb.cli import main
from pymc_hb.products import report
from pymc_hb.products.endmembers import write_endmembers
from pymc_hb.products.folder import OUTPUTS, is_ours
from pymc_hb.products.plots import PLOTS, can_draw, draw
from pymc_hb.products.polygons import write_polygons
from tests.support.class_maps import calibrated, filled, result_of, with_maps, with_old_map
from tests.support.made_up import AWKWARD_NAMES, NORTH_UP, SCRIPT, UTM, made_up_result


@pytest.fixture
def no_pictures(monkeypatch, tmp_path):
    monkeypatch.setattr(report, "_png", lambda *_: b"Matplotlib")
    monkeypatch.chdir(tmp_path)


def run(line):
    return main(line.split())


def test_polygons_are_valid_and_tile_the_map(tmp_path, monkeypatch):
    monkeypatch.setattr("pymc_hb.products.polygons.BATCH", 5000)
    shares = calibrated((300, 30))[0].class_probabilities.values
    shares[5:9, 5:9] = np.nan
    result = result_of(shares, names=AWKWARD_NAMES)
    write_polygons(result._run, tmp_path / "a!.gpkg")
    found = geopandas.read_file((tmp_path / "a!.gpkg").rename(tmp_path / "a.gpkg"), layer="classes")
    assert (found.crs, found.is_valid.all()) == (UTM, True)
    np.testing.assert_allclose(found.area, 900 * found["pixels"])
    assert shapely.union_all(found.geometry).area == found.area.sum() == 900 * (9000 - 16)
    np.testing.assert_allclose(found["hectares"], found.area / 1e4, 0.002)
    owner = rasterize(
        zip(found.geometry, found.index, strict=True), (300, 30), -1, transform=NORTH_UP
    )
    np.testing.assert_array_equal(np.r_[found["class"], 0][owner], result.classes)
    means = pd.Series(shares.max(-1)[owner >= 0]).groupby(owner[owner >= 0]).mean()
    np.testing.assert_allclose(found["mean_probability"], means, 1e-6)
    assert set(found["name"]) == set(AWKWARD_NAMES)


def with_all_that_unmixing_gives(result):
    spectra = result.endmembers
    spectra.attrs.update(purest_row=[1, 2, 3, -1, 5, 6], purest_column=[7, 8, 9, -1, 0, 1])
    result._run.recipe.coords["sd"] = spectra.dims, spectra.values / 10
    maps = result.maps.assign(abundances_low=result.abundances, abundances_high=result.abundances)
    return with_maps(result, maps)


@pytest.mark.parametrize("lost", [[], ["wavelength"]])
def test_endmembers_read_back(tmp_path, lost):
    result = with_all_that_unmixing_gives(made_up_result())
    result._run.recipe = result._run.recipe.drop_vars(lost).assign_coords(
        endmember=["a, b}", "forêt", "c"]
    )
    write_endmembers(result._run, tmp_path)
    for name, first in {"endmembers.csv": "a, b}", "endmembers.sli": "a; b)"}.items():
        found = hb.open_endmembers(tmp_path / name)
        np.testing.assert_allclose(found, result.endmembers)
        assert found["endmember"].values.tolist() == [first, "forêt", "c"]
        assert found.coords.get("wavelength", xr.DataArray([0]))[-1] == (0 if lost else 900)
    np.testing.assert_allclose(hb.open_endmembers(tmp_path / "endmembers_sd.csv"), found / 10)
    purest = pd.read_csv(tmp_path / "purest_pixels.csv")
    assert (len(purest), *purest.iloc[2]) == (5, "forêt", 1, 3, 9, 400_285, 5_799_895)
    assert len(result.plot_endmembers().collections) == 3


def test_every_file_is_known_as_a_runs_own_and_goes_with_it(no_pictures):
    result = with_old_map(with_all_that_unmixing_gives(made_up_result(names=AWKWARD_NAMES)))
    result = with_maps(result, result.maps.chunk(y=5))
    result.maps["abundance_sd"].attrs["comment"] = "It leaves <much> out."
    result.write("out", polygons=True)
    for of in ("classes", "transitions"):
        filled(result, result.classes.values, 60, of=of).to_csv("points.csv")
        assert run(f"estimate-areas out points.csv --of {of} --zones out/classes.tif") == 0
    with rasterio.open("out/transitions.tif") as raster:
        assert raster.read(1, masked=True)[[1, 1, 8, 11], [1, 17, 17, 1]].tolist() == [
            101,
            105,
            505,
            None,
        ]
        assert raster.tags(1)["CLASS_202"] == "=SUM(A1), unchanged"
    assert pd.read_csv("out/transitions.csv")["pixels"].tolist() == [65, 36, 36, 30, 30]
    page = Path("out/report.html").read_text("utf-8")
    assert page.count("<script") == 1
    for words in (
        "may be <an error>",
        "leaves <much> out",
        "hectares</b> have changed",
        "Old code",
    ):
        assert words in html.unescape(page)
    names = {path.name for path in Path("out").iterdir()}
    assert {"abundances_low.tif", "change_probability.qml", "old_map_confusion.csv"} < names
    assert [name for name in names if not (name in OUTPUTS and is_ours(Path("out", name)))] == []
    made_up_result().write("out", overwrite=True)
    made_up_result().write("new")
    assert {p.name for p in Path("out").iterdir()} == {p.name for p in Path("new").iterdir()}


def test_from_a_blind_sample_to_a_report_that_opens_with_the_accuracy(no_pictures, capsys):
    result, truth = calibrated(names=("oak", SCRIPT, "elm"))
    truth[truth == 2] = 1
    result.save("run.nc")
    assert run("validation-points run.nc --out points.csv -n 100 --blind --seed 0") == 0
    points = pd.read_csv("points.csv")
    points.assign(truth=truth[points["row"], points["col"]]).to_csv("points.csv", index=False)
    assert run("sieve run.nc --out . --min-pixels 2 --overwrite") == 2
    assert run("sieve run.nc --out sieved --min-hectares 0.18 --polygons") == 0
    assert run("with-classes run.nc sieved/classes.tif --out edited") == 0
    assert run("write edited --out final --points points.csv") == 0
    assert run("evaluate sieved --truth points.csv") == 0
    assert f"below 50%: {SCRIPT}" in capsys.readouterr().out
    expected = result.sieve(2).error_matrix("points.csv")
    for folder in ("sieved", "final"):
        page = Path(folder, "report.html").read_text("utf-8")
        top = re.search('(?s)id="verdict">(.*?)</section>', page)[1]
        assert f"Measured accuracy: {np.trace(expected):.1%}" in top
        assert (SCRIPT in html.unescape(top), "oak" in top, page.count("<script")) == (
            True,
            False,
            1,
        )
        assert "The maps can be used" not in page
        matrix = pd.read_csv(f"{folder}/error_matrix.csv", index_col=[0, 1, 2])
        np.testing.assert_allclose(matrix.loc["share of area"], expected, atol=1e-6)
        assert matrix.loc["points"].sum().sum() == 100


@pytest.mark.parametrize(
    "kept",
    ["classes", "class_probabilities", "abundances", "novelty", "cover", "change_probability"],
)
def test_a_result_with_one_map_is_shown_and_written(no_pictures, kept):
    whole = with_old_map(made_up_result())
    result = with_maps(whole, whole.maps.drop_vars(set(whole.maps) - {kept}))
    assert "12 x 18 pixels" in repr(result)
    for name in PLOTS:
        if can_draw(result._run, name):
            assert draw(result._run, name).axes
        else:
            with pytest.raises(hb.InputError, match="nothing to show"):
                getattr(result, f"plot_{name}")()
    result.write("out")
    assert [path.name for path in Path("out").glob("*.tif")] == [f"{kept}.tif"]


def test_classes_alone_are_enough_for_areas():
    whole, truth = calibrated()
    result = with_maps(whole, whole.maps.drop_vars("class_probabilities"))
    assert result.estimate_areas(filled(result, truth))["pixels"].sum() == pytest.approx(5400)
    with pytest.raises(hb.InputError, match="class_probabilities"):
        result.label_next()


@pytest.mark.parametrize("name", ["areas.csv", "classes.gpkg", "endmembers.csv"])
def test_a_users_own_file_is_never_replaced(no_pictures, name):
    Path(name).write_text("mine")
    result = made_up_result()
    with pytest.raises(hb.InputError, match="never replaced"):
        result.write(".", overwrite=True, points=filled(result, result.classes.values, 20))
    assert Path(name).read_text() == "mine"
