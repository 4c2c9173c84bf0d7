"""Several files of labels, decisions on the suspects, and refits of saved runs."""

import shutil

import geopandas as gpd
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_hb as hb
from pymc_hb.cli import main
from tests.support import fields
from tests.support.fields import NAMES, QUICK, TRUTH

QUIET = {"cores": 1, "progress": False}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("loop")
    path, files = fields.write_scene(folder)
    image = hb.open_image(path, exclude_bands=[6])
    result = hb.fit(image, hb.open_labels(files, image, field="cover"), **QUICK)
    result.write(folder / "run")
    return folder, result


def decided(result, *decisions):
    table = result.label_issues.sort_values(["file", "feature"], ascending=[False, True])
    return table.assign(decision=decisions)


def test_each_suspect_names_its_file_and_feature(run):
    issues = decided(run[1], "", "", "")
    assert list(run[1].class_names.values()) == list(NAMES)
    assert issues[["file", "feature", "pixels"]].values.tolist() == [
        ["polygons.gpkg", 2, 16],
        ["polygons.gpkg", 9, 16],
        ["points.csv", 4, 1],
    ]


def test_files_are_joined_by_name_or_id_and_the_later_wins(run, tmp_path):
    image, shapes = hb.open_image(run[0] / "valley.tif"), [fields.box(0, 0), fields.box(0, 8)]
    first = gpd.GeoDataFrame({"class": [7, 9], "name": ["a", "b"]}, geometry=shapes, crs=32633)
    (more := tmp_path / "more.csv").write_text("row,col,class\n0,0,B\n9,9,7\n9,1,c\n99,0,a\n")
    with pytest.warns(hb.InputWarning) as caught:
        labels = hb.open_labels([first, more], image)
    said = " ".join(str(warning.message) for warning in caught)
    assert "outside the image (line 5)" in said
    assert "earlier labels lack: c" in said
    assert labels.attrs["class_names"] == {7: "a", 9: "b", 10: "c"}
    assert labels.values[[0, 0, 9, 9], [0, 1, 9, 1]].tolist() == [9, 7, 7, 10]
    assert labels["patch"].values[0, :2].tolist() == [-1, 0]
    with pytest.raises(hb.InputError, match="calls the class 7 'z'"):
        hb.open_labels([first, first.assign(name=["z", "b"])], image)
    with pytest.raises(hb.InputError, match="only the ids 7, 9"):
        hb.open_labels([first.drop(columns="name"), more], image)


def test_decisions_mend_the_labels_and_leave_the_users_files(run, tmp_path):
    folder, result = run
    before = (folder / "polygons.gpkg").read_bytes()
    second = result.refit(decisions=decided(result, "=CROP", "keep", "drop"), **QUIET)
    assert second.label_issues.empty
    assert second.classes.values[29:33, 24:28].tolist() == [[1] * 4] * 4
    assert np.isnan(second.maps["labels"][8, 55])
    second.write(tmp_path)
    mended = gpd.read_file(tmp_path / "mended_labels.gpkg")
    assert mended["surveyed"][:15].tolist() == list(range(2000, 2015))
    assert mended["cover"].tolist() == [*NAMES[[0] * 5 + [1, 1, 1, 0, 1] + [2] * 5], *NAMES]
    assert np.flatnonzero(mended["hb_checked"]).tolist() == [1, 8]
    assert (folder / "polygons.gpkg").read_bytes() == before
    assert hb.load(tmp_path / "run.nc").refit(seed=1, **QUIET).label_issues.empty
    image = hb.open_image(folder / "valley.tif")
    labels = hb.open_labels(tmp_path / "mended_labels.gpkg", image, field="cover")
    assert hb.fit(image, labels, **QUICK).label_issues.empty


@pytest.mark.parametrize("name", ["plain.csv", "german.csv", "book.xlsx", "layer.gpkg"])
def test_decisions_are_read_as_programs_save_them(run, tmp_path, name):
    from pymc_hb.products.mending import next_labels

    table, path = decided(run[1], "'=crop", 2.0, " DROP "), tmp_path / name
    if name == "layer.gpkg":
        layer = gpd.read_file(run[0] / "run" / "label_issues.gpkg")
        layer["decision"] = layer["patch"].map(table.set_index("patch")["decision"]).astype(str)
        layer.to_file(path)
    elif name == "book.xlsx":
        table.to_excel(path)
    else:
        german = {"sep": ";", "decimal": ",", "encoding": "utf-16"}
        table.to_csv(path, index=False, **(german if name == "german.csv" else {}))
    labels = next_labels(run[1]._run, None, None, path).values
    np.testing.assert_array_equal(labels[[12, 30, 8], [8, 25, 55]], [1, 2, np.nan])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.assign(decision="swamp"), "'swamp' is an unknown class"),
        (lambda x: x.assign(row=x["row"] + 1), "another run"),
        (lambda x: x.assign(patch=x["patch"] + 99), "another run"),
        (lambda x: x.drop(columns="decision"), "no column decision"),
        (lambda x: pd.concat([x, x.assign(decision="drop")]), "two different decisions"),
    ],
)
def test_bad_decisions_are_refused(run, change, message):
    with pytest.raises(hb.InputError, match=message):
        run[1].refit(decisions=change(decided(run[1], "keep", "", "")))


def test_a_loaded_run_refits_as_the_one_in_memory(run):
    changes = {"decisions": decided(run[1], 1, "drop", ""), **QUIET}
    loaded = hb.load(run[0] / "run" / "run.nc").refit(**changes)
    xr.testing.assert_allclose(
        loaded.class_probabilities, run[1].refit(**changes).class_probabilities
    )


def test_it_notices_inputs_that_moved_or_changed(tmp_path):
    path, files = fields.write_scene(tmp_path)
    priors = {"confidence": pm.Uniform.dist(0.7, 0.71), "class_noise": pm.Gamma.dist(900, 3000)}
    hb.fit(path, files[1:], priors=priors, **QUICK).save(tmp_path / "run.nc")
    loaded, moved = hb.load(tmp_path / "run.nc"), shutil.move(path, tmp_path / "moved.tif")
    with pytest.raises(hb.InputError, match=r"no longer at .*valley.tif. Give it as image="):
        loaded.refit()
    files[1].write_text(files[1].read_text() + "\n1,1,water")
    with pytest.warns(hb.InputWarning, match="points.csv has changed"):
        draws = loaded.refit(image=moved, **QUIET).idata.posterior
    assert 0.7 <= draws["confidence"].min() <= draws["confidence"].max() <= 0.71
    assert draws["class_noise"].mean() == pytest.approx(0.3, abs=0.02)
    fields.write_raster(path, fields.image(seed=1))
    with pytest.raises(hb.InputError, match="image has changed"):
        loaded.refit()


def test_a_run_of_arrays_and_an_old_map_needs_its_image_again(tmp_path):
    labels = np.where(np.indices(TRUTH.shape).sum(0) % 97 == 0, TRUTH + 1, 0)
    first = hb.fit(
        fields.image(), labels, old_map=TRUTH + 11, legend={11: 1, 12: 2, 13: 3}, **QUICK
    )
    first.save(tmp_path / "run.nc")
    with pytest.raises(hb.InputError, match="object in memory"):
        hb.load(tmp_path / "run.nc").refit()
    again = hb.load(tmp_path / "run.nc").refit(image=fields.image(), **QUIET)
    xr.testing.assert_allclose(again.class_probabilities, first.class_probabilities)


def test_an_older_format_says_what_a_refit_needs():
    with pytest.raises(hb.InputError, match=r"before format 4.*needs the image and the labels"):
        hb.load("tests/runs/saved/format-3-final-polygons.nc").refit()


def test_the_points_of_label_next_go_back_in(run, tmp_path, capsys):
    before, points, new = run[0] / "run", tmp_path / "next.csv", tmp_path / "new"
    assert main(["label-next", str(before), "-n", "5", "--out", str(points)]) == 0
    table = pd.read_csv(points)
    assert table["class"].isna().all()
    assert (
        table[["row", "col"]].values.tolist()
        == [x for x in run[1]._run.places_to_ask if np.isnan(run[1].maps["labels"].values[*x])][:5]
    )
    table.assign(**{"class": NAMES[TRUTH[table["row"], table["col"]]]}).to_csv(points, index=False)
    assert (
        main(["refit", str(before), "--add-labels", str(points), "--out", str(new), "--cores", "1"])
        == 0
    )
    labels = hb.load(new / "run.nc").maps["labels"]
    assert labels.count() == run[1].maps["labels"].count() + 5
    assert main(["compare", str(before), str(new)]) == 0
    assert "patches worth checking" in capsys.readouterr().out
