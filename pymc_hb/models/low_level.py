"""Stage 1 for other data: features as they are, probabilistic PCA, and counts."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from custom_steps import InverseWishart
from pymc_hb.errors import InputError
from pymc_hb.inference.context import remember
from pymc_hb.models.fields import add_dims
from pymc_hb.models.mixing import cluster_of_pixel, declare_noise_variance, pixel_rows
from pymc_hb.models.priors import Priors, declare

Covariance = Literal["diagonal", "shared", "full"]

TAIL_DEGREES = 4

PRIOR_PIXELS = 15
"""A cluster's covariance is shrunk to the pooled one as if that had been seen in this many."""
SUBTYPE_PIXELS = 200
"""The same for sub-types, which were found from more pixels than their chains see."""
ANCHORING_PIXELS = 2500
"""Anchored clusters are held at their start as firmly as if it had been seen in this many."""


def _spread(rows: np.ndarray) -> np.ndarray:
    """Each column's standard deviation, or a stand-in for a constant column."""
    sd = rows.std(0)
    return np.where(sd > 0, sd, sd.max() or 1)


@dataclass
class FeatureGuess:
    """Starting clusters, on which the priors are centred."""

    means: np.ndarray
    """(K, D)."""
    within: np.ndarray
    """(D, D): the covariance within clusters, pooled."""
    shares: np.ndarray
    """(J,): how many clusters each class starts with, in order."""
    scales: np.ndarray | None = None
    """(K, D, D): each cluster's own covariance, where sub-types have been fitted."""


def owners_of(shares: np.ndarray) -> np.ndarray:
    """(J, K): the clusters of each class. If some class has none of its own, all share all."""
    return np.repeat(np.eye(len(shares), dtype=bool), shares, axis=1) | (not shares.all())


def observe_features(
    clusters: TensorVariable,
    rows: np.ndarray,
    covariance: str | None,
    heavy_tails: bool,
    priors: Priors,
    guess: FeatureGuess | None = None,
    is_anchored: bool = False,
) -> TensorVariable:
    """Clusters of `rows` (P, D), with priors scaled to them.

    `is_anchored` holds them near the `guess`, so that every chain has the same clusters.
    """
    size, sd = rows.shape[1], _spread(rows)
    add_dims(feature=size)
    index, dims = cluster_of_pixel(clusters), ("cluster", "feature")
    centre, within = (guess.means, guess.within) if guess else (rows.mean(0), np.diag(sd**2 / 10))
    weight = max(PRIOR_PIXELS, size + 1) if guess else size + 1
    if is_anchored:
        weight, sd = ANCHORING_PIXELS, np.sqrt(np.diag(within) / ANCHORING_PIXELS)
    elif guess and guess.scales is not None:
        weight, sd = SUBTYPE_PIXELS, np.sqrt(np.einsum("kii->ki", guess.scales) / SUBTYPE_PIXELS)
        within = within if covariance == "shared" else guess.scales
    means = declare("feature_means", pm.Normal.dist(centre, sd), priors, "real", dims)
    if guess:
        remember(start={means.name: centre})
    observed = {"observed": rows, "dims": ("pixel", "feature")}
    if covariance == "diagonal":
        shape, scale = weight / 2, np.einsum("...ii->...i", within) * weight / 2
        prior = pm.InverseGamma.dist(shape, scale)
        variances = declare("feature_variances", prior, priors, "positive", dims)
        if not heavy_tails:
            return pm.Normal("features", means[index], pt.sqrt(variances)[index], **observed)
        matrices = variances[:, :, None] * np.eye(size)
    elif covariance in ("shared", "full"):
        add_dims(other_feature=size)
        prior = InverseWishart.dist(weight, within * weight)
        own = (*dims, "other_feature")[covariance == "shared" :]
        matrices = declare("feature_covariance", prior, priors, "covariance", own)
    else:
        raise InputError(f"covariance must be 'diagonal', 'shared' or 'full', got {covariance!r}.")
    if covariance == "full" and guess and guess.scales is not None:
        pm.Deterministic("feature_variances", (matrices * np.eye(size)).sum(-1), dims=dims)
    cov = matrices if covariance == "shared" else matrices[index]
    if heavy_tails:
        return pm.MvStudentT("features", nu=TAIL_DEGREES, mu=means[index], scale=cov, **observed)
    return pm.MvNormal("features", means[index], cov, **observed)


def gaussian_features(
    clusters: TensorVariable,
    features: Any,
    *,
    covariance: Covariance = "diagonal",
    heavy_tails: bool = False,
    priors: Priors = None,
) -> TensorVariable:
    """Features (H, W, D) used as they are, with one Gaussian for each cluster.

    Declares ``feature_means``, and ``feature_variances`` or, for a `covariance` that is "shared"
    or "full", ``feature_covariance``. Their priors are scaled to the data. `heavy_tails` makes
    each cluster a Student's t with 4 degrees of freedom.
    """
    rows = pixel_rows(clusters, features)
    return observe_features(clusters, rows, covariance, heavy_tails, priors)


def probabilistic_pca(
    clusters: TensorVariable, image: Any, n_components: int, *, priors: Priors = None
) -> TensorVariable:
    """The centred image (H, W, d) as ``scores @ loadings`` plus noise, with clustered scores.

    Declares ``loadings``, ``cluster_means``, ``cluster_variances`` and ``noise_variance``.
    Returns ``scores`` (pixel, component). Only the span of the loadings is identified.
    """
    rows = pixel_rows(clusters, image)
    rows = rows - rows.mean(0)
    _check_components(n_components, rows)
    add_dims(component=n_components, band=rows.shape[1])
    index, dims, sd = cluster_of_pixel(clusters), ("cluster", "component"), _spread(rows)
    loadings = declare("loadings", pm.Normal.dist(0, sd), priors, "real", ("component", "band"))
    means = declare("cluster_means", pm.Normal.dist(0, 1), priors, "real", dims)
    variances = declare("cluster_variances", pm.InverseGamma.dist(2, 0.1), priors, "positive", dims)
    sds = pt.sqrt(variances)[index]
    scores = pm.Normal("scores", means[index], sds, dims=("pixel", "component"))
    noise_sd = pt.sqrt(declare_noise_variance(np.square(sd).mean(), priors))
    pm.Normal("image", scores @ loadings, noise_sd, observed=rows, dims=("pixel", "band"))
    return scores


def poisson_factors(
    clusters: TensorVariable,
    counts: Any,
    n_components: int,
    *,
    shape: float = 5.0,
    priors: Priors = None,
) -> TensorVariable:
    """Counts (H, W, d) as ``Poisson(intensities @ profiles)``, with both factors non-negative.

    A pixel's intensities are Gamma(`shape`, ``cluster_rates`` of its cluster), so a larger
    `shape` makes tighter clusters. Returns ``intensities`` (pixel, component).
    """
    rows = pixel_rows(clusters, counts)
    if ((rows < 0) | (rows != np.floor(rows))).any() or not rows.any():
        raise InputError("Counts must be whole numbers that are not negative, and not all zero.")
    _check_components(n_components, rows)
    add_dims(component=n_components, band=rows.shape[1])
    index, rate = cluster_of_pixel(clusters), n_components / rows.mean()
    profiles = declare(
        "profiles", pm.Gamma.dist(1, rate), priors, "positive", ("component", "band")
    )
    prior = pm.LogNormal.dist(np.log(shape), 2)
    rates = declare("cluster_rates", prior, priors, "positive", ("cluster", "component"))
    intensities = pm.Gamma("intensities", shape, rates[index], dims=("pixel", "component"))
    pm.Poisson("counts", intensities @ profiles, observed=rows.astype(int), dims=("pixel", "band"))
    return intensities


def _check_components(n_components: int, rows: np.ndarray) -> None:
    if not 1 <= n_components <= rows.shape[1]:
        bands = rows.shape[1]
        raise InputError(f"n_components must be from 1 to the {bands} bands, got {n_components}.")
