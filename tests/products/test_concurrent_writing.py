"""Two writers in one folder never mix their files, and a killed one leaves nothing for long."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import pymc_hb as hb
from pymc_hb.files import whole_file
from pymc_hb.products.folder import check_folder, replacing_run

NAMES = ("report.html", "demo.txt")


def write(folder, text, names=NAMES, overwrite=True, meanwhile=lambda: None):
    with replacing_run(folder, overwrite) as new:
        for name in names:
            (new / name).write_text(f"Made by pymc-hb {text}")
        meanwhile()


def contents(folder):
    return {path.name: path.is_file() and path.read_text()[16:] for path in folder.iterdir()}


def test_a_run_that_finishes_while_another_writes(tmp_path):
    def other():
        write(tmp_path, "quick")

    with pytest.raises(hb.InputError, match="earlier results"):
        write(tmp_path, "slow", NAMES[:1], overwrite=False, meanwhile=other)
    assert contents(tmp_path) == dict.fromkeys(NAMES, "quick")
    write(tmp_path, "slow", NAMES[:1], meanwhile=other)
    assert contents(tmp_path) == {NAMES[0]: "slow"}


def test_runs_that_finish_at_once_take_turns(tmp_path):
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda number: write(tmp_path, number), range(24)))
    assert set(contents(tmp_path)) == set(NAMES)
    assert len(set(contents(tmp_path).values())) == 1


KILLED = """
import os, sys
from pathlib import Path
from pymc_hb.files import whole_file
from pymc_hb.products.folder import replacing_run
folder, left, replace = Path(sys.argv[1]), [int(sys.argv[2])], Path.replace

def dying(source, target):
    left[0] -= 1
    return os._exit(9) if left[0] < 0 else replace(source, target)

Path.replace = dying
with whole_file(folder / "saved.nc") as scratch, replacing_run(folder, True) as new:
    scratch.touch()
    for name in ("report.html", "demo.txt"):
        (new / name).write_text("Made by pymc-hb new")
"""


@pytest.mark.parametrize(("moves", "left"), [(0, "old"), (1, "old"), (3, "new"), (4, "new")])
def test_what_a_killed_run_left_is_put_in_order(tmp_path, moves, left):
    write(tmp_path, "old")
    command = [sys.executable, "-c", KILLED, tmp_path, str(moves)]
    assert subprocess.run(command, cwd=Path(__file__).parents[2]).returncode == 9
    check_folder(tmp_path, overwrite=True)
    with whole_file(tmp_path / "saved.nc") as scratch:
        scratch.touch()
    assert contents(tmp_path) == dict.fromkeys(NAMES, left) | {"saved.nc": ""}
