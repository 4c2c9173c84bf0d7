"""At 100 x 100: a refit against its sweeps alone, and a sweep under a non-conjugate prior."""

from functools import partial

import numpy as np
import pymc as pm
from measuring import kept_sweep_seconds, seconds, sweep_clock

import pymc_hb as hb
from pymc_hb.evaluation import synthetic_scene

if __name__ == "__main__":
    scene = synthetic_scene((100, 100), 3, 3, 2)
    for preset in ("paper", "auto"):
        quiet = {"cores": 1, "progress": False}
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
            ratios.append(total / (len(starts) * np.median(np.diff([at for at, _ in starts]))))
        cost = kept_sweep_seconds(general) / kept_sweep_seconds(conjugate)
        print(
            f"{preset}: a refit takes {total:.2f} s, {np.median(ratios):.2f} x its sweeps;"
            f" a sweep with a log-normal prior costs {cost:.2f} x one with an inverse gamma"
        )
