"""Ways of writing a model that must be recognised, and look-alikes that must not be."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_hb as hb
from custom_steps import GibbsSweep, Potts, explain_steps
from custom_steps.graph.view import State
from tests.support.monte_carlo import assert_mean, run_step
from tests.support.scenes import QUICK

RNG = np.random.default_rng(0)
HALVES = np.arange(8)[:, None] // 4 + np.zeros(6, int)
PINNED = np.where(HALVES[..., None] == [0, 1], 0, -1e3)


@pytest.mark.parametrize(
    ("look_up", "mix"),
    [
        (lambda table, z: pm.Deterministic(f"{table.name}_of", table[z]), pt.dot),
        (lambda table, z: table[z, :], lambda a, m: (a.reshape((-1, 3)) @ m).reshape((8, 6, 5))),
    ],
)
def test_other_spellings_keep_the_gibbs_steps(look_up, mix):
    with pm.Model() as model:
        upper = Potts("upper", PINNED, 0.5)
        z = Potts("z", pt.log(look_up(pm.Dirichlet("table", np.ones((2, 4))), upper)))
        mean = look_up(pm.Dirichlet("mean", np.ones((4, 3))), z)
        variance = look_up(pm.InverseGamma("variance", 2, 1, shape=(4, 3)), z)
        mixed = mix(pm.Normal("a", mean, pt.sqrt(variance)), RNG.random((3, 5)))
        pm.Normal("y", mixed, tau=pm.Gamma("noise", 2, 1), observed=RNG.random((8, 6, 5)))
    assert explain_steps(model)["step"].str.contains("Gibbs").all()
    step = GibbsSweep(model=model, rng=0)
    (point,) = run_step(step, step.structure.view.point, 1, 1)
    ours = step.structure.log_density(State(step.structure.view, point))
    assert ours == pytest.approx(model.compile_logp(jacobian=False, mode="FAST_COMPILE")(point))


def means_drawn(declare, image, sd, draws=2000):
    with pm.Model() as model:
        pm.Normal("y", declare()[Potts("z", PINNED)], sd, observed=image)
    step = GibbsSweep(model=model, rng=0)
    points = run_step(step, step.structure.view.point, draws, tune=100)
    return np.array([State(step.structure.view, point)["mean"] for point in points])


def test_a_multivariate_prior_still_sees_the_data():
    image = 4 * HALVES[..., None] - np.array([2.0, 1])
    draws = means_drawn(lambda: pm.MvNormal("mean", np.zeros(2), np.eye(2), shape=(2, 2)), image, 1)
    assert_mean(draws, np.array([[-2, -1], [2, 3]]) * 24 / 25)


def _ordered_by_potential():
    mean = pm.Normal("mean", 0, 1, shape=2, initval=np.array([-3.0, 3]))
    pm.Potential("order", pt.switch(mean[0] < mean[1], 0, -np.inf))
    return mean


def _ordered_by_transform():
    ordered = pm.distributions.transforms.ordered
    return pm.Normal("mean", 0, 1, shape=2, transform=ordered, initval=np.array([-1.0, 1]))


@pytest.mark.parametrize("declare", [_ordered_by_potential, _ordered_by_transform])
def test_an_ordering_is_respected(declare):
    # Both means are Normal(0, 1/2) without it, so these are the order statistics of two such.
    draws = means_drawn(declare, np.zeros((8, 6)), np.sqrt(24))
    assert (draws[:, 0] < draws[:, 1]).all()
    assert_mean(draws, np.array([-1, 1]) * np.sqrt(0.5 / np.pi))


def test_a_maximum_does_not_hide_a_dependence():
    def declare():
        mean = pm.Normal("mean", 0, 1, shape=2, initval=np.array([-3.0, 3]))
        pm.Potential("cap", -5 * pt.max(mean) ** 2)
        return mean

    draws = means_drawn(declare, np.zeros((8, 6)), 5)
    assert_mean(draws[:, 0] - draws[:, 1], 0)


def test_a_field_in_a_bound_is_refused():
    with pm.Model():
        pm.Uniform("a", Potts("z", PINNED), 3)
        with pytest.raises(ValueError, match="default_transform=None"):
            explain_steps()


def test_every_chain_tunes_beside_other_steps(monkeypatch):
    seen, step = [], GibbsSweep.step
    monkeypatch.setattr(
        GibbsSweep, "step", lambda self, p: (seen.append(self.tune), step(self, p))[1]
    )
    with pm.Model():
        pm.Normal("y", Potts("z", PINNED), observed=HALVES)
        other = pm.Metropolis([pm.Normal("other")], compile_kwargs={"mode": "FAST_COMPILE"})
        hb.sample(**QUICK | {"tune": 2, "draws": 1}, step=other)
    assert seen == [True, True, False] * 2


@pytest.mark.parametrize("stacked", [False, True])
def test_clusters_are_renumbered_everywhere_or_nowhere(stacked):
    with pm.Model():
        z = Potts("z", np.zeros(2), 0.5, shape=HALVES.shape)
        if stacked:
            mean = pt.stack([pm.Normal("a", 0, 3), pm.Normal("b", 0, 3)])
        else:
            mean = pm.Normal("mean", 0, 3, shape=2)
        pm.Deterministic("twice", 2 * mean)
        pm.Normal("y", mean[z], 0.1, observed=4.0 * HALVES - 2)
        starts = [
            {"z": field, "mean": [first, -first], "a": first, "b": -first}
            for field, first in ((HALVES, -2), (1 - HALVES, 2))
        ]
        result = hb.sample(**QUICK, initvals=starts, keep_every=1)
    for chain in (0, 1):
        last = result.pixel_draws.posterior.isel(chain=chain, draw=-1)
        np.testing.assert_allclose(last["twice"].values[last["z"]], 8 * HALVES - 4, atol=0.3)
    assert ("different modes" in result.diagnostics().verdict) == stacked
