"""The declaration of the amounts by cluster, and of the errors with which the image shows them."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from custom_steps.toolkit import Measured, SparseAmounts, StudentSquares
from pymc_hb.inference.context import remember
from pymc_hb.models.fields import add_dims
from pymc_hb.models.mixing import cluster_of_pixel, declare_shares
from pymc_hb.models.priors import Priors, declare
from pymc_hb.scene.measures import TAILS, ErrorShapes, ErrorSizes, Measures

MIXTURE_PRIORS = ("cluster_means", "cluster_variances", *ErrorSizes._fields)
ABSENT_SHARE, ABSENT_SD = 0.25, 0.005
"""The prior probability that a material is absent from a pixel, and the size of its trace."""
NARROWEST_CLUSTER = 0.2
"""The least sd of a present material's share. A cluster's pixels share their errors."""
MISFIT_PIXELS = 1000
MISFITS = np.array(["smooth", "rough", "brightness"])


def _error_sizes(shapes: ErrorShapes, pixels: Measures, priors: Priors) -> ErrorSizes:
    """They learn from what the mixture leaves unexplained, which no cluster can change."""
    noise = np.log(shapes.noise_guess)
    sizes = ErrorSizes(
        declare("noise_variance", pm.LogNormal.dist(noise, 1.5), priors, "positive"),
        declare("spectral_variation", pm.LogNormal.dist(-3.5, 1.5), priors, "positive"),
        declare("brightness_variation", pm.LogNormal.dist(-3, 1.5), priors, "positive"),
        declare("own_brightness_share", pm.Beta.dist(2, 2), priors, "probability"),
    )
    count = len(pixels.scale)
    some = pixels.take(np.random.default_rng(0).permutation(count)[:MISFIT_PIXELS])
    kinds, dims = np.flatnonzero(shapes.counts), ("misfit", "misfit_pixel")
    add_dims(misfit=MISFITS[kinds], misfit_pixel=len(some.scale))
    variances = shapes.variances(some, sizes)[0]
    parameters = shapes.counts[kinds, None], TAILS, pt.stack([variances[kind] for kind in kinds])
    StudentSquares("image_misfits", *parameters, observed=some.misfits.T[kinds], dims=dims)
    return sizes


def observe_mixture(
    clusters: TensorVariable,
    shapes: ErrorShapes,
    pixels: Measures,
    names: np.ndarray,
    is_lit: np.ndarray,
    priors: Priors,
) -> None:
    """For the field's unmasked `pixels`. Of the endmembers' `names`, one may not be lit: shade."""
    lit = "endmember" if is_lit.all() else "lit_endmember"
    add_dims(**{"endmember": names, lit: names[is_lit], "axis": int(is_lit.sum())})
    index, dims = cluster_of_pixel(clusters), ("cluster", lit)
    means = declare("cluster_means", pm.HalfNormal.dist(0.5), priors, "real", dims)
    prior = pm.Pareto.dist(1, NARROWEST_CLUSTER**2)
    sd = pt.sqrt(declare("cluster_variances", prior, priors, "positive", dims))
    sparsity = pixels.scale[:, None], ABSENT_SHARE, ABSENT_SD
    amounts = SparseAmounts("amounts", means[index], sd[index], *sparsity, dims=("pixel", lit))
    remember(start={amounts.name: np.maximum(pixels.rough, 1e-3 * pixels.scale[:, None])})
    brightness = declare_shares(amounts, is_lit)

    sizes = _error_sizes(shapes, pixels, priors)
    _, factor, spread = shapes.variances(pixels, sizes)
    weights = shapes.weights(pixels, sizes, factor, pt)
    observed = {"observed": pixels.estimates, "dims": ("pixel", "axis")}
    Measured("image", amounts, weights, shapes.shapes, **observed)
    usual = np.full(len(pixels.scale), shapes.brightness)
    pm.Normal("usual_brightness", brightness, pt.sqrt(spread), observed=usual, dims="pixel")
