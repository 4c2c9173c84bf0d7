"""Applying a run to another image, and scenes that are mapped in tiles."""

import os
import signal
import threading
import time
from functools import cache

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import pymc_hb as hb
from pymc_hb.runs.tiles import Tile
from pymc_hb.scene.basis import Basis
from pymc_hb.scene.memory import MemoryPlan
from pymc_hb.scene.projection import Axes
from pymc_hb.settings import Schedule, Settings
from tests.support.scenes import accuracy, fields, fitted, quick_fit, scattered_labels, scene

pytestmark = pytest.mark.filterwarnings("ignore:The scene is too large")

IMAGE, CLASSES = fields(shape=(130, 140), noise=0.15)
IMAGE[:65, :60] = np.nan
LABELS = scattered_labels(CLASSES, 0.05) * np.isfinite(IMAGE[..., 0])
SMALL = {"memory_limit": "1MB", "progress": False}


@cache
def whole():
    return quick_fit(IMAGE, LABELS)


@cache
def predicted():
    return whole().predict(IMAGE, cores=1, **SMALL)


@pytest.mark.parametrize("preset", ["paper", "auto"])
def test_a_saved_run_maps_another_image(preset, tmp_path):
    fitted(preset).save(tmp_path / "run.nc")
    result = hb.load(tmp_path / "run.nc").predict(scene().image[::-1, 5:], progress=False)
    assert accuracy(result, scene().classes[::-1, 5:]) > 0.97
    assert abs(result.abundances - scene().abundances[::-1, 5:]).mean() < 0.03
    assert result.label_error is None


def test_other_wavelengths_are_resampled_or_refused():
    def sampled_at(wavelengths):
        t = (np.asarray(wavelengths) - 400) / 500
        spectra = np.stack([1 - 0.8 * t, 0.2 + 0.8 * t, 0.3 + np.sin(3 * t)])
        coords = {"wavelength": ("band", wavelengths)}
        noise = 0.005 * np.random.default_rng(0).normal(size=(40, 48, len(t)))
        return xr.DataArray(scene().abundances @ spectra + noise, coords, ("y", "x", "band"))

    result = quick_fit(sampled_at(np.linspace(450, 850, 9)), preset="paper", endmembers=3)
    finer = result.predict(sampled_at(np.linspace(400, 900, 40)), progress=False)
    assert accuracy(finer, scene().classes) > 0.95
    with pytest.raises(hb.InputError, match="cover"):
        result.predict(sampled_at(np.linspace(600, 900, 9)))
    with pytest.raises(hb.InputError, match="cannot be resampled"):
        result.predict(scene().image)


def test_a_tiled_fit_agrees_with_a_whole_one(tmp_path, monkeypatch):
    monkeypatch.setattr("pymc_hb.scene.memory.MIN_MOSAIC_PIXELS", 15_000)
    lazy = xr.DataArray(da.from_array(IMAGE, (17, -1, -1)), dims=("y", "x", "band"))
    with pytest.warns(hb.InputWarning, match="in tiles"):
        tiled = quick_fit(lazy, LABELS, **SMALL)
    assert np.mean(tiled.classes == whole().classes) > 0.98
    assert tiled.settings["memory_limit"] == 1e6
    assert (tiled.label_error.notnull() == (LABELS > 0)).all()
    assert (tiled.maps["class_areas"].sum("class_id") == np.isfinite(IMAGE[..., 0]).sum()).all()
    assert tiled.refit(beta_classes=0.05, progress=False).settings["beta_classes"] == 0.05
    tiled.save(tmp_path / "run.nc")
    xr.testing.assert_identical(hb.load(tmp_path / "run.nc").maps, tiled.maps)


def test_the_number_of_threads_does_not_matter():
    xr.testing.assert_identical(whole().predict(IMAGE, cores=2, **SMALL).maps, predicted().maps)


def test_an_interrupted_run_resumes_from_its_finished_tiles(tmp_path, monkeypatch):
    expected, sample, calls = predicted(), Tile._maps, []

    def failing_once(self, *arguments):
        calls.append(self.seed)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return sample(self, *arguments)

    monkeypatch.setattr(Tile, "_maps", failing_once)
    with pytest.raises(KeyboardInterrupt):
        whole().predict(IMAGE, cores=1, work_dir=tmp_path, **SMALL)
    resumed = whole().predict(IMAGE, cores=1, work_dir=tmp_path, **SMALL)
    # Of nine tiles, one has no data, and only the interrupted one is begun twice.
    assert (len(calls), len(set(calls))) == (9, 8)
    (cut := max(tmp_path.glob("*.npz"))).write_bytes(cut.read_bytes()[:900])
    resumed = whole().predict(IMAGE, cores=1, work_dir=tmp_path, **SMALL)
    assert len(calls) == 10
    xr.testing.assert_identical(resumed.maps, expected.maps)
    changed = whole().predict(IMAGE[::-1], cores=1, work_dir=tmp_path, **SMALL)
    assert accuracy(changed, CLASSES[::-1]) > 0.95


def test_a_cluster_that_loses_a_worker_gives_the_same_maps(tmp_path):
    from distributed import Client, LocalCluster

    expected, killed = predicted(), []
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        victim = min(client.run(os.getpid).values())

        def kill_after_the_first_tile():
            deadline = time.monotonic() + 300
            while not list(tmp_path.glob("[0-9]*.npz")) and time.monotonic() < deadline:
                time.sleep(0.01)
            os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
            killed.append(len(list(tmp_path.glob("[0-9]*.npz"))))

        killer = threading.Thread(target=kill_after_the_first_tile, daemon=True)
        killer.start()
        result = whole().predict(
            IMAGE, scheduler=cluster.scheduler_address, work_dir=tmp_path, **SMALL
        )
        killer.join()
    assert 1 <= killed[0] < 9
    xr.testing.assert_allclose(result.maps, expected.maps, atol=1e-4)


def plan(limit, endmembers, classes, chains, **settings):
    basis = Basis(np.ones(endmembers), Axes(*[np.empty(0)] * 6), 0)
    schedule = Schedule.of(memory_limit=limit, chains=chains)
    return MemoryPlan.of(schedule, Settings(**settings), basis, classes)


def test_the_limit_counts_the_models_size():
    assert plan(4e9, 4, 5, 2).holds(1_000_000, True)
    assert not plan(4e9, 30, 5, 2).holds(1_000_000, True)
    assert not plan(4e9, 4, 5, 12).holds(1_000_000, True)


def test_the_default_limit_leaves_scenes_of_the_first_releases_size_whole():
    assert plan(None, 30, 16, 4).holds(538_000, False)
    assert not plan("2GB", 30, 16, 4).holds(538_000, True)


def test_the_chosen_number_of_clusters_does_not_change_the_plan():
    assert plan(1e9, 3, 4, 2, n_clusters=whole().settings["n_clusters"]) == plan(1e9, 3, 4, 2)


def test_an_image_that_is_persisted_on_a_cluster_is_mapped():
    from distributed import Client

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with Client(n_workers=1, **options) as client:
        held = xr.DataArray(IMAGE, dims=("y", "x", "band")).chunk(y=50).persist()
        for scheduler in (None, client):
            found = whole().predict(held, maps=["classes"], scheduler=scheduler, **SMALL)
            np.testing.assert_array_equal(found.classes, predicted().classes)


def test_the_report_of_a_prediction_repeats_the_prediction(tmp_path):
    whole().predict(IMAGE[100:, 100:], seed=7, progress=False).write(tmp_path)
    assert "run.predict(image, seed=7)" in (tmp_path / "report.html").read_text("utf-8")


def test_a_tile_may_have_no_label():
    labels = np.zeros_like(CLASSES)
    labels[90::3, :40:3] = CLASSES[90::3, :40:3]
    result = quick_fit(IMAGE, labels, memory_limit="1MB")
    np.testing.assert_array_equal(result.label_error.notnull(), labels > 0)
