"""Build a model, sample it, or do both."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_hb.inference.preparation import prepare
from pymc_hb.inference.run import run_model
from pymc_hb.inference.sampling import Schedule, available_cores
from pymc_hb.model.presets import declare_model
from pymc_hb.model.priors import Priors
from pymc_hb.model.settings import Settings
from pymc_hb.results.result import Result


def build_model(
    image: Any,
    labels: Any = None,
    *,
    endmembers: Any = None,
    priors: Priors = None,
    **settings: Any,
) -> pm.Model:
    """Declare the three-stage model for an image."""
    return declare_model(
        prepare(image, labels, endmembers, Settings.checked(**settings), priors, available_cores())
    )


def sample(
    model: pm.Model | None = None,
    *,
    draws: int = 250,
    tune: int = 50,
    chains: int = 2,
    cores: int | None = None,
    seed: int | None = None,
    progress: bool = True,
    keep_every: int | None = None,
    **options: Any,
) -> Result:
    """Sample a model that holds Potts fields."""
    seed = int(np.random.default_rng().integers(2**31)) if seed is None else seed
    cores = available_cores() if cores is None else cores
    schedule = Schedule(draws, tune, chains, cores, seed, progress, keep_every)
    return Result(*run_model(pm.modelcontext(model), schedule, **options))


def fit(image: Any, labels: Any = None, **keywords: Any) -> Result:
    """`build_model`, then `sample`."""
    names = ("draws", "tune", "chains", "cores", "seed", "progress", "keep_every")
    schedule = {name: keywords.pop(name) for name in names if name in keywords}
    return sample(build_model(image, labels, **keywords), **schedule)
