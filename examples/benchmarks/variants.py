"""A sweep of each usual variant of the paper's model, against a sweep of the plain one."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from harness import Options
from measuring import kept_sweep_seconds
from pages import table

import pymc_hb as hb
from custom_steps import NoisyLabels
from pymc_hb.evaluation import synthetic_scene

KINDS = (
    *("Plain", "Student's t noise", "Dirichlet abundances", "A confidence for each source"),
    *("Coarse classes", "Half-normal deviations", "Logistic-normal abundances", "Bilinear mixing"),
)


def declare(kind: str, side: int) -> pm.Model:
    scene = synthetic_scene((side, side), 3, 4, 2, n_bands=20, seed=0)
    spectra, labelled, block = scene.endmembers, scene.labels > 0, np.arange(side) // 4
    with pm.Model() as model:
        if kind == "Coarse classes":
            classes = hb.Potts("classes", np.zeros(2), 0.8, shape=(side // 4,) * 2)[block][:, block]
        elif kind == "A confidence for each source":
            classes = hb.Potts("classes", np.zeros(2), 0.8, shape=(side, side))
            skill = pm.Beta("skill", 4, 1, shape=3)[np.arange(labelled.sum()) % 3]
            NoisyLabels("labels", classes[labelled], skill, 2, observed=scene.labels[labelled] - 1)
        else:
            classes = hb.stages.class_field(scene.labels)
        z = hb.Potts("clusters", pt.log(pm.Dirichlet("link", np.ones((2, 4))))[classes])
        if kind == "Dirichlet abundances":
            shares = pm.Dirichlet("shares", pm.LogNormal("alpha", 2, 1.5, shape=(4, 3))[z])
        elif kind == "Logistic-normal abundances":
            logits = pm.Normal("logits", pm.Normal("means", 0, 2, shape=(4, 3))[z], 0.4)
            shares = pt.special.softmax(logits, axis=-1)
        else:
            if kind == "Half-normal deviations":
                sd = pm.HalfNormal("sd", 0.1, shape=(4, 3))
            else:
                sd = pt.sqrt(pm.InverseGamma("variances", 1, 0.1, shape=(4, 3)))
            shares = pm.Normal("shares", pm.Dirichlet("means", np.ones((4, 3)))[z], sd[z])
        mixed, noise = shares @ spectra, pt.sqrt(pm.InverseGamma("noise", 1, 1e-4))
        if kind == "Bilinear mixing":
            mixed += shares[..., :1] * shares[..., 1:2] * (0.1 * spectra[0] * spectra[1])
        if kind == "Student's t noise":
            pm.StudentT("image", nu=4, mu=mixed, sigma=noise, observed=scene.image)
        else:
            pm.Normal("image", mixed, noise, observed=scene.image)
    return model


def against_plain(options: Options) -> str:
    quiet = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
    models = [declare(kind, 24 if options.small else 100) for kind in KINDS]
    runs = [partial(pm.sample, 60, tune=60, model=m, random_seed=0, **quiet) for m in models]
    times = np.min([[kept_sweep_seconds(run) for run in runs] for _ in range(3)], 0)
    rows = [
        [kind, f"{1e3 * x:.1f} ms", f"{x / times[0]:.1f} x"]
        for kind, x in zip(KINDS, times, strict=True)
    ]
    return table(["Variant", "A sweep", "Against the plain model"], rows)
