"""Where a new label would teach the process most."""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from pymc_hb.classify.posterior import ClassPosterior
from pymc_hb.classify.regression import CONSTANT
from pymc_hb.classify.views import Kernel, Layers, weighted

MOST_ASKED = 100
LABEL_NOISE = 0.2
# Doubt counts by a power below 1, since a model of few labels is often sure and wrong.
DOUBT_POWER = 0.75
# The pixel most in doubt is often a mixed one, whose label says little of its neighbours.
OWN_DOUBT_POWER = -0.15
# The labels' shares become the classes' prior, so a common class must get its part of the
# questions. Its pixels count by this power of its size, with so many more for a rare one.
SIZE_POWER, SPARE_PIXELS = 0.3, 20


def _among(kernel: Kernel, layers: Layers) -> Kernel:
    """The same views, with these pixels as their landmarks."""
    views = {
        name: replace(view, landmarks=np.ascontiguousarray(view.coordinates(layers).T))
        for name, view in kernel.views.items()
    }
    return replace(kernel, views=views, places=layers["place"].T)


def _doubt(odds: np.ndarray) -> np.ndarray:
    """How much each pixel (pixel,) is worth settling."""
    top, mapped = np.sort(softmax(odds, 1)), odds.argmax(1)
    closeness = np.maximum(1 - top[:, -1] + top[:, -2], 1e-6)
    size = np.bincount(mapped)[mapped] + SPARE_PIXELS
    return (closeness**DOUBT_POWER * size**SIZE_POWER).astype("f4")


def places_to_ask(posterior: ClassPosterior, layers: Layers) -> list[list[int]]:
    """Rows and columns of pixels of the scene's sample, whose `layers` those are; the best first.

    Each lowers the process's variance most, summed over the pixels by how much their class is in
    doubt. The variance does not depend on the answer, so each allows for those before it.
    """
    regression, kernel = posterior.regression, posterior.training.kernel
    shares, count = regression.view_shares, len(regression.precision)
    known = weighted(kernel(layers), shares)[:, :count] + np.float32(CONSTANT)
    covariance = weighted(_among(kernel, layers)(layers), shares) + np.float32(CONSTANT)
    covariance -= known @ regression.precision.astype("f4") @ known.T
    doubt = _doubt(posterior.sample_odds(layers))
    variance = np.diag(covariance) + LABEL_NOISE
    falls = np.square(covariance) @ doubt
    factors = np.zeros((min(MOST_ASKED, len(doubt)), len(doubt)), "f4")
    is_open, chosen = np.ones(len(doubt), bool), []
    for turn in range(len(factors)):
        worth = falls / variance * doubt**OWN_DOUBT_POWER
        chosen.append(best := int(np.where(is_open, worth, -np.inf).argmax()))
        factor = (covariance[best] - factors[:, best] @ factors) / np.sqrt(variance[best])
        pull = doubt * factor
        left = covariance @ pull - factors @ pull @ factors
        falls -= factor * (2 * left - factor * (factor @ pull))
        factors[turn], variance, is_open[best] = factor, variance - factor**2, False
    return layers["place"][chosen].astype(int).tolist()
