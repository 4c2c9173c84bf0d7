import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

SCRIPT = Path(__file__).parents[2] / "examples" / "paper" / "reproduce.py"


def reproduce(out, *options):
    return subprocess.run(
        [sys.executable, SCRIPT, "--out", out, *options],
        capture_output=True,
        encoding="utf-8",
        env=os.environ | {"MPLBACKEND": "Agg", "PYTHONUTF8": "1"},
    )


@pytest.fixture(scope="module")
def quick_run(tmp_path_factory):
    pytest.importorskip("tensorly")
    out = tmp_path_factory.mktemp("paper")
    run = reproduce(out, "--quick")
    assert run.returncode == 0, run.stderr
    return out, run.stdout


def test_quick_mode_makes_every_table_and_figure(quick_run):
    out, printed = quick_run
    scores = pd.read_csv(out / "scores" / "image-1-paper-preset.csv")
    assert scores["share"].tolist() == [0, 0.4]
    assert scores["kappa"][0] > 0.9
    assert f"| Image 1 | Paper preset | {scores['rgmse'][0]:.2e} |" in printed
    for row in ("Image 2 | Eches", "Overlapping | MDA on abundances", "Pines | Random forest"):
        assert row in printed
    assert {path.stem for path in out.glob("*.png")} == {
        "corruption",
        "image-1-paper-preset",
        "image-2-paper-preset",
        "overlapping-paper-preset",
        "indian-pines-paper-preset",
        "indian-pines-auto-preset",
    }


def test_a_second_run_does_only_what_is_missing(quick_run):
    out, _ = quick_run
    lost = out / "scores" / "image-2-mda-on-spectra.csv"
    before = pd.read_csv(lost)
    lost.unlink()
    kept = {path: path.read_text() for path in lost.parent.iterdir()}
    assert reproduce(out, "--quick").returncode == 0
    assert {path: path.read_text() for path in kept} == kept
    pd.testing.assert_series_equal(pd.read_csv(lost)["kappa"], before["kappa"])


def test_scores_of_another_design_are_not_pooled(quick_run):
    run = reproduce(quick_run[0])
    assert run.returncode == 2
    assert "another --library or --quick" in run.stderr
