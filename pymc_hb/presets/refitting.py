"""The same problem under other priors or settings, continued from where its chains stopped."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pymc_hb.errors import InputError, collected_notes
from pymc_hb.labels.training import TrainingLabels
from pymc_hb.model.context import attached
from pymc_hb.model.cover import COVER_PRIORS
from pymc_hb.model.priors import Priors
from pymc_hb.presets.completion import (
    needs_evidence,
    settled,
    with_clusters,
    with_cover,
    with_evidence,
)
from pymc_hb.presets.declaration import check_priors, declare_model
from pymc_hb.presets.fitting import sample_model
from pymc_hb.presets.presets import VALUE_OR_PRIOR, checked_settings
from pymc_hb.presets.problem import Problem
from pymc_hb.presets.recipe import Recipe
from pymc_hb.runs.run import Run
from pymc_hb.sampling.processes import single_threaded_blas
from pymc_hb.settings import OF_READING, Schedule

_RESHAPING = {"n_clusters", "n_features", "whiten", "smoothing", "covariance", "clean_start"}
"""Settings that change the clusters or their features, so that the chains must start again."""


def changed_recipe(
    recipe: Recipe, labels: TrainingLabels | None, priors: Priors, changes: Mapping[str, Any]
) -> Recipe:
    if "preset" in changes:
        raise InputError("refit keeps the preset. Call fit for another.")
    if fixed := [
        n for n in OF_READING if n in changes and changes[n] != getattr(recipe.settings, n)
    ]:
        raise InputError(
            f"refit does not read the image again, so it cannot change {fixed[0]}. Call fit."
        )
    checked = checked_settings(priors, **changes).as_dict()
    given = {name: value for name, value in checked.items() if value is not None}
    del given["preset"]
    merged = {n: p for n, p in recipe.priors.items() if n not in given} | dict(priors or {})
    for name in merged.keys() & VALUE_OR_PRIOR:
        if merged[name] is not None or (name not in given and name in recipe.priors):
            given[name] = None
    if given.get("n_features") == 0:
        given.setdefault("abundance_evidence", True)
    if given.get("classifiers", recipe.settings.classifiers) != recipe.settings.classifiers:
        given = dict.fromkeys(recipe.preset.without_classifiers) | given
    settings = replace(recipe.settings, exact=given.pop("exact", None), **given)
    kept = {name: prior for name, prior in merged.items() if prior is not None}
    settings = settled(settings, labels, kept, recipe.preset)
    lacks_bands = labels and needs_evidence(settings) and not recipe.axes.bands.size
    if lacks_bands or (settings.n_features and not recipe.axes.whitened.size):
        raise InputError("This run has no spectral components to reuse. Call fit instead.")
    return replace(recipe, settings=settings, priors=kept)


def refit(run: Run, schedule: Schedule, priors: Priors, changes: Mapping[str, Any]) -> Run:
    problem = run.model and attached(Problem, run.model)
    if not (problem and run.last_states and problem.variables == run.last_states[0].keys()):
        raise InputError(
            "refit needs the result of `fit` or `build_model` that is still in memory, not one"
            " that was loaded, predicted, or declared or changed by hand. Use"
            " fit(..., **result.settings)."
        )
    changed = replace(
        problem, recipe=changed_recipe(problem.recipe, problem.labels, priors, changes)
    )
    before, after = problem.settings, changed.settings
    is_reshaped = any(getattr(before, name) != getattr(after, name) for name in _RESHAPING)
    # Clusters that only followed the classes may have strayed into another class.
    is_reshaped |= bool(after.tempering and not before.tempering)
    with single_threaded_blas(), collected_notes() as notes:
        if (
            needs_evidence(before) != needs_evidence(after)
            or (changed.certain != problem.certain).any()
        ):
            changed = with_evidence(changed, run.classifier, schedule.cores)
        if is_reshaped:
            changed = with_clusters(changed)
        if (priors or {}).keys() & COVER_PRIORS:
            changed = with_cover(changed)
        check_priors(changed, [name for name, prior in (priors or {}).items() if prior is not None])
    # The patches may have changed, and their shifts are drawn before they are used.
    last = [{n: x for n, x in state.items() if n != "patch_shifts"} for state in run.last_states]
    starts = None if is_reshaped else [last[chain % len(last)] for chain in range(schedule.chains)]
    run = sample_model(declare_model(changed), schedule, starts)
    return replace(run, notes=list(dict.fromkeys(notes + run.notes)))
