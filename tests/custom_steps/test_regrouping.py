"""The search that merges and splits clusters while a chain tunes."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from sklearn.metrics import adjusted_rand_score

from custom_steps import GibbsSweep, NoisyLabels, Potts, SlowSamplingWarning
from custom_steps.graph.view import State
from custom_steps.steps.regrouping import Regrouping


def test_it_leaves_a_division_that_sweeps_cannot():
    rng = np.random.default_rng(0)
    truth, centres = np.repeat([0, 1, 2], 300), np.array([[0, 0], [6, 0], [6, 1.0]])
    rows = rng.normal(centres[truth], 0.1)
    with pm.Model() as model:
        z = Potts("z", np.zeros(3), shape=(30, 30)).ravel()
        means = pm.Normal("means", 0, 5, shape=(3, 2))
        variances = pm.InverseGamma("variances", 1, 0.01, shape=(3, 2))
        latent = pm.Normal("latent", means[z], pt.sqrt(variances[z]))
        pm.Normal("image", latent @ np.eye(2), 0.01, observed=rows)
    step = GibbsSweep(model=model, rng=0)
    state = State(step.structure.view, step.structure.view.point)
    state.set_labels("z", np.where(truth, 2, rows[:, 0] > 0).astype(np.int32))
    state.set("latent", rows)
    for sweep in range(40):
        step.scan(state, rng, ["z", "latent"] if sweep < 5 else [])
    assert adjusted_rand_score(truth, state.labels("z")) < 0.6
    (search,) = Regrouping.of(step.scan)
    for _ in range(3):
        state = search(state, rng)
    assert adjusted_rand_score(truth, state.labels("z")) > 0.99


def test_a_whole_cluster_takes_the_class_of_its_labels():
    rng, truth = np.random.default_rng(0), np.repeat([0, 1, 2], 300)
    rows, classes = rng.normal(np.array([[0, 0], [6, 0], [6, 3.0]])[truth], 0.1), truth // 2
    with pm.Model() as model:
        above = Potts("classes", np.zeros(2), 1.0, shape=(30, 30))
        shares = pm.Dirichlet("shares", np.ones((2, 3)))
        z = Potts("z", pt.log(shares)[above]).ravel()
        means = pm.Normal("means", 0, 5, shape=(3, 2))
        variances = pm.InverseGamma("variances", 1, 0.01, shape=(3, 2))
        latent = pm.Normal("latent", means[z], pt.sqrt(variances[z]))
        pm.Normal("image", latent @ np.eye(2), 0.01, observed=rows)
        NoisyLabels("labels", above.ravel()[::23], 0.9, 2, observed=classes[::23])
    step = GibbsSweep(model=model, rng=0)
    state = State(step.structure.view, step.structure.view.point)
    state.set_labels("z", truth.astype(np.int32))
    state.set_labels("classes", (truth > 0).astype(np.int32))
    state.set("latent", rows)
    for sweep in range(40):
        step.scan(state, rng, step.structure.per_pixel if sweep < 5 else [])
    assert (state.labels("classes") == classes).mean() < 0.7
    (search,) = Regrouping.of(step.scan)
    assert (search(state, rng).labels("classes") == classes).mean() > 0.99


def test_pixels_that_fall_to_nuts_are_announced():
    with pm.Model() as model:
        z = Potts("z", np.zeros(2), shape=(10, 10))
        fine = pm.Normal("fine", z, 1)
        pm.Normal("rows", fine.mean(1), 0.1, observed=np.ones(10))
    with pytest.warns(SlowSamplingWarning, match="'fine', so NUTS gets its 100 elements"):
        GibbsSweep(model=model)
