"""Sample a model, and keep with its run what a preset declared it from."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from custom_steps import ApproximationWarning
from pymc_hb.model.context import attached
from pymc_hb.presets.presets import OWN_MODEL_SWEEPS, ROUNDS
from pymc_hb.presets.problem import Problem
from pymc_hb.runs.diagnostics import needs_draws
from pymc_hb.runs.run import Run
from pymc_hb.sampling.chains import Sampler, Start
from pymc_hb.sampling.gathering import draws_of, gather
from pymc_hb.sampling.pooling import GRID, preview_map
from pymc_hb.sampling.processes import single_threaded_blas
from pymc_hb.sampling.summaries import Chains
from pymc_hb.settings import Schedule

_INEXACT = (
    "The sampler is not exact Bayesian inference: it weighs and cuts parts of the model, which"
    " suits real scenes better. explain_steps lists how, and the setting exact=True turns it off."
)


def _totals(asked: int | None, usual: int, is_preset: bool) -> list[int]:
    """The draws after each round. A preset's are the same if their number is given back."""
    steps = [int(usual * factor) for factor in ROUNDS]
    return steps if asked is None else [n for n in steps if n < asked and is_preset] + [asked]


def sample_model(
    model: pm.Model, schedule: Schedule, starts: Sequence[Start] | None = None, **options: Any
) -> Run:
    problem = attached(Problem, model)
    draws, tune = problem.recipe.preset.sweeps if problem else OWN_MODEL_SWEEPS
    schedule, starts = schedule.with_defaults(tune=tune), options.pop("initvals", None) or starts
    is_overfitted = bool(problem and problem.recipe.preset.overfits_clusters)
    with warnings.catch_warnings():
        if problem:
            # A preset's approximations are documented, and are listed in its result.
            warnings.simplefilter("ignore", ApproximationWarning)
        averaged = bool(problem and problem.recipe.preset.averages_conditionals)
        sampler = Sampler(model, schedule, averaged, options)
    totals = _totals(schedule.draws, draws, problem is not None)

    def is_enough(chains: Chains) -> bool:
        return schedule.draws is None and not needs_draws(draws_of(chains, is_overfitted))

    chains = sampler.run(starts or {}, totals, is_enough)
    run = gather(chains, schedule, is_overfitted)
    return _with_problem(run, problem, schedule.cores) if problem else run


def _with_problem(run: Run, problem: Problem, threads: int) -> Run:
    recipe, settings = problem.recipe, problem.settings.as_dict()
    run.maps["preview"], run.recipe = preview_map(problem.pixels), recipe.to_dataset()
    if recipe.evidence is not None:
        run.maps["novelty"] = GRID, problem.novelty
        run.evidence, run.classifier = recipe.evidence.to_dataset(), recipe.evidence.classifier
    if recipe.cover is not None:
        with single_threaded_blas():
            run.maps = run.maps.assign(recipe.cover.maps(problem.pixels, threads))
        run.maps["material"], run.cover = recipe.cover.names, recipe.cover.to_dataset()
    run.inputs = problem.files
    if np.ndim(settings["confidence"]):
        run.maps["confidence"] = GRID, np.asarray(settings.pop("confidence"), float)
    run.settings = {n: np.asarray(value).tolist() for n, value in settings.items()} | run.settings
    run.notes, run.priors = problem.notes + [_INEXACT] * bool(run.notes), sorted(recipe.priors)
    return run
