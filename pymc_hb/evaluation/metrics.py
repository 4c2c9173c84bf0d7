"""The paper's two scores."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_hb.errors import InputError


def has_label(labels: Any) -> np.ndarray:
    """Where a map holds a class: not NaN, not masked, and not 0 unless `open_labels` says so."""
    values = np.asarray(labels)
    zero_is_class = bool(getattr(labels, "coords", {}).get("zero_is_class", False))
    return ~np.isnan(values) & ((values != 0) | zero_is_class) & ~np.ma.getmask(labels)


def kappa(truth: ArrayLike, classes: ArrayLike) -> float:
    """Cohen's kappa of the map `classes` (H, W), over the pixels where `truth` has a label.

    A pixel that has a label and was given no class counts as an error.
    """
    from sklearn.metrics import cohen_kappa_score

    _check_same_shape(classes, truth)
    scored = has_label(truth)
    if not scored.any():
        raise InputError("The truth holds no label to score against.")
    expected, given = np.asarray(truth)[scored], np.asarray(classes, float)[scored]
    given = np.where(np.isnan(given), expected.max() + 1.0, given)
    return float(cohen_kappa_score(expected.astype(np.int64), given.astype(np.int64)))


def rgmse(estimate: ArrayLike, truth: ArrayLike) -> float:
    """The root global mean square error of abundances (H, W, R), where both have values."""
    _check_same_shape(estimate, truth)
    return float(np.sqrt(np.nanmean(np.square(np.asarray(estimate, float) - np.asarray(truth)))))


def _check_same_shape(estimate: ArrayLike, truth: ArrayLike) -> None:
    if np.shape(estimate) != np.shape(truth):
        raise InputError(
            f"The estimate has the shape {np.shape(estimate)}, and the truth {np.shape(truth)}."
        )
