"""Runs of every released format predict as their own release did. Never write those files again."""

from itertools import product
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from sklearn.naive_bayes import GaussianNB
from sklearn.tree import BaseDecisionTree

import pymc_hb as hb
from pymc_hb.runs.compat.learners_2 import ProcessFit, TrainingSet
from tests.support.scenes import scene

RUNS = Path(__file__).parents[1] / "runs/saved"
KEPT = {2: np.load(RUNS / "hard-scene.npz"), 3: np.load(RUNS / "format-3-predictions.npz")}
TOLERANCES = {"abundances": 0.003, "clusters": 0.003}
"""Under a quarter of what another seed changes. For the probabilities, 1e-4 is a twentieth."""
MODELS = ["auto", "paper", "clusters", "unlabelled"]


def assert_as_released(result, version, model):
    found = result.predict(KEPT[2]["other"], seed=0, progress=False)
    names = [name for name in KEPT[version] if name.startswith(f"{model}/")]
    assert names
    for name in names:
        gaps = abs(found.maps[name.split("/")[1]].values - KEPT[version][name].astype(float))
        assert gaps.mean() < TOLERANCES.get(name.split("/")[1], 1e-4), name


def test_the_scene_is_hard():
    image, classes = KEPT[2]["image"], KEPT[2]["classes"]
    means = np.array([image[classes == j].mean(0) for j in (1, 2, 3, 4)])
    assert np.mean(np.square(image[..., None, :] - means).sum(-1).argmin(-1) + 1 == classes) < 0.8


@pytest.mark.parametrize(
    ("version", "model"), [*product(KEPT, MODELS), (3, "old-map"), (3, "votes")]
)
def test_a_run_predicts_as_it_did_with_no_model_and_no_training(
    version, model, tmp_path, monkeypatch
):
    first = hb.load(RUNS / f"format-{version}-hard-{model}.nc")
    first.save(tmp_path / "again.nc")
    monkeypatch.setattr(BaseDecisionTree, "_fit", None)
    monkeypatch.setattr(pm.Model, "__init__", None)
    again = hb.load(tmp_path / "again.nc")
    xr.testing.assert_identical(again.maps, first.maps)
    assert_as_released(again, version, model)


def test_leaving_a_patch_out_of_a_process_equals_a_refit():
    rng = np.random.default_rng(0)
    rows, patches = rng.normal(size=(24, 2)), np.arange(24) // 4
    likeness = np.exp(-np.square(rows[:, None] - rows).sum(-1))
    weights = rng.uniform(0.3, 1, 24)

    def process(kept):
        parts = (x[kept] for x in (patches % 3, patches, weights, np.ones(24, bool)))
        return ProcessFit(
            TrainingSet({}, *parts, 3), {"k": likeness[np.ix_(kept, kept)]}, "k", 0.03, 0.05
        )

    found = process(patches >= 0)({"k": likeness}, patches)
    for patch in range(6):
        own = patches == patch
        expected = process(~own)({"k": likeness[np.ix_(own, ~own)]}, np.full(4, -1))
        np.testing.assert_allclose(found[own], expected, atol=1e-5)


@pytest.mark.parametrize("kind", [pm.Gamma, pm.HalfStudentT])
@pytest.mark.parametrize(("count", "nearest"), [(7, [5, 1, 4, 4, 2]), (4, [1, 0, 2, 2, 3])])
def test_a_prior_with_an_element_for_each_former_learner_still_serves(kind, count, nearest):
    prior = kind.dist(50, 1.0 + np.arange(count))
    with pytest.warns(hb.InputWarning, match="learners of an earlier release"):
        model = hb.build_model(scene().image, scene().labels, priors={"evidence_weights": prior})
    expected = pm.logp(prior, np.full(count, 2.0)).eval(mode="FAST_COMPILE")[nearest]
    found = pm.logp(model["evidence_weights"], np.full(5, 2.0)).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(found, expected)


FINAL = {x: np.load(RUNS / f"format-{x}-predictions.npz") for x in ("3-final", "4")}


@pytest.mark.parametrize(
    ("version", "model"),
    sorted({(x, name.split("/")[0]) for x in FINAL for name in FINAL[x] if "/" in name}),
)
def test_a_run_of_each_kind_predicts_as_it_did(version, model, tmp_path):
    kept = FINAL[version]
    hb.load(RUNS / f"format-{version}-{model}.nc").save(tmp_path / "again.nc")
    evidence = {"own-map": kept["evidence"], "own-classifier": GaussianNB()}.get(model)
    features = kept["features"] if model == "features" else None
    found = hb.load(tmp_path / "again.nc").predict(
        kept["other"], evidence=evidence, features=features, seed=0, progress=False
    )
    for name in (name.split("/")[1] for name in kept if name.startswith(f"{model}/")):
        gaps = abs(found.maps[name].values - kept[f"{model}/{name}"].astype(float))
        assert gaps.mean() < TOLERANCES.get(name, 1e-4), name
