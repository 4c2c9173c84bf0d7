"""Read the sources of labels: training labels, an old map, or both."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.arguments import opened_labels
from pymc_hb.io.cube import SENTINELS, Cube, as_image
from pymc_hb.io.old_maps import opened_old_map, read_legend
from pymc_hb.scene.labels import TrainingLabels, as_grid
from pymc_hb.scene.old_map import OldMap, apply_legend, cell_side


@dataclass(frozen=True)
class GivenOldMap:
    """An old map on the image's grid, before its legend is applied."""

    codes: TrainingLabels
    legend: Any
    cell: float

    @classmethod
    def read(
        cls, source: Any, legend: Any, image: xr.DataArray, valid: np.ndarray
    ) -> "GivenOldMap":
        legend = read_legend(legend) if isinstance(legend, str | os.PathLike) else legend
        zero = legend.get(0, legend.get("0")) if hasattr(legend, "get") else None
        found, cell = opened_old_map(source, image, zero is not None and zero != [])
        values = as_grid(found, valid.shape, "old map")
        # An old map covers clouds and gaps too, which is no cause for a warning.
        values = np.where(valid, values, np.float32("nan"))
        listed = {str(code) for code in legend} if hasattr(legend, "get") else set()
        for fill in SENTINELS:
            if str(fill) not in listed and (filled := values == fill).any():
                warn_input(f"The old map's value {fill} is taken to mean no code.")
                values[filled] = np.nan
        found = found.copy(data=values) if getattr(found, "dims", ()) == ("y", "x") else values
        if not (np.isfinite(values) & ((values != 0) | (zero is not None))).any():
            raise InputError("The old map has no code on any pixel of the image that has data.")
        return cls(TrainingLabels.read(found, valid, 1), legend, cell)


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
