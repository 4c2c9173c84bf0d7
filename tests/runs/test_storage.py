"""Saved runs come back whole, from this release and from every released format."""

import shutil
from dataclasses import fields
from itertools import takewhile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_hb as hb
from pymc_hb.runs.storage import FORMAT_VERSION
from tests.support.scenes import accuracy, quick_fit, scene

RUNS = Path(__file__).parent / "saved"


def test_a_run_comes_back_whole(tmp_path):
    confidence = np.random.default_rng(0).uniform(0.7, 1, scene().classes.shape)
    result = quick_fit(confidence=confidence, keep_every=10)
    result.save(tmp_path / "run.nc")
    loaded = hb.load(tmp_path / "run.nc")
    for part in takewhile(lambda part: part.name != "declare", fields(result._run)):
        saved, found = getattr(result._run, part.name), getattr(loaded._run, part.name)
        assert found.identical(saved) if isinstance(saved, xr.Dataset) else found == saved, (
            part.name
        )
    pd.testing.assert_frame_equal(loaded.diagnostics().table, result.diagnostics().table)
    loaded.save(tmp_path / "run.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["run.nc"]
    with pytest.raises(hb.InputError, match=r"an object in memory.*image="):
        loaded.refit(confidence=0.9)


@pytest.mark.parametrize("preset", ["paper", "auto"])
@pytest.mark.parametrize("version", [1, 2])
def test_every_released_format_opens_and_predicts(version, preset):
    """The files are fits of scene.npz, by the release of each format. Never write them again."""
    result = hb.load(RUNS / f"format-{version}-{preset}.nc")
    with np.load(RUNS / "scene.npz") as data:
        image, classes = data["image"], data["classes"]
    assert accuracy(result, classes) > 0.95
    assert accuracy(result.predict(image, progress=False), classes) > 0.95
    assert result.settings["preset"] == preset
    assert result.abundances.shape == (*classes.shape, len(result.endmembers))
    assert "noise_variance" in result.diagnostics().table.index


@pytest.mark.parametrize("name", ["format-2-auto", "format-2-auto-edition-1"])
def test_a_run_predicts_with_the_sources_that_it_was_fitted_with(name):
    result = hb.load(RUNS / f"{name}.nc")
    assert list(result._memory.predictor.classes.stack.learners) == list(
        result.evidence_weights.index
    )
    with np.load(RUNS / "scene.npz") as data:
        found = result.predict(data["image"], progress=False)
    unlabelled = result.maps["labels"].isnull().values
    assert (
        abs(found.class_probabilities - result.class_probabilities).values[unlabelled].mean() < 0.01
    )


def test_other_files_are_refused(tmp_path):
    path = tmp_path / "run.nc"
    with pytest.raises(hb.InputError, match="no saved run"):
        hb.load(path)
    path.write_bytes((RUNS / "format-1-paper.nc").read_bytes()[:5000])
    with pytest.raises(hb.InputError, match="damaged"):
        hb.load(path)
    xr.Dataset({"a": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(hb.InputError, match="not a run"):
        hb.load(path)
    shutil.copy(RUNS / "format-1-paper.nc", path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = FORMAT_VERSION + 1
    with pytest.raises(hb.InputError, match="Upgrade"):
        hb.load(path)
