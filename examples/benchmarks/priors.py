"""A refit against its sweeps alone, and a sweep under a prior that is not conjugate."""

from functools import partial

import numpy as np
import pymc as pm
from harness import Options
from measuring import kept_sweep, kept_sweep_seconds, seconds, sweep_clock
from pages import table

import pymc_hb as hb
from pymc_hb.evaluation import synthetic_scene


def swapped(options: Options) -> str:
    scene, rows = synthetic_scene((30, 30) if options.small else (100, 100), 3, 3, 2), []
    quiet = {"cores": 1, "seed": 0, "progress": False}
    for name, preset in {"Paper": "paper", "Default": "auto"}.items():
        result = hb.fit(
            scene.image, scene.labels, preset=preset, endmembers=scene.endmembers, **quiet
        )
        conjugate, general = (
            partial(result.refit, priors={"cluster_variances": prior}, **quiet)
            for prior in (pm.InverseGamma.dist(2, 0.01), pm.LogNormal.dist(-5, 1))
        )
        ratios = []
        for _ in range(3):
            with sweep_clock() as starts:
                total = seconds(conjugate)
            ratios.append(total / sum(len(x) * kept_sweep(x) for x in starts.values()))
        cost = kept_sweep_seconds(general) / kept_sweep_seconds(conjugate)
        rows.append([name, f"{np.median(ratios):.2f} x", f"{cost:.2f} x"])
    return table(["Preset", "A refit, against its sweeps", "A log-normal prior's sweep"], rows)
