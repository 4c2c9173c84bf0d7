"""The steps of a fit, a refit and a prediction, in their order."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import pymc as pm

from pymc_hb.errors import collected_notes
from pymc_hb.inference.context import attached
from pymc_hb.inference.processes import single_threaded_blas
from pymc_hb.inference.rounds import Sampled, sample_model
from pymc_hb.inference.run import Run
from pymc_hb.io.cube import names_of_bands
from pymc_hb.models.priors import Priors
from pymc_hb.progress import report
from pymc_hb.runs.classes import ClassChains, with_unmixing
from pymc_hb.runs.finishing import finished
from pymc_hb.runs.large import fit_in_tiles, lasting_seed
from pymc_hb.runs.other_image import checked_names, read_other_image
from pymc_hb.runs.predictor import COVER_MAPS, Predictor, asks_for
from pymc_hb.runs.preparation import (
    changed_problem,
    keeps_unmixing,
    prepare,
    with_classes,
    with_cover,
    with_unmixing_started,
)
from pymc_hb.runs.problem import Memory, Problem, variables_of
from pymc_hb.runs.remembering import reopened
from pymc_hb.runs.tiles import check_workers, map_scene
from pymc_hb.scene.gaps import report_gaps
from pymc_hb.scene.inputs import Inputs
from pymc_hb.scene.memory import MemoryPlan
from pymc_hb.scene.sources import classifier_in
from pymc_hb.settings import Schedule
from pymc_hb.unmix.unmixer import Unmixer, Unmixing

Fitted = tuple[Run, Memory]
_APPLIED = "These maps apply a run to another image. The draws and diagnostics are that run's."


def build_model(inputs: Inputs) -> pm.Model:
    problem = prepare(inputs)
    if problem.has_class_model:
        return problem.attached_to(problem.class_model())
    return with_unmixing_started(_screened(problem)).pixel_model()


def fit(inputs: Inputs, schedule: Schedule, has_seed: bool = True) -> Fitted:
    """In tiles, if the scene would not keep to the memory's limit."""
    n_classes = inputs.unread.labels.n_classes if inputs.unread.labels else 0
    plan = MemoryPlan.of(schedule, inputs.spec.settings, inputs.basis, n_classes)
    if plan.holds(inputs.valid.size, schedule.memory_limit is not None):
        return _fit_whole(inputs, schedule)
    if not has_seed and schedule.work_dir is not None:
        schedule = replace(schedule, seed=lasting_seed(schedule.work_dir))
    return fit_in_tiles(inputs, schedule, plan, _fit_whole)


def _fit_whole(inputs: Inputs, schedule: Schedule) -> Fitted:
    return _solve(prepare(inputs), schedule)


def _screened(problem: Problem) -> Problem:
    """Where the clusters give the classes, the class model may only say which labels to doubt."""
    if problem.class_data is None:
        return problem
    # The labels that are shown are part of the model, which takes no seed.
    schedule = Schedule.of(None, seed=0, cores=1)
    chains = ClassChains(problem, problem.class_model(), schedule)
    return with_classes(problem, chains.predictor, schedule)


def _sample_pixels(
    problem: Problem, schedule: Schedule, fewest: int, before: Sampled | None
) -> Sampled:
    """The clusters and abundances, going on from the chains `before` if there are any."""
    starts, spec = before and before.starts(schedule.chains), problem.spec
    if isinstance(problem.unmixing, Unmixing) and not schedule.keep_every:
        return problem.unmixing.sample(spec, problem.probabilities, schedule, starts, fewest)
    return sample_model(problem.pixel_model(), schedule, spec.preset, starts, fewest)


def _solve(
    problem: Problem,
    schedule: Schedule,
    before: Sampled | None = None,
    kept: Run | None = None,
    model: pm.Model | None = None,
    **options: Any,
) -> Fitted:
    """Sample and map. If a run's unmixing is `kept`, the chains `before` are not continued."""
    wants = asks_for(schedule.maps)
    problem = with_cover(problem) if wants(*COVER_MAPS) else problem
    with single_threaded_blas():
        if not problem.has_class_model:
            problem = with_unmixing_started(_screened(problem))
            pixels = _sample_pixels(problem, schedule, 0, before)
            return finished(problem, pixels.run, schedule, None, pixels)
        # 1. The labels' true classes, and from them the class map.
        chains = ClassChains(
            problem, class_model := model or problem.class_model(), schedule, **options
        )
        problem = with_classes(problem, chains.predictor, schedule)
        probabilities, is_informed = (
            problem.class_rows["class_probabilities"],
            problem.spec.settings.tempering,
        )
        if chains.sampler.is_partial or not (
            wants(*Unmixer.MAPS) or is_informed or schedule.keep_every
        ):
            run = chains.run(schedule.draws, probabilities)
            return finished(replace(problem, unmixing=None), run, schedule, class_model, None)
        # 2. The clusters and abundances, which follow the classes.
        problem = with_unmixing_started(problem)
        pixels = (
            before if before and kept else _sample_pixels(problem, schedule, chains.count, before)
        )
        run = chains.run(
            None if pixels.run.partial else pixels.run.posterior.sizes["draw"], probabilities
        )
    run = with_unmixing(run, pixels.run, schedule, bool(is_informed))
    return finished(problem, run, schedule, class_model, pixels, kept.maps if kept else None)


def sample(model: pm.Model, schedule: Schedule, **options: Any) -> Fitted:
    """Any model with a Potts field."""
    if (problem := attached(Problem, model)) is None:
        return sample_model(model, schedule, **options).run, Memory(model=model)
    is_changed = variables_of(model) != problem.variables
    if problem.has_class_model:
        run, memory = _solve(problem.with_labels_of(model), schedule, model=model, **options)
    else:
        pixels = sample_model(model, schedule, problem.spec.preset, **options)
        run, memory = finished(
            with_cover(problem), pixels.run, schedule, model, pixels, None, is_changed
        )
    if is_changed:
        return replace(run, sources=None), replace(memory, problem=None)
    return run, memory


def refit(
    run: Run,
    memory: Memory | None,
    schedule: Schedule,
    labels: Any,
    priors: Priors,
    changes: Mapping[str, Any],
    moved: Mapping[str, Any],
) -> Fitted:
    """`moved` holds the inputs that a saved run cannot, or None for each that it remembers."""
    if not (memory and (memory.problem or memory.tiled)) or any(
        x is not None for x in moved.values()
    ):
        report("Reading the image")
        return fit(reopened(run, moved, labels, priors, changes), schedule)
    if memory.tiled:
        inputs, plan = memory.tiled
        return fit_in_tiles(inputs.changed(labels, priors, changes), schedule, plan, _fit_whole)
    assert memory.problem
    problem, before = changed_problem(memory.problem, labels, priors, changes), memory.pixels
    # Chains on all pixels and on a sample of them cannot go on from each other.
    is_alike = (run.pixel_draws is None) == (not schedule.keep_every) or problem.kind != "default"
    is_kept = keeps_unmixing(problem, {*changes, *(priors or ())}) and run.was_sampled_as(schedule)
    is_kept &= not schedule.keep_every and (labels is not None or bool(priors or changes))
    return _solve(
        problem,
        schedule,
        before if problem.unmixing and is_alike else None,
        run if is_kept else None,
    )


def predict(
    run: Run,
    memory: Memory | None,
    image: Any,
    evidence: Any,
    missing_bands: str | None,
    maps: Collection[str] | None,
    schedule: Schedule,
    features: Any,
    outline: Any,
) -> Fitted:
    known = memory.predictor if memory else None
    predictor = Predictor.of(run, known, classifier_in(evidence), schedule.full)
    names = checked_names(maps, run)
    plan = MemoryPlan.of(schedule, predictor.settings, predictor.basis, len(run.class_names))
    check_workers(schedule)
    with collected_notes() as notes:
        unread, files = read_other_image(
            run, predictor, image, evidence, missing_bands, features, outline
        )
        found, gaps = map_scene(unread, run.maps[names], predictor, schedule, plan)
        report_gaps(gaps, unread.cube, names_of_bands(predictor.basis.endmembers))
    call = {"seed": int(schedule.seed), **plan.to_repeat(schedule)}
    call |= {} if maps is None else {"maps": names}
    applied = run.applied(found, notes=[_APPLIED, *notes], prediction=call, inputs=files)
    return applied, Memory(known)
