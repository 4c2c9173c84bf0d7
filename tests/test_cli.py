import html
import inspect
import re
import shlex
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio

import pymc_hb as hb
from pymc_hb.cli import main, runs
from pymc_hb.products import report
from pymc_hb.settings import RETIRED, Settings
from tests.support.made_up import NORTH_UP, UTM, made_up_result
from tests.support.scenes import fields as fields_of_classes
from tests.support.scenes import scattered_labels

FIT = "fit 'my scene.tif' --labels train.tif --out out"


def run(line):
    return main(shlex.split(line))


def write_tif(path, bands):
    count, height, width = bands.shape
    with rasterio.open(path, "w", "GTiff", width, height, count, UTM, NORTH_UP, "float32") as file:
        file.write(bands)


def command_in(folder):
    page = Path(folder, "report.html").read_text("utf-8")
    return shlex.split(html.unescape(re.search("<pre>(.*)</pre>", page)[1]))


@pytest.fixture(autouse=True)
def scene(tmp_path, monkeypatch):
    """Three stripes with a spectrum each, in the current folder. Reports get no pictures."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(report, "_png", lambda *_: b"Matplotlib")
    rng, stripes = np.random.default_rng(0), np.tile(np.arange(18) // 6, (12, 1))
    spectra = rng.random((3, 8))
    cube = spectra[stripes] + rng.normal(0, 0.01, (12, 18, 8))
    truth = np.array([1, 2, 5])[stripes][None]
    write_tif("my scene.tif", cube.transpose(2, 0, 1))
    write_tif("truth.tif", truth)
    write_tif("train.tif", truth * (np.arange(12) % 3 == 0)[:, None])
    write_tif("trust.tif", np.full(truth.shape, 0.75))
    pd.DataFrame(spectra.T, columns=["grass", "soil", "water"]).to_csv("library.csv", index=False)


@pytest.fixture
def fake_fit(monkeypatch):
    """Stands in for `hb.fit`, and keeps the keywords of each call."""

    def fit(image, labels, **keywords):
        fit.calls.append(keywords)
        return fit.outcome(keywords)

    fit.calls, fit.outcome = [], lambda _: made_up_result()
    monkeypatch.setattr(hb, "fit", fit)
    return fit


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from pymc_hb.cli import main; assert main(['fit', '--help']) == 0;"
        "sys.exit(', '.join({'pymc', 'xarray', 'numpy', 'matplotlib'} & set(sys.modules)) or 0)"
    )
    root = Path(hb.__file__).parents[1]
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, cwd=root)
    assert done.returncode == 0, done.stderr
    assert b"--n-clusters" in done.stdout


def test_every_setting_and_sampling_keyword_has_a_flag(capsys):
    for command, function in [("fit", hb.fit), ("predict", hb.Result.predict)]:
        assert main([command, "--help"]) == 0
        flags = set(re.findall(r"--([a-z-]+)", capsys.readouterr().out))
        parameters = inspect.signature(function).parameters.values()
        names = {p.name for p in parameters if p.kind is p.KEYWORD_ONLY}
        names |= {part.name for part in fields(Settings) if command == "fit"}
        names -= {"priors", "work_dir", "mp_ctx", *RETIRED}
        assert not flags & {name.replace("_", "-") for name in RETIRED}
        assert {name.replace("_", "-") for name in names} <= flags


def test_fit_repeat_evaluate_and_predict(capsys):
    quick = "--preset paper --draws 10 --tune 10 --cores 1 --no-progress --exclude-bands 2"
    assert run(f"{FIT} --endmembers library.csv --confidence trust.tif {quick}") == 0
    assert capsys.readouterr().err.startswith("warning: my scene.tif: dropped 1 of 8 bands")
    first = hb.load("out/run.nc")
    assert "dropped 1 of 8 bands" in first.notes[0]

    assert main([*command_in("out")[1:-1], "again"]) == 0
    np.testing.assert_array_equal(hb.load("again/run.nc").abundances, first.abundances)

    assert run("evaluate out --truth truth.tif") == 0
    assert "kappa 1.000, on 144 pixels (72 training pixels left out)" in capsys.readouterr().out
    assert "Predicted class" in Path("out/report.html").read_text("utf-8")

    assert run("predict out 'my scene.tif' --out new --cores 1 --no-progress") == 0
    np.testing.assert_array_equal(hb.load("new/run.nc").classes, first.classes)


def test_only_what_was_given_is_passed_on(fake_fit):
    assert run(FIT) == 0
    assert fake_fit.calls == [{"work_dir": Path("out/tiles")}]
    flags = "--seed 0 --no-brightness --confidence .9 --endmembers 3 --class-proportions 1,2,.5"
    assert run(f"{FIT} --overwrite {flags} --prior 'noise_variance=LogNormal(-5, sigma=2)'") == 0
    keywords = fake_fit.calls[1]
    prior = keywords.pop("priors")["noise_variance"].owner
    assert [value.eval(mode="FAST_COMPILE") for value in prior.op.dist_params(prior)] == [-5, 2]
    assert keywords == fake_fit.calls[0] | {
        "seed": 0,
        "brightness": False,
        "confidence": 0.9,
        "endmembers": 3,
        "class_proportions": [1, 2, 0.5],
    }
    assert "noise_variance=LogNormal(-5, sigma=2)" in command_in("out")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit missing.tif --out out", "missing.tif does not exist"),
        ("fit 'my scene.tif'", "--out"),
        ("fit 'my scene.tif' --out train.tif/out", "not a folder"),
        ("fit 'my scene.tif' --out out --label-field class", "needs --labels"),
        (f"{FIT} --draws many", "many"),
        (f"{FIT} --colour red", "--colour"),
        (f"{FIT} --endmembers 2.5", "whole number"),
        (f"{FIT} --endmembers 3 --select-endmembers soil", "needs --endmembers FILE"),
        (f"{FIT} --confidence high", "--confidence takes a number or a raster"),
        (f"{FIT} --class-proportions a,b", "takes numbers"),
        (f"{FIT} --prior 'noise_variance=Normal(print(1))'", "NAME=Distribution"),
        (f"{FIT} --prior 'noise_variance=draw(1)'", "no continuous or discrete distribution"),
        (f"{FIT} --prior 'noise_variance=Gamma()'", "Gamma()"),
        ("predict train.tif 'my scene.tif' --out out", "not a saved run"),
        ("evaluate . --truth truth.tif", "no saved run"),
        ("classify", "classify"),
    ],
)
def test_bad_input_is_one_line_and_status_2(line, cause, fake_fit, capsys):
    assert run(line) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert cause in message
    assert not fake_fit.calls
    assert not Path("out").exists()


def test_earlier_results_are_refused_before_sampling(fake_fit):
    Path("out").mkdir()
    Path("out/classes.tif").write_text("earlier")
    assert (run(FIT), fake_fit.calls) == (2, [])


def test_an_interrupted_run_is_written_and_its_tiles_wait_for_the_next(fake_fit):
    def interrupted(keywords):
        keywords["work_dir"].mkdir()
        return made_up_result(partial=True)

    fake_fit.outcome = interrupted
    assert run(FIT) == 130
    assert hb.load("out/run.nc").partial
    assert Path("out/tiles").is_dir()
    fake_fit.outcome = lambda _: made_up_result()
    assert run(f"{FIT} --overwrite") == 0
    assert not Path("out/tiles").exists()
    assert not Path("out", runs.TILES_CLAIM).exists()


def test_the_users_own_folder_of_tiles_is_kept(fake_fit):
    Path("out/tiles").mkdir(parents=True)
    assert run(FIT) == 0
    assert Path("out/tiles").is_dir()


def test_an_interruption_before_any_draw_leaves_nothing(fake_fit):
    def interrupted(_):
        raise KeyboardInterrupt

    fake_fit.outcome = interrupted
    assert run(FIT) == 130
    assert not Path("out").exists()


def test_predict_writes_its_result_and_spares_the_run(monkeypatch):
    made_up_result().write("trained")
    calls = []

    def predict(self, image, **keywords):
        calls.append((image.shape, {k: v for k, v in keywords.items() if v is not None}))
        return made_up_result(without=("labels", "label_error", "label_patches"))

    monkeypatch.setattr(hb.Result, "predict", predict)
    assert run("predict trained 'my scene.tif' --out trained --overwrite") == 2
    assert run("predict trained/run.nc 'my scene.tif' --out out --memory-limit 1GB") == 0
    assert calls == [((12, 18, 8), {"memory_limit": "1GB", "work_dir": Path("out/tiles")})]
    assert command_in("out")[1:4] == ["predict", "trained/run.nc", "my scene.tif"]


def test_an_earlier_evaluation_is_kept_without_the_flag(capsys):
    made_up_result().save("saved.nc")
    assert run("evaluate saved.nc --truth truth.tif") == 0
    first = Path("saved_confusion.csv").read_text()
    assert first.splitlines()[1] == "1,64,0,0"
    assert run("evaluate saved.nc --truth train.tif") == 0
    assert "earlier evaluation" in capsys.readouterr().err
    assert Path("saved_confusion.csv").read_text() == first
    assert run("evaluate saved.nc --truth train.tif --overwrite") == 0
    assert Path("saved_confusion.csv").read_text() != first


def test_doubts_about_an_evaluation_reach_the_report():
    made_up_result(names=("oak", "ash", "elm")).write("out")
    assert run("evaluate out --truth truth.tif") == 0
    assert "matched by id" in Path("out/report.html").read_text("utf-8")


def test_the_demo_rewrites_only_its_own_folder(fake_fit, capsys):
    pytest.importorskip("tensorly")
    fake_fit.outcome = lambda _: made_up_result(range(1, 7), shape=(145, 145), transform=None)
    assert (run("demo"), run("demo --maps novelty")) == (0, 0)
    assert fake_fit.calls[1]["maps"] == ["novelty", "classes", "label_error"]
    scores = re.search(r"Kappa: .* forest has (\S+), .* label has (\S+)\.", capsys.readouterr().out)
    assert float(scores[2]) < float(scores[1]) < 0.6
    Path("pymc-hb-demo/mine.txt").touch()
    assert (run("demo"), len(fake_fit.calls)) == (2, 2)
    Path("out").mkdir()
    Path("out/run.nc").touch()
    assert run("demo --out out") == 2


def test_the_demo_says_what_to_install(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "tensorly.datasets", None)
    assert run("demo") == 2
    assert "pip install tensorly" in capsys.readouterr().err


def test_a_tiled_run_from_the_command_line_to_areas(capsys):
    image, classes = fields_of_classes(shape=(70, 80))
    write_tif("large.tif", image.transpose(2, 0, 1))
    write_tif("few.tif", scattered_labels(classes, 0.05)[None])
    quick = "--draws 20 --tune 10 --cores 1 --no-progress --seed 0 --memory-limit 1MB"
    assert run(f"fit large.tif --labels few.tif --out out {quick}") == 0
    assert "made in tiles" in capsys.readouterr().err
    assert not Path("out/tiles").exists()
    with rasterio.open("out/classes.tif") as made:
        assert np.mean(made.read(1) == classes) > 0.99
    assert run("validation-points out --out points.csv -n 60") == 0
    points = pd.read_csv("points.csv")
    points.assign(truth=classes[points["row"], points["col"]]).to_csv("points.csv", index=False)
    assert run("evaluate out --truth points.csv") == 0
    assert pd.read_csv("out/areas.csv")["hectares"].sum() == pytest.approx(70 * 80 * 0.09, rel=0.01)
    assert "Estimated areas" in Path("out/report.html").read_text("utf-8")
