"""Classifiers' scores as the unary term of the classes, and patches of labels that err as one."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_hb.evidence.sources import Source
from pymc_hb.model.fields import add_dims
from pymc_hb.model.priors import Priors, declare


def weighted_evidence(
    scores: np.ndarray, sources: Mapping[str, Source], priors: Priors
) -> TensorVariable:
    """Declares ``evidence_weights``. Returns the sum (H, W, J) of `scores` (S, H, W, J) by them."""
    add_dims(source=list(sources))
    usual, firmness = np.array([(source.usual, source.firmness) for source in sources.values()]).T
    weights = declare(
        "evidence_weights",
        lambda: pm.Gamma.dist(firmness, firmness / usual),
        priors,
        "positive",
        ("source",),
    )
    # In float64 the product would copy the scores at every sweep.
    total = pt.dot(weights.astype("float32"), pt.constant(scores.reshape(len(scores), -1)))
    return total.reshape(scores.shape[1:])


def patch_shifts(
    patches: np.ndarray, n_classes: int, usual: tuple[float, float], priors: Priors
) -> TensorVariable | int:
    """Declares ``patch_error_rate`` and ``patch_shifts``. Returns the shift (n,) of each label.

    A right patch has the shift 0. A wrong one has the label of the class that many places after
    its own. `patches` (n,) holds each label's patch, or -1 for one that errs only alone.
    `usual` holds the parameters of the rate's beta prior.
    """
    if patches.max(initial=-1) < 0:
        return 0
    add_dims(patch=patches.max() + 1)
    rate = declare("patch_error_rate", lambda: pm.Beta.dist(*usual), priors, "probability")
    chances = pt.switch(np.arange(n_classes) == 0, 1 - rate, rate / (n_classes - 1))
    shifts = pm.Categorical("patch_shifts", chances, dims="patch")
    return shifts[patches.clip(0)] * (patches >= 0)
