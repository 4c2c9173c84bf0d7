"""The steps of a fit, a refit and a prediction, in their order."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pymc as pm

from pymc_hb.builders.problem import Problem
from pymc_hb.errors import InputError, collected_notes
from pymc_hb.fitting.declaration import declare_model, variables_of
from pymc_hb.fitting.finishing import finished
from pymc_hb.fitting.large import fit_in_tiles
from pymc_hb.fitting.parts import sample_lower, with_stack_sampled
from pymc_hb.fitting.preparation import prepare
from pymc_hb.fitting.refitting import changed_problem, keeps_unmixing
from pymc_hb.legacy.formats import frozen
from pymc_hb.mapping.other_image import checked_names, read_other_image
from pymc_hb.mapping.predictor import Predictor
from pymc_hb.mapping.tiles import check_workers, map_scene
from pymc_hb.model.context import attached
from pymc_hb.model.priors import Priors
from pymc_hb.runs.run import Run
from pymc_hb.sampling.processes import single_threaded_blas
from pymc_hb.sampling.rounds import sample_model
from pymc_hb.scene.evidence import classifier_in
from pymc_hb.scene.inputs import Inputs
from pymc_hb.scene.memory import MemoryPlan
from pymc_hb.settings import Schedule
from pymc_hb.spectra.cube import names_of_bands
from pymc_hb.spectra.gaps import report_gaps

_APPLIED = "These maps apply a run to another image. The draws and diagnostics are that run's."


def fit(inputs: Inputs, schedule: Schedule, memory: MemoryPlan | None) -> Run:
    """In tiles, if there is a `memory` plan to keep to."""
    if memory is None:
        return _fit_whole(inputs, schedule)
    return fit_in_tiles(inputs, schedule, memory, _fit_whole)


def _fit_whole(inputs: Inputs, schedule: Schedule) -> Run:
    return _solve(prepare(inputs, schedule.cores), schedule)


def _solve(
    problem: Problem,
    schedule: Schedule,
    starts: Sequence[dict] | None = None,
    earlier: Run | None = None,
) -> Run:
    """Sample and map. The unmixing of an `earlier` run is kept, if there is one."""
    if not problem.can_be_split(schedule):
        return sample(declare_model(problem), schedule, starts=starts)
    with single_threaded_blas():
        # 1. The clusters and abundances, which follow the classes and never inform them.
        lower = earlier.lower if earlier else sample_lower(problem, schedule, starts)
        # 2. The weights of the learners, and how each source of labels errs.
        run = with_stack_sampled(problem, schedule, lower) if problem.stack else lower
    # 3. The maps, by the predictor that these draws make.
    kept = earlier.maps if earlier else None
    return finished(problem, replace(run, lower=lower), schedule, kept=kept)


def sample(model: pm.Model, schedule: Schedule, **options: Any) -> Run:
    """Any model with a Potts field, on all its pixels."""
    if (problem := attached(Problem, model)) is None:
        return sample_model(model, schedule, **options)
    run = sample_model(model, schedule, problem.spec.preset, **options)
    return finished(problem, run, schedule, variables_of(model) != problem.variables)


def refit(
    run: Run, schedule: Schedule, labels: Any, priors: Priors, changes: Mapping[str, Any]
) -> Run:
    if run.scene:
        inputs, memory = run.scene
        return fit_in_tiles(inputs.changed(labels, priors, changes), schedule, memory, _fit_whole)
    if not (before := run.problem):
        raise InputError(
            "refit needs the result of `fit` or `build_model` that is still in memory, not one"
            " that was loaded, predicted, or declared or changed by hand. Use"
            " fit(..., **result.settings)."
        )
    problem = changed_problem(before, labels, priors, changes, schedule.cores)
    is_kept = keeps_unmixing(before, problem, {*changes, *(priors or ())})
    if is_kept and labels is not None and run.lower and run.was_sampled_as(schedule):
        return _solve(problem, schedule, earlier=run)
    goes_on = problem.lower is before.lower and bool(run.lower) == problem.can_be_split(schedule)
    return _solve(problem, schedule, run.starts(schedule.chains) if goes_on else None)


def predict(
    run: Run,
    image: Any,
    evidence: Any,
    missing_bands: str | None,
    maps: Collection[str] | None,
    schedule: Schedule,
) -> Run:
    run = frozen(run)
    predictor = Predictor.of(run, classifier_in(evidence), schedule.full)
    names = checked_names(maps, run)
    memory = MemoryPlan.of(schedule, predictor.settings, predictor.basis, len(run.class_names))
    check_workers(schedule)
    with collected_notes() as notes:
        unread, files = read_other_image(predictor, image, evidence, missing_bands)
        found, gaps = map_scene(unread, run.maps[names], predictor, schedule, memory)
        report_gaps(gaps, unread.cube, names_of_bands(predictor.basis.endmembers))
    call = {"seed": int(schedule.seed), **memory.to_repeat(schedule)}
    call |= {} if maps is None else {"maps": names}
    return run.applied(found, notes=[_APPLIED, *notes], prediction=call, inputs=files)
