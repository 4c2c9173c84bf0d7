"""The code in the docs, the notebook and the examples runs as it is written."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib
import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

from custom_steps import explain_steps

matplotlib.use("Agg")
ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def one_core(monkeypatch):
    """Forked chains repeat each other's compiling, and give the same draws."""
    monkeypatch.setattr("pymc_hb.settings.available_cores", lambda: 1)


def notebook_client(notebook):
    first = "import pymc_hb.settings; pymc_hb.settings.available_cores = lambda: 1"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(first))
    return NotebookClient(notebook, timeout=400, resources={"metadata": {"path": str(ROOT)}})


def run_page(name):
    names = {}
    text = (ROOT / "docs" / name).read_text(encoding="utf-8")
    for block in re.findall(r"```python\n(.*?)```", text, re.S):
        exec(block, names)
    return names


def test_the_readme(monkeypatch):
    monkeypatch.undo()  # on all cores, as a user runs it
    names = run_page("../README.md")
    levels = names["trace"].posterior["level"].mean(("chain", "draw"))
    np.testing.assert_allclose(levels, [1, 2], atol=0.1)
    learnt, bound = (names[x].idata.posterior["confidence"].mean() for x in ("result", "doubting"))
    assert bound < 0.6 < 0.7 < learnt


def test_declare():
    names = run_page("declare.md")
    assert names["trace"].posterior["cover"].shape[-2:] == (40, 40)
    assert names["result"].idata.posterior["beta"].mean() > 0.8


def test_recipes():
    names = run_page("recipes.md")
    truth, found = names["scene"].classes, names["found"]
    for name, result in found.items():
        assert np.mean(result.classes.values == truth) > 0.9, name
    assert np.mean(names["swapped"].classes.values == truth) < 0.1
    skill = found["sources"].idata.posterior["skill"].mean(("chain", "draw"))
    np.testing.assert_allclose(skill, [0.98, 0.53], atol=0.1)
    assert list(names["ranking"].index) == ["3 clusters", "2 clusters", "1 clusters"]
    assert explain_steps(names["coarse_model"])["step"]["link"] == "Dirichlet Gibbs"
    assert (explain_steps(names["mixed_model"])["departure"] == "none").all()
    assert found["heavy tails"].image_idata.log_likelihood["image"].shape == (2, 60, 500)


def test_priors():
    names = run_page("priors.md")
    assert "level" in names["third"].idata.posterior
    assert names["third"].settings["beta_classes"] == 0.2
    assert names["changes"].changed.sum() > 20


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_diagnose():
    names = run_page("diagnose.md")
    assert np.mean(names["labels"].values + 1 == names["scene"].classes) > 0.95


def test_fields():
    names = run_page("fields.md")
    assert np.mean(names["result"].clusters == names["truth"]) > 0.95
    levels = names["posterior"]["level"].mean("draw").values
    assert np.ptp(levels, axis=0).max() < 0.1
    assert float(names["trace"].posterior["slope"].mean()) == pytest.approx(1, abs=0.2)


def test_subtypes():
    names = run_page("subtypes.md")
    assert list(names["pure"].endmembers["endmember"]) == ["class 1", "class 2", "class 3"]
    assert names["totals"]["share"].sum() == pytest.approx(1)


def test_parcels():
    names = run_page("parcels.md")
    assert names["parcels"]["pixels"].tolist() == [100] * 36
    assert np.array_equal(names["cut"].classes.values > 0, names["inside"])
    assert names["importance"].shape == (30,)
    assert names["importance"].max() > 0.1


def test_unmixing():
    result = run_page("unmixing.md")["result"]
    assert result.diagnostics().ok
    assert (result.abundances_low < result.abundances_high).all()


def test_the_analysts_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_page("tutorial.md")
    assert names["second"].wrong_label_share < names["first"].wrong_label_share / 2
    assert names["areas"]["overall_accuracy"].iloc[0] > 0.85
    assert (tmp_path / "run/report.html").exists()
    assert {"classes.gpkg", "areas_by_zone.csv"} < {p.name for p in (tmp_path / "final").iterdir()}


def test_the_tutorial_of_the_old_map(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_page("old-map.md")
    ids = np.select([names["codes"] == code for code in (21, 22, 30, 41, 43)], [1, 2, 3, 4, 4])
    assert np.mean((names["both"].classes.values == ids)[ids > 0]) > 0.9
    called = names["changed"].change_probability.values > 0.5
    assert called[120:130, 100:110][ids[120:130, 100:110] == 4].mean() > 0.9
    assert called.sum() < 200


@pytest.mark.parametrize("name", ["volume", "regions", "dates"])
def test_the_examples_of_fields_find_their_truth(name, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, str(tmp_path / "map.png")])
    assert runpy.run_path(ROOT / f"examples/fields/{name}.py")["accuracy"] > 0.9
    assert (tmp_path / "map.png").exists()


def test_the_photographs_wrong_stroke_is_found(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["photograph.py", str(tmp_path / "map.png")])
    result = runpy.run_path(ROOT / "examples/photograph.py", run_name="__main__")["result"]
    worst = result.label_issues.iloc[0]
    assert (worst["row"], worst["given_class"], worst["suggested_class"]) == (13, 3, 1)
    assert (tmp_path / "map.png").exists()


DRIVE = """
from unittest import mock

count = len(results)
with mock.patch.object(plt, "show") as shown:
    controls["beta"].value = 0.5
    controls["confidence"].index = 1
assert (len(results), shown.call_count) == (count + 2, 2)
assert results[-1].settings["beta_classes"] == 0.5
assert results[-1].idata.posterior["confidence"].min() > 0.999
assert first.compare(results[-1]).changed.sum() > 100
"""


def test_the_notebooks_controls_redraw_the_maps():
    notebook = nbformat.read(ROOT / "examples/swap_priors.ipynb", as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(DRIVE))
    client = notebook_client(notebook)
    # Imitating an Output widget makes nbclient send while it waits, and it can miss the reply.
    client.widget_registry = {}
    client.execute()
    shown = [output.get("data", {}) for output in notebook.cells[-2].outputs]
    assert any("application/vnd.jupyter.widget-view+json" in data for data in shown)


def test_the_notebook_of_priors_runs_and_is_stored_with_its_outputs():
    notebook = nbformat.read(ROOT / "examples/priors_compared.ipynb", as_version=4)
    assert all(cell.outputs for cell in notebook.cells[2:] if cell.cell_type == "code")
    check = "assert default.compare(results['trusting']).changed.sum() > 100"
    notebook.cells.append(nbformat.v4.new_code_cell(check))
    notebook_client(notebook).execute()


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
