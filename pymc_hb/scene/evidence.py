"""Check the user's own evidence: a classifier, or a map of class probabilities."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.errors import InputError
from pymc_hb.spectra.cube import Cube, as_image


def classifier_in(evidence: Any) -> Any:
    """The evidence if it is a classifier, and None if it is a map or there is none."""
    if isinstance(evidence, type):
        raise InputError(f"evidence must be an instance, such as {evidence.__name__}().")
    if not hasattr(evidence, "fit"):
        return None
    import sklearn.base

    if not (hasattr(evidence, "__sklearn_tags__") and sklearn.base.is_classifier(evidence)):
        raise InputError(
            f"evidence must be a scikit-learn classifier, got {type(evidence).__name__}."
        )
    return evidence


def own_map_cube(evidence: Any, like: Cube, class_ids: np.ndarray) -> Cube:
    """Probabilities (y, x, class), in the order of the ids unless a `class_id` names them."""
    wanted = (*like.shape, len(class_ids))
    if np.ndim(evidence) != 3:
        raise InputError(
            f"evidence must be an unfitted scikit-learn classifier, or probabilities {wanted}, got"
            f" {type(evidence).__name__} of the shape {np.shape(evidence)}."
        )
    if isinstance(evidence, xr.DataArray) and "class_id" in evidence.indexes:
        if (missing := np.setdiff1d(class_ids, evidence["class_id"])).size:
            raise InputError(
                f"The evidence has no probabilities for the classes {missing.tolist()}."
            )
        evidence = evidence.sel(class_id=class_ids)
    image = as_image(evidence)
    if image.shape != wanted:
        raise InputError(
            f"The evidence has the shape {image.shape}. It needs {wanted}: the image's rows and"
            f" columns, and a probability for each of the classes {class_ids.tolist()}."
        )
    return Cube(image, np.arange(len(class_ids)))
