"""Potts fields: a sweep's cost for each edge, and effective draws a second against stock PyMC."""

import time

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from harness import Options
from measuring import seconds
from pages import table
from scipy import sparse, spatial

from custom_steps import GibbsSweep, Potts


def sweep_seconds(shape: tuple[int, ...], **field: object) -> float:
    """Of a hidden field of 3 labels under noise, with the levels known."""
    seen = np.random.default_rng(0).normal(1, 1, shape)
    with pm.Model():
        z = Potts("z", np.zeros(3), beta=0.2, shape=shape, initval=np.zeros(shape, int), **field)
        pm.Normal("seen", pt.arange(3.0)[z], 0.6, observed=seen)
        step = GibbsSweep(rng=0)
    step.stop_tuning()
    point = step.step(step.structure.view.point)[0]
    return min(seconds(lambda: step.step(point)) for _ in range(12))


def edges(options: Options) -> str:
    square, cube = (64, 16) if options.small else (1000, 100)
    sites = square**2
    tree = spatial.KDTree(np.random.default_rng(0).random((sites, 2)))
    first, second = tree.query_pairs(1.4 / square, output_type="ndarray").T
    half = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(sites, sites))
    costs = {
        "Grid": sweep_seconds((square, square)) / (2 * (square - 1) * square),
        "Volume": sweep_seconds((cube, cube, cube)) / (3 * (cube - 1) * cube**2),
        "Graph in random order": sweep_seconds((sites,), graph=half + half.T) / len(first),
    }
    rows = [[name, f"{1e9 * x:.0f} ns", f"{x / costs['Grid']:.1f} x"] for name, x in costs.items()]
    return table(["Field", "For each edge", "Against the grid"], rows)


def hidden_potts(seen: np.ndarray, is_stock: bool) -> pm.Model:
    with pm.Model() as model:
        if is_stock:
            z = pm.Categorical("z", np.full(3, 1 / 3), shape=seen.shape)
            agreeing = pt.eq(z[1:], z[:-1]).sum() + pt.eq(z[:, 1:], z[:, :-1]).sum()
            pm.Potential("edges", 0.8 * agreeing)
        else:
            z = Potts("z", np.zeros(3), beta=0.8, shape=seen.shape)
        level, variance = pm.Normal("level", [0, 1, 2], 0.3), pm.InverseGamma("variance", 2, 0.5)
        pm.Normal("seen", level[z], pt.sqrt(variance), observed=seen)
    return model


def effective_draws(options: Options) -> str:
    """For the slowest of the three levels and the variance, without compiling and tuning."""
    truth = pm.draw(
        Potts.dist(np.zeros(3), 0.8, shape=(30, 30)), random_seed=0, mode="FAST_COMPILE"
    )
    seen, rates = truth + np.random.default_rng(0).normal(0, 0.5, truth.shape), []
    count = 40 if options.small else 300
    for is_stock, draws in ((True, count), (False, 15 * count)):
        times: list[float] = []
        trace = pm.sample(
            draws,
            tune=count // 5,
            chains=1,
            model=hidden_potts(seen, is_stock),
            initvals={"z": truth.astype(int if is_stock else "int32")},
            random_seed=0,
            progressbar=False,
            compute_convergence_checks=False,
            callback=lambda times=times, **_: times.append(time.perf_counter()),
        )
        ess = az.ess(trace, var_names=["level", "variance"])
        rates.append(
            min(float(ess[n].min()) for n in ess.data_vars) / (times[-1] - times[-draws - 1])
        )
    row = f"{rates[1]:.0f}", f"{rates[0]:.1f}", f"{rates[1] / rates[0]:.0f} x"
    return table(["`Potts`", "`pm.Categorical` and `pm.Potential`", "Ratio"], [row])
