"""The same problem under other priors or settings, continued from where its chains stopped."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_hb.errors import InputError
from pymc_hb.inference.completion import complete, screened
from pymc_hb.inference.preparation import check_conflicts
from pymc_hb.inference.run import Run, run_model
from pymc_hb.inference.sampling import Schedule
from pymc_hb.model.fields import checked_proportions
from pymc_hb.model.labels import checked_confidence
from pymc_hb.model.presets import Problem, check_priors, declare_model
from pymc_hb.model.priors import Priors
from pymc_hb.model.settings import PAPER, PAPER_CONFIDENCE, Settings

_RESHAPING = {"n_clusters", "n_features", "whiten", "smoothing", "covariance", "clean_start"}
"""Settings that change the clusters or their features, so that the chains must start again."""


def _changed(problem: Problem, priors: Priors, changes: Mapping[str, Any]) -> Problem:
    if "preset" in changes:
        raise InputError("refit keeps the preset. Call fit for another.")
    given = {n: v for n, v in Settings.checked(**changes).as_dict().items() if v is not None}
    del given["preset"]
    check_conflicts(Settings(**given), priors)
    merged = {n: p for n, p in (problem.priors or {}).items() if n not in given} | dict(
        priors or {}
    )
    for name in merged.keys() & {"confidence", "beta_classes", "beta_clusters"}:
        if merged[name] is not None:
            given[name] = None
        elif name not in given and (problem.priors or {}).get(name) is not None:
            is_learnt = name == "confidence" and problem.settings.preset == "auto"
            given[name] = None if is_learnt else (PAPER | {"confidence": PAPER_CONFIDENCE})[name]
    if given.get("n_features") == 0:
        given.setdefault("abundance_evidence", True)
    if problem.labels is not None:
        checked_proportions(given.get("class_proportions"), problem.labels)
        if given.get("confidence") is not None:
            given["confidence"] = checked_confidence(given["confidence"], problem.labels.labelled)
    settings = replace(problem.settings, exact=given.pop("exact", None), **given)
    kept = {name: prior for name, prior in merged.items() if prior is not None}
    return replace(problem, settings=settings, priors=kept, held_out_agreement=None)


def refit(
    problem: Problem,
    last_states: Sequence[Mapping[str, np.ndarray]],
    schedule: Schedule,
    priors: Priors,
    changes: Mapping[str, Any],
) -> Run:
    changed = _changed(problem, priors, changes)
    before, after = problem.settings, changed.settings
    is_reshaped = any(getattr(before, name) != getattr(after, name) for name in _RESHAPING)
    if (after.n_features or after.screen_patches) and not problem.projected.whitened.size:
        raise InputError("This run has no spectral components to reuse. Call fit instead.")
    if {"screen_patches", "exact", "confidence"} & changes.keys():
        changed = screened(changed)
    if is_reshaped:
        changed = complete(changed)
    check_priors(changed)
    starts = [last_states[chain % len(last_states)] for chain in range(schedule.chains)]
    return run_model(declare_model(changed), schedule, None if is_reshaped else starts)
