"""Read the sources of labels: training labels, an old map, or both."""

import re
from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.arguments import opened_labels
from pymc_hb.io.classes import ClassTable
from pymc_hb.io.cube import Cube, as_image, names_of_bands
from pymc_hb.io.files import listing
from pymc_hb.scene.labels import TrainingLabels
from pymc_hb.scene.old_codes import GivenOldMap
from pymc_hb.scene.old_map import OldMap, apply_legend, cell_side


def read_sources(
    labels: Any, old: GivenOldMap | None, image: xr.DataArray, valid: np.ndarray, is_default: bool
) -> tuple[TrainingLabels | None, OldMap | None]:
    """The labels, with the classes of both sources, and the old map."""
    if labels is not None:
        labels = TrainingLabels.read(opened_labels(labels, image), valid, 1 if old else 2)
    if old:
        old_map, labels = apply_legend(old.codes, old.legend, labels, old.cell)
        return labels, old_map
    covers_most = is_default and labels and labels.labelled.sum() > valid.sum() / 2
    if covers_most and (cell := cell_side(labels.index)) >= 2:
        warn_input(
            f"The labels cover most of the scene in cells of about {cell:.0f} pixels, as an old"
            " land-cover map does. If they are one, give it as old_map= (--old-map): as labels,"
            " its cells are copied into the result, and a class may be lost."
        )
    return labels, None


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


def own_map_cube(evidence: Any, like: Cube, class_ids: np.ndarray, names: dict[int, str]) -> Cube:
    """Probabilities (y, x, class), in the order of the ids unless they are named."""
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
    table = ClassTable({j: names.get(j, str(j)) for j in class_ids.tolist()})
    bands = names_of_bands(image)
    words = [x for x in bands.tolist() if isinstance(x, str)]
    named = list(map(table.id_of, words))
    if None in named:
        prefix = re.compile(r"(?i)^(p|prob|probability|class)[ _:-]+")
        named = [table.id_of(prefix.sub("", x)) for x in words]
    if set(named) == set(table.names):
        return Cube(image, np.array([named.index(j) for j in table.names]))
    is_numbered = all(str(x)[-1:].isdigit() for x in bands)
    if not is_numbered and any(
        j not in (None, k) for j, k in zip(named, table.names, strict=False)
    ):
        raise InputError(
            f"The evidence names its bands {listing(bands)}, and the classes are {table}. Name each"
            " band after its class."
        )
    return Cube(image, np.arange(len(class_ids)))
