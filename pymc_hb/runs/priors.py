"""Which priors and settings a problem has, and which of them can change its classes."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp

from pymc_hb.classify.declaration import erring_patches, given_confidence
from pymc_hb.classify.old_map import OLD_MAP
from pymc_hb.errors import InputError, warn_input
from pymc_hb.models.priors import check_names
from pymc_hb.runs.problem import Problem
from pymc_hb.unmix.cover import COVER_PRIORS
from pymc_hb.unmix.unmixer import Unmixing

CLASS_PRIORS = ["evidence_weights", "class_noise", "confidence", "patch_error_rate"]
CLASS_PRIORS += ["old_map_confusion", "beta_classes"]
_FORMER_SOURCES = {4: (1, 0, 2, 2, 3), 7: (5, 1, 4, 4, 2)}
"""For a prior of as many learners as a release had, the nearest element to each of the views."""


def _reach(problem: Problem) -> dict[str, bool]:
    """Each prior that can be swapped, and whether it can change the classes."""
    settings, scene, labels = problem.spec.settings, problem.scene, problem.scene.labels
    by_clusters = bool(settings.tempering)
    if problem.kind == "default":
        reach = dict.fromkeys(Unmixing.prior_names(settings, bool(labels)), labels is None)
    else:
        mixing = ["cluster_means", "cluster_variances", "noise_variance"]
        reach = dict.fromkeys(
            mixing, not labels or (by_clusters and bool(settings.abundance_evidence))
        )
        names = ["interaction" if labels else "beta_clusters"]
        if settings.n_features:
            spread = "variances" if settings.covariance == "diagonal" else "covariance"
            names = ["feature_means", f"feature_{spread}", *names]
        reach |= dict.fromkeys(names, by_clusters)
    if scene.old_map:
        reach["old_map_confusion"] = True
    if labels and scene.has_labels:
        reach |= {"beta_classes": True, "confidence": True}
        if problem.has_class_model and problem.class_data and problem.class_data.training:
            sites = problem.class_data.training.sites
            given = given_confidence(sites, labels, scene.valid)
            reach |= {"evidence_weights": True, "class_noise": True}
            reach["patch_error_rate"] = bool(erring_patches(sites, given, problem.spec).any())
    return reach


def _for_the_views(prior: Any, sources: list[str]) -> Any:
    """A prior of ``evidence_weights`` with an element for each former learner keeps working."""
    op = getattr(getattr(prior, "owner", None), "op", None)
    if not isinstance(op, MeasurableOp) or prior.name or op.ndim_supp or prior.ndim != 1:
        return prior
    size, others = int(prior.shape[0].eval(mode="FAST_COMPILE")), len(sources) - 5
    learners = size - others - (OLD_MAP in sources)
    if size == len(sources) or learners not in _FORMER_SOURCES:
        return prior
    kept = [*_FORMER_SOURCES[learners], *range(learners, learners + others)]
    warn_input(
        "The prior of evidence_weights is for the learners of an earlier release. Each of"
        f" {', '.join(sources)} takes the element of the learner that was nearest to it."
    )
    parameters = [pt.broadcast_to(x, (size,))[kept] for x in op.dist_params(prior.owner)]
    return getattr(op, "rv_op", op)(*parameters)


def checked_priors(problem: Problem, swapped: Collection[str]) -> Problem:
    """Refuse priors that the model lacks, and warn of what no longer acts, or reaches no class."""
    priors, reach, settings = problem.spec.priors, _reach(problem), problem.spec.settings
    if problem.scene.labels and "beta_clusters" in priors:
        raise InputError(
            "With labels, beta_clusters cannot have a prior: the normaliser of the cluster field"
            " then depends on Q and on the classes, and cannot be computed."
        )
    check_names(priors, [*reach, *(COVER_PRIORS if problem.inputs.library else ())])
    if idle := [name for name in swapped if not reach.get(name, True)]:
        reaching = ", ".join(name for name in reach if reach[name])
        warn_input(
            f"With these settings and labels, the prior of {' and '.join(idle)} cannot change the"
            f" class map. The priors that can are {reaching}."
        )
    training = problem.class_data and problem.class_data.training
    if not (problem.has_class_model and training):
        return problem
    usual = problem.spec.preset.labelled
    for name in ("teachers", "patch_discount"):
        if getattr(settings, name) != usual[name]:
            warn_input(f"{name} acts only with classifiers=False.")
    if "beta_classes" in swapped:
        warn_input("The labels do not inform beta_classes, so the map uses its prior's mean.")
    if "evidence_weights" not in priors:
        return problem
    sources = [*training.terms, *training.evidence, *([OLD_MAP] if problem.scene.old_map else [])]
    priors = priors | {"evidence_weights": _for_the_views(priors["evidence_weights"], sources)}
    return replace(problem, spec=replace(problem.spec, priors=priors))
