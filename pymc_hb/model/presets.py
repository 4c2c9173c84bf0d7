"""The model that `build_model` declares, from a scene's data and a full set of settings."""

from dataclasses import dataclass, field
from typing import Any

import pymc as pm
import xarray as xr

from pymc_hb.model.context import context_of
from pymc_hb.model.fields import class_field, cluster_field
from pymc_hb.model.labels import TrainingLabels
from pymc_hb.model.mixing import observe_projection
from pymc_hb.model.priors import Priors, check_names, declare
from pymc_hb.model.settings import Settings
from pymc_hb.spectra.projection import Projected


@dataclass
class Problem:
    """All that a preset model is declared from. The cube is no longer needed."""

    settings: Settings
    endmembers: xr.DataArray
    projected: Projected
    labels: TrainingLabels | None
    grid: dict[str, xr.Variable]
    priors: Priors = None
    notes: list[str] = field(default_factory=list)


def prior_names(problem: Problem) -> list[str]:
    names = ["cluster_means", "cluster_variances", "noise_variance", "beta_clusters"]
    return names + (["interaction", "beta_classes"] if problem.labels else [])


def _granularity(name: str, problem: Problem) -> Any:
    if name in (problem.priors or {}):
        return declare(name, None, problem.priors, "positive")
    return getattr(problem.settings, name)


def declare_model(problem: Problem) -> pm.Model:
    settings, priors = problem.settings, problem.priors
    check_names(priors, prior_names(problem))
    lattice = {"mask": ~problem.projected.valid, "neighbours": settings.neighbours}
    with pm.Model(model=None) as model:
        context = context_of()
        context.grid, context.problem = problem.grid, problem
        beta = _granularity("beta_clusters", problem)
        if problem.labels is None:
            clusters = cluster_field(settings.n_clusters, beta=beta, **lattice)
        else:
            classes = class_field(
                problem.labels,
                confidence=settings.confidence,
                beta=_granularity("beta_classes", problem),
                proportions=settings.class_proportions,
                **lattice,
            )
            clusters = cluster_field(
                settings.n_clusters, classes, priors=priors, tune_beta=beta, **lattice
            )
        observe_projection(
            clusters, problem.projected, problem.endmembers, settings.brightness, priors
        )
    return model
