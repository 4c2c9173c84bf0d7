"""The paper's model on a 10 x 10 scene: the Gibbs sweep against PyMC's NUTS and Metropolis."""

import time

import arviz as az
import numpy as np
import pymc as pm
from harness import Options
from pages import table

import pymc_hb as hb
from custom_steps import GibbsSweep
from pymc_hb.evaluation import synthetic_scene

VARIABLES = {"Noise variance": "noise_variance", "Abundances": "abundances", "Q": "interaction"}


def against_gibbs(options: Options) -> str:
    draws, rows = 40 if options.small else 1000, []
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
            "NUTS and Metropolis": [pm.NUTS(model.continuous_value_vars), pm.Metropolis(fields)],
        }
    for name, step in samplers.items():
        times: list[float] = []
        trace = pm.sample(
            draws,
            tune=draws // 2,
            chains=1,
            step=step,
            initvals=start,
            model=model,
            random_seed=0,
            progressbar=False,
            compute_convergence_checks=False,
            callback=lambda times=times, **_: times.append(time.perf_counter()),
        )
        elapsed = times[-1] - times[-draws - 1]
        ess = az.ess(trace, var_names=list(VARIABLES.values()))
        rates = [f"{float(ess[v].median()) / elapsed:.0f}" for v in VARIABLES.values()]
        rows.append([name, f"{1e3 * elapsed / draws:.1f} ms", *rates])
    return table(["Sampler", "A sweep", *VARIABLES], rows)
