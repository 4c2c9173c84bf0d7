import pytest

import pymc_hb as hb
from pymc_hb.cli import main
from pymc_hb.products.folder import OUTPUTS, check_folder
from tests.support.made_up import CLASS_MAPS, MIXING_MAPS, SCRIPT, made_up_result


def names_in(folder):
    return {path.name for path in folder.iterdir()}


def test_writing_and_overwriting(tmp_path):
    folder = tmp_path / "new" / "out"
    made_up_result().write(folder)
    rasters = ("classes", "class_probabilities", "clusters", "abundances", "abundance_sd")
    others = ("label_error.tif", "label_issues.csv", "label_issues.gpkg", "overview.png")
    assert {*(f"{name}.tif" for name in rasters), *others} < names_in(folder) <= set(OUTPUTS)

    bare = made_up_result(transform=None, without=CLASS_MAPS + MIXING_MAPS)
    with pytest.raises(hb.InputError, match="earlier results"):
        bare.write(folder)
    assert hb.load(folder / "run.nc").classes is not None

    (folder / "notes.txt").write_text("mine")
    bare.write(folder, overwrite=True)
    always = {
        "run.nc",
        "report.html",
        "overview.png",
        "clusters.tif",
        "clusters.tif.aux.xml",
        "clusters.qml",
    }
    assert names_in(folder) == always | {"notes.txt"}


def test_folders_that_cannot_be_written_are_refused(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "taken" / "run.nc").mkdir(parents=True)
    for name in ("file", "file/below", "x" * 300, "taken"):
        with pytest.raises(hb.InputError, match="Cannot write"):
            check_folder(tmp_path / name, overwrite=True)


def test_the_short_displays():
    result = made_up_result(names=[SCRIPT], partial=True, notes=["Band <3> is empty."])
    assert repr(result).startswith("Partial result: 12 x 18 pixels, 3 classes, 4 clusters")
    assert "1 labelled patch is worth checking" in repr(result)
    assert "<script" not in result._repr_html_()
    assert "Band &lt;3&gt; is empty." in result._repr_html_()


def test_a_delivery_has_only_a_clients_files_and_never_replaces_a_run(tmp_path):
    made_up_result().write(tmp_path / "run")
    assert main(["write", str(tmp_path / "run"), "--deliver", "--out", str(tmp_path / "out")]) == 0
    layers = {name for name in names_in(tmp_path / "out") if not name.endswith((".qml", ".xml"))}
    assert layers == {
        *("report.html", "overview.png", "label_issues.csv", "label_issues.gpkg"),
        *("classes.tif", "class_probabilities.tif", "abundances.tif", "cover.tif"),
    }
    with pytest.raises(hb.InputError, match="holds a saved run"):
        made_up_result().write(tmp_path / "run", deliver=True, overwrite=True)
    assert (tmp_path / "run/run.nc").exists()
