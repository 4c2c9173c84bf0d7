"""The paper's model on a 10 x 10 scene: the Gibbs sweep against PyMC's NUTS and Metropolis."""

import time

import arviz as az
import numpy as np
import pymc as pm

import pymc_hb as hb
from custom_steps import GibbsSweep
from pymc_hb.evaluation import synthetic_scene

DRAWS = 1000

if __name__ == "__main__":
    scene = synthetic_scene((10, 10), 3, 3, 2, n_bands=50)
    labels = np.where(np.arange(100).reshape(10, 10) % 4 == 0, scene.classes, 0)
    model = hb.build_model(
        scene.image, labels, preset="paper", endmembers=scene.endmembers, n_clusters=3
    )
    # Both start from a draw of the posterior, so that only their mixing is compared.
    last = hb.sample(model, chains=1, keep_every=1, seed=0, progress=False).pixel_draws.posterior
    start = {rv.name: last[rv.name].values[0, -1] for rv in model.free_RVs}
    with model:
        fields = [model["classes"], model["clusters"]]
        samplers = {
            "Gibbs": GibbsSweep(),
            "NUTS + Metropolis": [pm.NUTS(model.continuous_value_vars), pm.Metropolis(fields)],
        }
    for name, step in samplers.items():
        times: list[float] = []
        trace = pm.sample(
            DRAWS,
            tune=500,
            chains=1,
            step=step,
            initvals=start,
            model=model,
            random_seed=0,
            progressbar=False,
            compute_convergence_checks=False,
            callback=lambda times=times, **_: times.append(time.perf_counter()),
        )
        elapsed = times[-1] - times[-DRAWS - 1]
        ess = az.ess(trace, var_names=["noise_variance", "abundances", "interaction"])
        rates = ", ".join(f"{v} {float(ess[v].median()) / elapsed:.0f}" for v in ess.data_vars)
        print(f"{name}: {1e3 * elapsed / DRAWS:.2f} ms a sweep; effective draws a second: {rates}")
