"""What the user has added to a run's folder stays, and what of ours is stale goes."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import pymc_hb as hb
from pymc_hb.cli import main
from pymc_hb.cli.runs import TILES
from pymc_hb.files import claimed
from tests.support import fields
from tests.support.made_up import LABEL_MAPS, MIXING_MAPS, made_up_result

RESULT = made_up_result(names=("'t Veld", "land", "land"), without=MIXING_MAPS)


def test_a_layer_and_decisions_are_not_overwritten(tmp_path):
    RESULT.write(tmp_path, polygons=True)
    RESULT.label_issues.assign(decision="keep").to_csv(tmp_path / "label_issues.csv", index=False)
    with pytest.raises(hb.InputError, match="holds your decisions"):
        RESULT.write(tmp_path, overwrite=True)
    (tmp_path / "label_issues.csv").unlink()
    gpd.GeoDataFrame(geometry=[fields.box(0, 0)], crs=32633).to_file(
        tmp_path / "classes.gpkg", layer="notes"
    )
    with pytest.raises(hb.InputError, match="your layer 'notes'"):
        RESULT.write(tmp_path, overwrite=True)


def test_new_estimates_remove_the_districts_of_the_old(tmp_path):
    points = RESULT.validation_points(40, seed=0)
    points["truth"] = points["mapped_class"]
    RESULT.write(tmp_path, points=points, zones=np.ones((12, 18)))
    assert (tmp_path / "areas_by_zone.csv").exists()
    points.to_csv(tmp_path / "points.csv", index=False)
    assert main(["estimate-areas", str(tmp_path), str(tmp_path / "points.csv")]) == 0
    assert not (tmp_path / "areas_by_zone.csv").exists()


def test_truths_by_name_and_in_marked_columns():
    points = RESULT.validation_points(40, seed=0)[:35].assign(truth=lambda x: x["mapped_class"])
    expected = RESULT.estimate_areas(points)
    named = points.assign(truth=points["truth"].astype(object).replace(1, "'t Veld"))
    pd.testing.assert_frame_equal(RESULT.estimate_areas(named.add_prefix("pl_")), expected)
    with pytest.raises(hb.InputError, match="2, 5 are all named 'land'"):
        RESULT.estimate_areas(points.assign(truth=points["mapped_name"]))


def test_an_edit_shows_in_the_transitions():
    result = made_up_result(without=(*MIXING_MAPS, *LABEL_MAPS))
    maps = result._run.maps
    maps["old_classes"], maps["change_probability"] = maps["classes"], 0 * maps["novelty"]
    edited = result.classes.values.copy()
    edited[3:6, :4] = 5
    assert result.with_classes(edited).transitions.query("old != new")["pixels"].tolist() == [12]


def test_a_second_command_on_one_folder_is_refused_at_once(tmp_path, capsys):
    image = fields.write_raster(tmp_path / "image.tif", fields.image())
    (out := tmp_path / "out").mkdir()
    with claimed(out / f".{TILES}"):
        assert main(["fit", str(image), "--out", str(out)]) == 2
    assert "Another command" in capsys.readouterr().err
