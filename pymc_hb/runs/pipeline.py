"""The steps of a fit, a refit and a prediction, in their order."""

import gc
from collections.abc import Collection, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import pymc as pm

from pymc_hb.errors import collected_notes, warn_input
from pymc_hb.inference.chains import single_threaded_blas
from pymc_hb.inference.context import attached
from pymc_hb.inference.rounds import Sampled, sample_model
from pymc_hb.inference.run import Run
from pymc_hb.io.cube import names_of_bands
from pymc_hb.models.priors import Priors
from pymc_hb.progress import report
from pymc_hb.runs.classes import ClassChains, with_unmixing
from pymc_hb.runs.finishing import finished, with_map_shares, with_signatures
from pymc_hb.runs.other_image import checked_names, read_other_image
from pymc_hb.runs.predictor import Predictor, asks_for
from pymc_hb.runs.preparation import (
    changed_problem,
    keeps_unmixing,
    prepare,
    with_classes,
    with_cover,
    with_unmixing_started,
)
from pymc_hb.runs.problem import Memory, Problem, variables_of
from pymc_hb.runs.remembering import remembered, reopened
from pymc_hb.runs.tiles import check_workers, map_scene
from pymc_hb.scene.gaps import report_gaps
from pymc_hb.scene.inputs import Inputs
from pymc_hb.scene.memory import MemoryPlan
from pymc_hb.scene.mosaic import Mosaic
from pymc_hb.scene.sources import classifier_in
from pymc_hb.settings import Schedule, new_seed
from pymc_hb.unmix.cover import COVER_MAPS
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
    return fit_in_tiles(inputs, schedule, plan)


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
        class_model = model or problem.class_model()
        chains = ClassChains(problem, class_model, schedule, **options)
        problem = with_classes(problem, chains.predictor, schedule)
        probabilities = problem.class_rows["class_probabilities"]
        is_informed = problem.spec.settings.tempering
        is_unmixed = wants(*Unmixer.MAPS) or is_informed or schedule.keep_every
        if chains.sampler.is_partial or not is_unmixed:
            run = chains.run(schedule.draws, probabilities)
            return finished(replace(problem, unmixing=None), run, schedule, class_model, None)
        # 2. The clusters and abundances, which follow the classes.
        problem = with_unmixing_started(problem)
        pixels = (kept and before) or _sample_pixels(problem, schedule, chains.count, before)
        count = None if pixels.run.partial else pixels.run.posterior.sizes["draw"]
        run = chains.run(count, probabilities)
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
        problem = with_cover(problem)
        run, memory = finished(problem, pixels.run, schedule, model, pixels, None, is_changed)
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
    has_moved = any(value is not None for value in moved.values())
    if has_moved or not (memory and (memory.problem or memory.tiled)):
        report("Reading the image")
        return fit(reopened(run, moved, labels, priors, changes), schedule)
    if memory.tiled:
        inputs, plan = memory.tiled
        return fit_in_tiles(inputs.changed(labels, priors, changes), schedule, plan)
    assert memory.problem
    problem, before = changed_problem(memory.problem, labels, priors, changes), memory.pixels
    # Chains on all pixels and on a sample of them cannot go on from each other.
    is_alike = (run.pixel_draws is None) == (not schedule.keep_every) or problem.kind != "default"
    is_kept = keeps_unmixing(problem, {*changes, *(priors or ())}) and run.was_sampled_as(schedule)
    is_kept &= not schedule.keep_every and (labels is not None or bool(priors or changes))
    before = before if problem.unmixing and is_alike else None
    return _solve(problem, schedule, before, run if is_kept else None)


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
        given = image, evidence, missing_bands, features, outline
        unread, files = read_other_image(run, predictor, *given)
        found, gaps = map_scene(unread, run.maps[names], predictor, schedule, plan)
        report_gaps(gaps, unread.cube, names_of_bands(predictor.basis.endmembers))
    call = {"seed": int(schedule.seed), **plan.to_repeat(schedule)}
    call |= {} if maps is None else {"maps": names}
    applied = run.applied(found, notes=[_APPLIED, *notes], prediction=call, inputs=files)
    return applied, Memory(known)


REST, REST_WITH_OLD_MAP = 0.2, 0.6
"""The share of the mosaic that is taken at random, and not around the labels."""


def lasting_seed(work_dir: str | PathLike) -> int:
    """A seed that is kept with the tiles so that a second run can use them."""
    note = Path(work_dir) / "seed"
    if not note.exists():
        note.parent.mkdir(parents=True, exist_ok=True)
        note.write_text(str(new_seed()))
    return int(note.read_text())


def _on_mosaic(inputs: Inputs, schedule: Schedule, memory: MemoryPlan) -> Inputs:
    labels = inputs.unread.labels
    labels = labels if labels and labels.labelled.any() else None
    rest = REST_WITH_OLD_MAP if inputs.unread.old_map else REST
    mosaic = Mosaic(inputs.valid, labels, memory.mosaic_pixels, rest, inputs.unread.old_map)
    source = f"{(mosaic.source >= 0).sum():,} pixels"
    if labels:
        source += f", with {mosaic.counted.sum():,} of the {labels.labelled.sum():,} labels"
    with collected_notes() as notes:
        warn_input(
            f"The scene is too large to sample whole within {memory.limit / 1e9:.3g} GB. The shared"
            f" parameters are learnt from {source}, and the maps are made in tiles."
        )
        if schedule.keep_every:
            warn_input("Tiles keep no per-pixel draws. For keep_every, raise memory_limit.")
    # The sample's places are those of the whole scene, so it waits for the whole map.
    unread, notes = mosaic.of(inputs.unread), inputs.notes + notes
    return replace(inputs, unread=unread, notes=notes, sample=inputs.sample[:0])


def fit_in_tiles(inputs: Inputs, schedule: Schedule, memory: MemoryPlan) -> Fitted:
    """Learn on a mosaic of a scene that is too large to hold, and map it in tiles."""
    check_workers(schedule)
    run, kept = _fit_whole(_on_mosaic(inputs, schedule, memory), replace(schedule, keep_every=None))
    kept = Memory(kept.predictor, tiled=(inputs, memory))
    gc.collect()
    if run.partial:
        raise KeyboardInterrupt
    predictor, labels = Predictor.of(run, kept.predictor, full=schedule.full), inputs.unread.labels
    run = replace(
        run,
        maps=map_scene(inputs.unread, run.maps, predictor, schedule, memory)[0],
        label_shapes=labels.shapes_by_patch() if labels else None,
        settings=run.settings | memory.to_repeat(schedule),
    )
    return remembered(with_signatures(with_map_shares(run, predictor), inputs), inputs), kept
