"""The same problem under other priors, settings or labels."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_hb.builders.problem import Problem
from pymc_hb.errors import collected_notes
from pymc_hb.fitting.preparation import with_cover, with_lower_levels, with_stack
from pymc_hb.fitting.priors import check_priors, with_priors_updated
from pymc_hb.model.cover import COVER_PRIORS
from pymc_hb.model.priors import Priors
from pymc_hb.sampling.processes import single_threaded_blas
from pymc_hb.unmix.unmixer import Unmixing

_RESHAPING = {"n_clusters", "n_features", "whiten", "smoothing", "covariance", "clean_start"}
"""Settings that change the clusters or their features, so that the chains must start again."""
_OF_STACK = {"confidence", "class_proportions", "beta_classes", "screen_patches", "patch_discount"}
_OF_STACK |= {"evidence_weights", "patch_error_rate", "old_map_confusion"}
"""Settings and priors that the default's unmixing does not read."""


def changed_problem(
    problem: Problem, labels: Any, priors: Priors, changes: Mapping[str, Any], threads: int
) -> Problem:
    """What the changes leave alone is kept, so `lower` is a new object only if it changed."""
    with single_threaded_blas(), collected_notes() as notes:
        before = replace(problem.inputs, spec=problem.spec)
        inputs = before.changed(labels, priors, changes)
        old, new = problem.scene.labels, inputs.unread.labels
        has_others = bool(new) and not (old and new and np.array_equal(old.ids, new.ids))
        if labels is None and old and new:
            new = old.changed(confidence=new.confidence)
        scene = replace(problem.scene, labels=new, old_map=inputs.unread.old_map)
        changed = replace(problem, spec=inputs.spec, scene=scene, inputs=inputs)
        if has_others and problem.stack:
            changed.stack = replace(problem.stack, old_trees=None)
        is_vouched = bool(old and new and (old.certain != new.certain).any())
        if (
            labels is not None
            or is_vouched
            or inputs.spec.wants_learners != before.spec.wants_learners
        ):
            changed = with_stack(changed, threads)
        first, second = problem.spec.settings, changed.spec.settings
        if (
            any(getattr(first, name) != getattr(second, name) for name in _RESHAPING)
            # Clusters that only followed the classes may have strayed into another class.
            or bool(second.tempering and not first.tempering)
            or changed.kind != problem.kind
            or has_others
            or (labels is not None and changed.kind != "stacked")
        ):
            changed = with_lower_levels(changed)
        if (priors or {}).keys() & COVER_PRIORS:
            changed = with_cover(changed)
        check_priors(changed, [name for name, prior in (priors or {}).items() if prior is not None])
        changed = with_priors_updated(changed)
    return replace(changed, notes=list(dict.fromkeys(notes + problem.notes)))


def keeps_unmixing(before: Problem, after: Problem, changed: set[str]) -> bool:
    """Whether the unmixing's draws and maps still serve, once the `changed` names have changed."""
    return (
        after.lower is before.lower and isinstance(after.lower, Unmixing) and changed <= _OF_STACK
    )
