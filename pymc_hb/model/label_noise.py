"""How each source of labels errs, as a likelihood for the field of classes."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from custom_steps import ConfusedLabels, NoisyLabels
from pymc_hb.defaults import DEFAULTS
from pymc_hb.labels import noise
from pymc_hb.labels.old_map import MOST_CELLS, OldMap
from pymc_hb.labels.training import TrainingLabels
from pymc_hb.model.fields import add_dims
from pymc_hb.model.priors import Priors, declare
from pymc_hb.spec import Spec


def _patch_shifts(labels: TrainingLabels, priors: Priors) -> TensorVariable | int:
    """Declares ``patch_error_rate`` and ``patch_shifts``. Returns the shift (n,) of each label.

    A right patch has the shift 0. A wrong one has the label of the class that many places after
    its own.
    """
    patches, count = noise.movable_patches(labels), labels.n_classes
    if patches.max() < 0:
        return 0
    add_dims(patch=patches.max() + 1)
    usual = noise.patch_error_prior(labels)
    rate = declare("patch_error_rate", lambda: pm.Beta.dist(*usual), priors, "probability")
    chances = pt.switch(np.arange(count) == 0, 1 - rate, rate / (count - 1))
    return pm.Categorical("patch_shifts", chances, dims="patch")[patches.clip(0)] * (patches >= 0)


def observe_labels(classes: TensorVariable, labels: TrainingLabels, spec: Spec) -> None:
    """Declares ``labels``, and unless the user gave it, their ``confidence``."""
    settings, learnt = spec.settings, None
    weights = noise.label_weights(labels, settings.patch_discount)
    errors: dict[str, Any] = {"weights": weights, "teachers": settings.teachers}
    if settings.classifiers:
        errors["powers"] = noise.calibration_powers(labels)
        errors["shift"] = _patch_shifts(labels, spec.priors) if settings.screen_patches else 0
    elif settings.screen_patches:
        weights *= labels.believed[labels.labelled]
    add_dims(label=int(labels.labelled.sum()))
    if labels.confidence is None:
        usual = DEFAULTS.confidence_prior
        learnt = declare("confidence", lambda: pm.Beta.dist(*usual), spec.priors, "probability")
    NoisyLabels(
        "labels",
        classes[labels.labelled],
        noise.label_confidence(labels, learnt, bool(settings.classifiers)),
        labels.n_classes,
        observed=labels.index[labels.labelled].astype(int),
        dims="label",
        **errors,
    )


def observe_old_map(
    classes: TensorVariable, old_map: OldMap, labelled: np.ndarray, spec: Spec
) -> None:
    """Declares ``old_map_confusion`` and ``old_map``: a cell's code, given one of its pixels."""
    pixels = old_map.cell_pixels(labelled, MOST_CELLS)
    add_dims(old_code=old_map.codes, cell=len(pixels))
    confusion = declare(
        "old_map_confusion",
        lambda: pm.Dirichlet.dist(old_map.concentration),
        spec.priors,
        "simplex",
        ("class_id", "old_code"),
    )
    codes = old_map.index.ravel()[pixels].astype(int)
    ConfusedLabels("old_map", classes.ravel()[pixels], confusion, observed=codes, dims="cell")
