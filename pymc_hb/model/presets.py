"""The model that `build_model` declares, from a scene's data and a full set of settings."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from pymc_hb.errors import InputError
from pymc_hb.model.context import context_of
from pymc_hb.model.fields import class_field, cluster_field, observed_class_field
from pymc_hb.model.labels import TrainingLabels
from pymc_hb.model.low_level import FeatureGuess, observe_features, owners_of
from pymc_hb.model.mixing import observe_projection
from pymc_hb.model.priors import Priors, check_names, declare
from pymc_hb.model.settings import Settings
from pymc_hb.spectra.features import Features
from pymc_hb.spectra.projection import Axes, Projected

FOREIGN_CLUSTER = 1e-30
"""Dirichlet concentration for a cluster that started in another class; its own have 1.

Even 1e-6 lets wrong labels carry a cluster into their class, which then keeps it.
"""


@dataclass
class Problem:
    """All that a preset model is declared from. The cube is no longer needed."""

    settings: Settings
    endmembers: xr.DataArray
    axes: Axes
    projected: Projected
    labels: TrainingLabels | None
    grid: dict[str, xr.Variable]
    source_bands: int
    priors: Priors = None
    notes: list[str] = field(default_factory=list)
    features: Features | None = None
    feature_rows: np.ndarray | None = None
    guess: FeatureGuess | None = None
    held_out_agreement: float | None = None


def prior_names(settings: Settings, has_labels: bool) -> list[str]:
    names = ["cluster_means", "cluster_variances", "noise_variance"]
    if settings.n_features:
        spread = "variances" if settings.covariance == "diagonal" else "covariance"
        names += ["feature_means", f"feature_{spread}"]
    return names + (
        ["interaction", "beta_classes", "confidence"] if has_labels else ["beta_clusters"]
    )


def check_priors(problem: Problem) -> None:
    if problem.labels and "beta_clusters" in (problem.priors or {}):
        raise InputError(
            "With labels, beta_clusters cannot have a prior: the normaliser of the cluster field"
            " then depends on Q and on the classes, and cannot be computed."
        )
    check_names(problem.priors, prior_names(problem.settings, problem.labels is not None))


def _granularity(name: str, problem: Problem) -> Any:
    if name in (problem.priors or {}):
        return declare(name, None, problem.priors, "positive")
    return getattr(problem.settings, name)


def _classes(problem: Problem, labels: TrainingLabels, lattice: dict[str, Any]) -> TensorVariable:
    settings = problem.settings
    shared = lattice | {
        "beta": _granularity("beta_classes", problem),
        "proportions": settings.class_proportions,
        "tempering": settings.tempering,
    }
    is_plain = settings.teachers == "all" and not settings.patch_discount and labels.doubted is None
    if settings.preset == "paper" and settings.confidence is not None and is_plain:
        return class_field(labels, confidence=settings.confidence, **shared)
    patches = labels.patches[labels.labelled]
    weights = np.bincount(patches)[patches] ** -float(settings.patch_discount or 0)
    return observed_class_field(
        labels,
        settings.confidence,
        weights * labels.undoubted().labelled[labels.labelled],
        settings.teachers,
        problem.priors,
        **shared,
    )


def _clusters(problem: Problem, with_mixing: bool) -> TensorVariable:
    settings, projected, guess = problem.settings, problem.projected, problem.guess
    assert settings.n_clusters is not None
    lattice: dict[str, Any] = {"mask": ~projected.valid, "neighbours": settings.neighbours}
    latent = "amounts" if settings.brightness else "abundances"
    cut = [] if settings.abundance_evidence or not with_mixing else [latent]
    if problem.labels is None:
        beta = _granularity("beta_clusters", problem)
        return cluster_field(
            settings.n_clusters, beta=beta, cut=cut, tempering=settings.tempering, **lattice
        )
    return cluster_field(
        settings.n_clusters,
        _classes(problem, problem.labels, lattice),
        concentration=1.0
        if guess is None
        else np.where(owners_of(guess.shares), 1, FOREIGN_CLUSTER),
        priors=problem.priors,
        tune_beta=settings.beta_clusters,
        sum_out=settings.sum_out,
        cut=cut,
        **lattice,
    )


def declare_model(problem: Problem, with_mixing: bool = True) -> pm.Model:
    """Choosing settings leaves out the mixing stage where it has no say in the classes."""
    settings, priors = problem.settings, problem.priors
    with pm.Model(model=None) as model:
        context = context_of()
        context.grid, context.problem = problem.grid, problem
        clusters = _clusters(problem, with_mixing)
        if problem.feature_rows is not None:
            observe_features(
                clusters,
                problem.feature_rows,
                settings.covariance,
                bool(settings.heavy_tails),
                priors,
                problem.guess,
            )
        if with_mixing:
            observe_projection(
                clusters, problem.projected, problem.endmembers, bool(settings.brightness), priors
            )
    return model
