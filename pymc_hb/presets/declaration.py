"""The model that `build_model` declares, from a scene's data and a full set of settings."""

import warnings
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from custom_steps import ApproximationWarning
from pymc_hb.errors import InputError, warn_input
from pymc_hb.evidence.teaching import model_powers, movable_patches, patch_error_prior
from pymc_hb.labels.training import TrainingLabels
from pymc_hb.model.context import attach, remember
from pymc_hb.model.cover import COVER_PRIORS
from pymc_hb.model.evidence import patch_shifts, weighted_evidence
from pymc_hb.model.fields import class_field, cluster_field, observed_class_field
from pymc_hb.model.low_level import observe_features, owners_of
from pymc_hb.model.mixing import AmountGuess, observe_projection
from pymc_hb.model.priors import check_names, declare
from pymc_hb.presets.problem import Problem
from pymc_hb.presets.starting import guess_amounts

INFORMING, FOLLOWING = (1, 1e-30), (100, 1)
"""Dirichlet concentrations of a class's own starting clusters and of the others'.

If the clusters inform the classes, even 1e-6 lets wrong labels carry one into their class. If they
only follow, small values let a cluster empty, or open to a class, in one chain and not in another.
"""


def _reach(problem: Problem) -> dict[str, bool]:
    """Each prior that can be swapped, and whether it can change the classes."""
    settings, labels = problem.settings, problem.labels
    by_clusters = bool(settings.tempering)
    mixing = ["cluster_means", "cluster_variances", "noise_variance"]
    reach = dict.fromkeys(mixing, by_clusters and bool(settings.abundance_evidence))
    if settings.n_features:
        spread = "variances" if settings.covariance == "diagonal" else "covariance"
        reach |= dict.fromkeys(["feature_means", f"feature_{spread}"], by_clusters)
    if labels is None:
        return dict.fromkeys([*reach, "beta_clusters"], True)
    reach |= {"interaction": by_clusters, "beta_classes": True, "confidence": True}
    if settings.classifiers:
        has_patches = (movable_patches(labels, problem.certain) >= 0).any()
        reach |= {
            "evidence_weights": True,
            "patch_error_rate": bool(settings.screen_patches and has_patches),
        }
    return reach


def check_priors(problem: Problem, swapped: Collection[str]) -> None:
    """Refuse priors that the model lacks, and warn of those just `swapped` that reach no class."""
    if problem.labels and "beta_clusters" in problem.recipe.priors:
        raise InputError(
            "With labels, beta_clusters cannot have a prior: the normaliser of the cluster field"
            " then depends on Q and on the classes, and cannot be computed."
        )
    reach = _reach(problem)
    check_names(problem.recipe.priors, [*reach, *COVER_PRIORS * bool(problem.recipe.library)])
    if idle := [name for name in swapped if not reach.get(name, True)]:
        reaching = ", ".join(name for name in reach if reach[name])
        warn_input(
            f"With these settings and labels, the prior of {' and '.join(idle)} cannot change the"
            f" class map. The priors that can are {reaching}."
        )


def _granularity(name: str, problem: Problem) -> Any:
    if name in problem.recipe.priors:
        return declare(name, None, problem.recipe.priors, "positive")
    return getattr(problem.settings, name)


def _classes(problem: Problem, labels: TrainingLabels, lattice: dict[str, Any]) -> TensorVariable:
    settings, recipe = problem.settings, problem.recipe
    shared = lattice | {
        "beta": _granularity("beta_classes", problem),
        "proportions": recipe.class_proportions,
    }
    shared |= {"tempering": settings.tempering} if settings.tempering else {"cut": ["clusters"]}
    patches = labels.patches[labels.labelled]
    weights = np.bincount(patches)[patches] ** -float(settings.patch_discount or 0)
    errors: dict[str, Any] = {"weights": weights, "teachers": settings.teachers}
    if settings.classifiers:
        assert problem.scores is not None
        assert recipe.evidence is not None
        evidence = weighted_evidence(problem.scores, recipe.evidence.sources, recipe.priors)
        shared |= {"evidence": evidence, "approximate": True}
        if len(patches):
            errors["powers"] = model_powers(labels)
        if len(patches) and settings.screen_patches:
            movable = movable_patches(labels, problem.certain)
            usual = patch_error_prior(labels)
            errors["shift"] = patch_shifts(movable, labels.n_classes, usual, recipe.priors)
    elif settings.screen_patches:
        weights *= labels.believed[labels.labelled]
    elif (
        recipe.preset.confidence
        and settings.confidence is not None
        and settings.teachers == "all"
        and not settings.patch_discount
    ):
        return class_field(labels, confidence=settings.confidence, **shared)
    return observed_class_field(labels, settings.confidence, errors, recipe.priors, **shared)


def _clusters(problem: Problem) -> TensorVariable:
    settings, projected, guess = problem.settings, problem.pixels, problem.recipe.guess
    assert settings.n_clusters is not None
    lattice: dict[str, Any] = {
        "mask": ~projected.valid,
        "neighbours": settings.neighbours,
        "renumber": False,
    }
    latent = "amounts" if settings.brightness else "abundances"
    cut = [] if settings.abundance_evidence else [latent]
    if problem.labels is None:
        beta = _granularity("beta_clusters", problem)
        return cluster_field(
            settings.n_clusters, beta=beta, cut=cut, tempering=settings.tempering, **lattice
        )
    concentrations = INFORMING if settings.tempering else FOLLOWING
    return cluster_field(
        settings.n_clusters,
        _classes(problem, problem.labels, lattice),
        concentration=1.0 if guess is None else np.where(owners_of(guess.shares), *concentrations),
        priors=problem.recipe.priors,
        tune_beta=settings.beta_clusters,
        sum_out=settings.sum_out,
        cut=cut,
        **lattice,
    )


def _amount_guess(problem: Problem) -> AmountGuess | None:
    """Only abundances that follow the clusters, and do not inform them, are held near a guess."""
    recipe, rows, settings = problem.recipe, problem.feature_rows, problem.settings
    if (
        recipe.guess is None
        or rows is None
        or settings.abundance_evidence
        or not settings.brightness
    ):
        return None
    return guess_amounts(problem.pixels, recipe.endmembers.values, rows, recipe.guess.means)


def declare_model(problem: Problem) -> pm.Model:
    settings, priors = problem.settings, problem.recipe.priors
    with pm.Model(model=None) as model, warnings.catch_warnings():
        warnings.simplefilter("ignore", ApproximationWarning)
        clusters = _clusters(problem)
        if problem.feature_rows is not None:
            observe_features(
                clusters,
                problem.feature_rows,
                settings.covariance,
                bool(settings.heavy_tails),
                priors,
                problem.recipe.guess,
                is_anchored=not settings.tempering,
            )
        observe_projection(
            clusters,
            problem.pixels,
            problem.recipe.endmembers,
            bool(settings.brightness),
            priors,
            _amount_guess(problem),
        )
        remember(grid=problem.grid)
        attach(replace(problem, variables=frozenset(rv.name for rv in model.free_RVs)))
    return model
