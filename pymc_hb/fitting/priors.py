"""Which priors a problem has, and which of them can change its classes."""

from collections.abc import Collection
from dataclasses import replace

from pymc_hb.builders.problem import Problem
from pymc_hb.errors import InputError, warn_input
from pymc_hb.labels.noise import movable_patches
from pymc_hb.legacy.weights import with_todays_sources
from pymc_hb.model.cover import COVER_PRIORS
from pymc_hb.model.priors import check_names
from pymc_hb.unmix.unmixer import Unmixing


def _reach(problem: Problem) -> dict[str, bool]:
    """Each prior that can be swapped, and whether it can change the classes."""
    settings, scene, labels = problem.spec.settings, problem.scene, problem.scene.labels
    by_clusters = bool(settings.tempering)
    if problem.kind in ("stacked", "unlabelled"):
        reach = dict.fromkeys(Unmixing.prior_names(settings, bool(labels)), labels is None)
    else:
        mixing = ["cluster_means", "cluster_variances", "noise_variance"]
        reach = dict.fromkeys(
            mixing, not labels or (by_clusters and bool(settings.abundance_evidence))
        )
        spread = "variances" if settings.covariance == "diagonal" else "covariance"
        names = ["feature_means", f"feature_{spread}"] * bool(settings.n_features)
        reach |= dict.fromkeys([*names, "interaction" if labels else "beta_clusters"], by_clusters)
    if scene.old_map:
        reach["old_map_confusion"] = True
    if labels and scene.has_labels:
        reach |= {"beta_classes": True, "confidence": True}
        if settings.classifiers:
            has_patches = bool(settings.screen_patches and (movable_patches(labels) >= 0).any())
            reach |= {"evidence_weights": True, "patch_error_rate": has_patches}
    return reach


def check_priors(problem: Problem, swapped: Collection[str]) -> None:
    """Refuse priors that the model lacks, and warn of those just `swapped` that reach no class."""
    priors, reach = problem.spec.priors, _reach(problem)
    if problem.scene.labels and "beta_clusters" in priors:
        raise InputError(
            "With labels, beta_clusters cannot have a prior: the normaliser of the cluster field"
            " then depends on Q and on the classes, and cannot be computed."
        )
    check_names(priors, [*reach, *COVER_PRIORS * bool(problem.inputs.library)])
    if idle := [name for name in swapped if not reach.get(name, True)]:
        reaching = ", ".join(name for name in reach if reach[name])
        warn_input(
            f"With these settings and labels, the prior of {' and '.join(idle)} cannot change the"
            f" class map. The priors that can are {reaching}."
        )


def with_priors_updated(problem: Problem) -> Problem:
    """Priors that were written for an earlier release keep working."""
    if problem.stack is None:
        return problem
    priors = with_todays_sources(problem.spec.priors, list(problem.stack.priors))
    return replace(problem, spec=replace(problem.spec, priors=priors))
