"""The whole sweep leaves the joint distribution of parameters and data unchanged (Geweke 2004).

Parameters and data are simulated with NumPy alone. Sweeps of a correct sampler keep the mean of
every function of both, and independent replicates give the error of the comparison.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import softmax

from custom_steps import GibbsSweep, Potts
from custom_steps.graph.view import State
from tests.support.monte_carlo import assert_mean, assert_mean_differs, every_field, naive_energy

SHAPE, K, J, R, D = (2, 3), 3, 2, 2, 3
UNARY = np.random.default_rng(0).normal(0, 0.7, (*SHAPE, J))
ENDMEMBERS = np.array([[1.0, 0.5, 0.2], [0.3, 0.6, 0.9]])
FIELDS = every_field(np.ones(SHAPE, bool), J)
CHANCES = softmax(naive_energy(FIELDS, UNARY, 0.8, np.ones(SHAPE, bool)))


def declare(positive=False, sum_out=False, variance_shape=3):
    with pm.Model() as model:
        classes = Potts("classes", UNARY, 0.8)
        table = pm.Dirichlet("table", np.ones((J, K)))
        z = Potts("z", pt.log(table)[classes], tune_beta=0.8, sum_out=sum_out)
        mean = pm.Dirichlet("mean", np.ones((K, R)))
        sd = pt.sqrt(pm.InverseGamma("variance", variance_shape, 0.1, shape=(K, R)))
        if positive:
            a = pm.TruncatedNormal("a", mean[z], sd[z], lower=0)
        else:
            a = pm.Normal("a", mean[z], sd[z])
        noise = pm.InverseGamma("noise", 3, 0.1)
        pm.Normal("y", a @ ENDMEMBERS, pt.sqrt(noise), observed=np.zeros((*SHAPE, D)))
    return model


def simulate(rng, positive):
    classes, table = rng.choice(FIELDS, p=CHANCES), rng.dirichlet(np.ones(K), J)
    z = rng.multinomial(1, table[classes]).argmax(-1)
    mean, variance = rng.dirichlet(np.ones(R), K), 0.1 / rng.gamma(3, size=(K, R))
    centre, sd = mean[z], np.sqrt(variance[z])
    lowest = stats.norm.cdf(0, centre, sd) if positive else np.zeros(sd.shape)
    a = stats.norm.ppf(rng.uniform(lowest, 1), centre, sd)
    noise = np.asarray(0.1 / rng.gamma(3))
    values = {"classes": classes, "table": table, "z": z, "mean": mean, "variance": variance}
    return values | {"a": a, "noise": noise}, rng.normal(a @ ENDMEMBERS, np.sqrt(noise))


def statistics(v, y):
    z, classes = v["z"], v["classes"]
    return [
        classes.mean(),
        np.mean(classes[:, 1:] == classes[:, :-1]),
        np.mean(z[:, 1:] == z[:, :-1]),
        np.log(v["table"][classes, z]).mean(),
        np.square(v["table"]).mean(),
        np.square(v["mean"]).mean(),
        np.log(v["variance"]).mean(),
        np.log(v["noise"]),
        v["a"].mean(),
        np.mean((v["a"] - v["mean"][z]) ** 2 / v["variance"][z]),
        np.mean((y - v["a"] @ ENDMEMBERS) ** 2 / v["noise"]),
    ]


def changes(replicates, positive=False, tuning=False, **options):
    step = GibbsSweep(model=declare(positive, **options))
    rng = np.random.default_rng(0)
    view = step.structure.view
    likelihood = step.structure.factors["y"]
    found = []
    for _ in range(replicates):
        values, y = simulate(rng, positive)
        # Giving the step new data in place is a hundred times quicker than a new step.
        likelihood.image, likelihood._fixed = y.reshape(-1, D), None
        state = State(view, view.point, tuning)
        for name, value in values.items():
            state.set(name, value)
        for update in step.order * 3:
            update(state, rng)
        found.append(np.subtract(statistics(state, y), statistics(values, y)))
    return found


@pytest.mark.parametrize("options", [{}, {"sum_out": True, "positive": True}])
def test_the_sweep_keeps_the_joint_distribution(options):
    assert_mean(changes(2000, **options), 0)


@pytest.mark.parametrize("mistake", [{"variance_shape": 3.5}, {"tuning": True}])
def test_a_wrong_sampler_fails(mistake):
    assert_mean_differs(changes(600, **mistake), 0)
