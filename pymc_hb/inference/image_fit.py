"""How well each draw predicts single pixels of the image, whose abundances are summed out."""

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import gammaln, logsumexp

from custom_steps.toolkit import (
    GaussianClusters,
    LinearMixing,
    Structure,
    StudentErrors,
    parameters_of,
    split_product,
)
from pymc_hb.errors import InputError
from pymc_hb.inference.context import context_of
from pymc_hb.inference.run import Run

MOST_PIXELS, MOST_DRAWS, ROBUST_STEPS = 500, 100, 6


def cluster_densities(
    image: np.ndarray,
    means: np.ndarray,
    covariances: np.ndarray,
    loadings: np.ndarray,
    sd: np.ndarray,
    degrees: float = np.inf,
) -> np.ndarray:
    """(K, n): the log-density of spectra (n, d) in each cluster of abundances.

    It is exact for normal noise, and Laplace's approximation for Student's t.
    """
    image, loadings, precisions = image / sd, loadings / sd, np.linalg.inv(covariances)
    pull, is_normal = (precisions @ means[..., None]), np.isinf(degrees)
    curvature = precisions + loadings @ loadings.T
    modes = np.linalg.solve(curvature, pull + loadings @ image.T).mT
    if is_normal:
        terms = -(np.square(image - modes @ loadings) + np.log(2 * np.pi)) / 2
    else:
        curvature = precisions + (degrees + 1) / (degrees + 3) * loadings @ loadings.T
        for _ in range(ROBUST_STEPS):
            errors = image - modes @ loadings
            slopes = loadings @ ((degrees + 1) * errors / (degrees + errors**2)).mT
            modes += np.linalg.solve(curvature, slopes + pull - precisions @ modes.mT).mT
        terms = -(degrees + 1) / 2 * np.log1p(np.square(image - modes @ loadings) / degrees)
        terms += gammaln((degrees + 1) / 2) - gammaln(degrees / 2) - np.log(np.pi * degrees) / 2
    gaps = modes - means[:, None]
    volumes = np.linalg.slogdet(covariances @ curvature)[1][:, None]
    return (terms - np.log(sd)).sum(-1) - (np.vecdot(gaps @ precisions, gaps) + volumes) / 2


def image_groups(model: pm.Model, run: Run) -> dict[str, xr.Dataset]:
    """ArviZ's groups, on evenly spaced draws and on pixels that depend on the image alone."""
    structure, context = Structure(model), context_of(model)
    view, state, factors = structure.view, structure.initial_state(), structure.factors
    noise = next((f for f in factors.values() if isinstance(f, LinearMixing | StudentErrors)), None)
    product = noise and split_product(view, parameters_of(noise.variable)[-2])
    clusters = factors[product[0]] if product else None
    if not (noise and product and isinstance(clusters, GaussianClusters)) or (
        clusters.is_positive or np.isfinite(clusters.nu)
    ):
        raise InputError(
            "The image has a pointwise log-likelihood where it is a linear mixture of abundances"
            " that are normal within each cluster, as with preset='paper'."
        )
    count, step = len(noise.image), -(-run.posterior.sizes["draw"] // MOST_DRAWS)
    some = np.sort(np.random.default_rng(0).permutation(count)[:MOST_PIXELS])
    draws, image = run.posterior.isel(draw=slice(None, None, step)), noise.image[some]
    outside, left = np.zeros(len(some)), 0
    if context.outside is not None and context.endmembers is not None:
        outside, left = context.outside[some], int(context.endmembers[0].count()) - image.shape[1]
    values = {name: draws[name].values for name in view.free if name in draws}
    found = np.empty((draws.sizes["chain"], draws.sizes["draw"], len(some)))
    for chain, draw in np.ndindex(found.shape[:2]):
        for name, value in values.items():
            state.set(name, value[chain, draw])
        sd = np.resize(noise.spread(state), image.shape[1])
        degrees = noise.degrees[0](state).item() if isinstance(noise, StudentErrors) else np.inf
        moments = clusters.means(state), clusters.covariances(state)
        densities = cluster_densities(image, *moments, product[1](state)[0], sd, degrees)
        shares = run.agreement["cluster_shares"].values[chain, :, None]
        found[chain, draw] = logsumexp(densities, 0, b=shares)
        found[chain, draw] -= (outside / sd[0] ** 2 + left * np.log(2 * np.pi * sd[0] ** 2)) / 2
    coords = {"chain": draws["chain"], "draw": draws["draw"], "pixel": some}
    lengths = np.sqrt(np.vecdot(image, image) + outside)
    return {
        "posterior": draws,
        "log_likelihood": xr.Dataset({"image": (tuple(coords), found)}, coords),
        "observed_data": xr.Dataset({"image": ("pixel", lengths)}, {"pixel": some}),
    }
