"""Stage 1 for other data: features as they are, probabilistic PCA, and counts."""

from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from custom_steps import InverseWishart
from pymc_hb.errors import InputError
from pymc_hb.model.fields import add_dims
from pymc_hb.model.mixing import cluster_of_pixel, declare_noise_variance, pixel_rows
from pymc_hb.model.priors import Priors, declare

Covariance = Literal["diagonal", "shared", "full"]


def _spread(rows: np.ndarray) -> np.ndarray:
    """Each column's standard deviation, or a stand-in for a constant column."""
    sd = rows.std(0)
    return np.where(sd > 0, sd, sd.max() or 1)


def observe_features(
    clusters: TensorVariable,
    rows: np.ndarray,
    covariance: Covariance,
    priors: Priors,
    within: np.ndarray | None = None,
    weight: float = 2.0,
) -> TensorVariable:
    """Gaussian clusters of `rows` (P, D).

    The prior expects the covariance `within` (D, D) in a cluster, as firmly as if it had been
    seen in `weight` pixels.
    """
    size, sd = rows.shape[1], _spread(rows)
    add_dims(feature=size)
    index, dims = cluster_of_pixel(clusters), ("cluster", "feature")
    within = np.diag(sd**2 / 10) if within is None else within
    means = declare("feature_means", lambda: pm.Normal.dist(rows.mean(0), sd), priors, "real", dims)
    if covariance == "diagonal":
        shape, scale = 1 + weight / 2, np.diag(within) * weight / 2
        variances = declare(
            "feature_variances",
            lambda: pm.InverseGamma.dist(shape, scale),
            priors,
            "positive",
            dims,
        )
        sds = pt.sqrt(variances)[index]
        return pm.Normal("features", means[index], sds, observed=rows, dims=("pixel", "feature"))
    if covariance not in ("shared", "full"):
        raise InputError(f"covariance must be 'diagonal', 'shared' or 'full', got {covariance!r}.")
    add_dims(other_feature=size)
    matrices = declare(
        "feature_covariance",
        lambda: InverseWishart.dist(size + 1 + weight, within * weight),
        priors,
        "covariance",
        (*dims, "other_feature")[covariance == "shared" :],
    )
    cov = matrices if covariance == "shared" else matrices[index]
    return pm.MvNormal("features", means[index], cov, observed=rows, dims=("pixel", "feature"))


def gaussian_features(
    clusters: TensorVariable,
    features: Any,
    *,
    covariance: Covariance = "diagonal",
    priors: Priors = None,
) -> TensorVariable:
    """Features (H, W, D) used as they are, with one Gaussian for each cluster.

    Declares ``feature_means``, and ``feature_variances`` or, for a `covariance` that is "shared"
    or "full", ``feature_covariance``. Their priors are scaled to the data.
    """
    return observe_features(clusters, pixel_rows(clusters, features), covariance, priors)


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
    loadings = declare(
        "loadings", lambda: pm.Normal.dist(0, sd), priors, "real", ("component", "band")
    )
    means = declare("cluster_means", lambda: pm.Normal.dist(0, 1), priors, "real", dims)
    variances = declare(
        "cluster_variances", lambda: pm.InverseGamma.dist(2, 0.1), priors, "positive", dims
    )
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
        "profiles", lambda: pm.Gamma.dist(1, rate), priors, "positive", ("component", "band")
    )
    rates = declare(
        "cluster_rates",
        lambda: pm.LogNormal.dist(np.log(shape), 2),
        priors,
        "positive",
        ("cluster", "component"),
    )
    intensities = pm.Gamma("intensities", shape, rates[index], dims=("pixel", "component"))
    pm.Poisson("counts", intensities @ profiles, observed=rows.astype(int), dims=("pixel", "band"))
    return intensities


def _check_components(n_components: int, rows: np.ndarray) -> None:
    if not 1 <= n_components <= rows.shape[1]:
        raise InputError(
            f"n_components must be from 1 to the {rows.shape[1]} bands, got {n_components}."
        )
