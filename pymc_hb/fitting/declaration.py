"""The one PyMC model of a problem, on all its pixels."""

import warnings
from dataclasses import replace

import pymc as pm

from custom_steps import ApproximationWarning
from pymc_hb.builders.paper import declare_paper
from pymc_hb.builders.problem import Problem
from pymc_hb.builders.stacked import declare_stacked
from pymc_hb.builders.unlabelled import declare_unlabelled
from pymc_hb.legacy.coupled import declare_coupled
from pymc_hb.model.context import attach, remember

_BUILDERS = {
    "paper": declare_paper,
    "stacked": declare_stacked,
    "unlabelled": declare_unlabelled,
    "coupled": declare_coupled,
}


def variables_of(model: pm.Model) -> frozenset[str]:
    """The names of its free variables, and of its other terms with a mark."""
    others = (f"{term.name} (given)" for term in (*model.observed_RVs, *model.potentials))
    return frozenset([*(rv.name for rv in model.free_RVs), *others])


def declare_model(problem: Problem) -> pm.Model:
    with pm.Model(model=None) as model, warnings.catch_warnings():
        warnings.simplefilter("ignore", ApproximationWarning)
        _BUILDERS[problem.kind](problem)
        remember(grid=problem.scene.grid)
        attach(replace(problem, variables=variables_of(model)))
    return model
