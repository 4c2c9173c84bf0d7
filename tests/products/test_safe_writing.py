"""A run's folder changes whole or not at all, and only a run's own files are ever replaced."""

import subprocess
import sys
from pathlib import Path

import pytest

import pymc_hb as hb
from pymc_hb.products import outputs, report
from tests.io.writers import ramp, write_tiff
from tests.support.made_up import made_up_result


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "_png", lambda *_: b"Matplotlib")
    made_up_result().write(tmp_path / "new!" / "run")
    return tmp_path / "new!" / "run"


def test_a_users_file_under_a_results_name_is_never_replaced(folder):
    (folder / "accuracy.csv").write_text("mine")
    made_up_result().write(folder, overwrite=True)
    assert (folder / "accuracy.csv").read_text() == "mine"
    write_tiff(folder / "classes.tif", ramp())
    with pytest.raises(hb.InputError, match="did not write it"):
        made_up_result().write(folder, overwrite=True)


def test_an_earlier_result_that_is_now_an_input_is_kept(folder):
    with pytest.raises(hb.InputError, match="is an input"):
        made_up_result(inputs=[str(folder / "classes.tif")]).write(folder, overwrite=True)


def test_ctrl_c_leaves_the_earlier_run(folder, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    before = contents(folder)
    monkeypatch.setattr(outputs, "write_report", interrupt)
    with pytest.raises(KeyboardInterrupt):
        made_up_result(ids=(3, 4)).write(folder, overwrite=True)
    assert contents(folder) == before


def test_a_locked_layer_leaves_the_earlier_run(folder, monkeypatch):
    def locking(path, target):
        if path == folder / "label_issues.gpkg":
            raise PermissionError
        return replace(path, target)

    before, replace = contents(folder), Path.replace
    monkeypatch.setattr(Path, "replace", locking)
    with pytest.raises(OSError, match="locked"):
        made_up_result(ids=(3, 4)).write(folder, overwrite=True)
    assert contents(folder) == before


FULL_DISK = """
import resource, signal, sys
from pathlib import Path
from pymc_hb.products.rasters import write_raster
from tests.support.made_up import made_up_result
result, folder = made_up_result(shape=(300, 300)), Path(sys.argv[1])
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
for limit in (2_000, 500_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, -1))
    for write in (
        lambda: result.write(folder, overwrite=True),
        lambda: write_raster(result._run, "abundances", folder / "abundances.tif"),
    ):
        try:
            write()
        except OSError:
            print("refused")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk_leaves_the_earlier_run(folder):
    before = contents(folder)
    said = subprocess.check_output(
        [sys.executable, "-c", FULL_DISK, folder], cwd=Path(__file__).parents[2]
    )
    assert said.split() == [b"refused"] * 4
    assert contents(folder) == before


@pytest.mark.parametrize("name", ["run.nc", "classes.tif"])
def test_a_result_that_was_cut_short_is_called_damaged(folder, name):
    (folder / name).write_bytes((folder / name).read_bytes()[:100])
    with pytest.raises(hb.InputError, match=f"{name} is damaged"):
        made_up_result().write(folder, overwrite=True)
