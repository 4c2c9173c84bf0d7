"""How labels err in a model whose clusters give the classes."""

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from custom_steps import NoisyLabels
from pymc_hb.inference.context import as_data
from pymc_hb.models.fields import add_dims
from pymc_hb.models.priors import declare
from pymc_hb.scene.labels import TrainingLabels
from pymc_hb.settings import Settings
from pymc_hb.spec import Spec


def label_weights(labels: TrainingLabels, settings: Settings) -> np.ndarray:
    """The power of each label's likelihood for its own pixel. A screened label has none."""
    patches = labels.patches[labels.labelled]
    weights = np.bincount(patches)[patches] ** -float(settings.patch_discount or 0)
    return weights * labels.believed[labels.labelled] if settings.screen_patches else weights


def _given_confidence(labels: TrainingLabels) -> np.ndarray:
    given = np.asarray(labels.confidence, float)
    return given[labels.labelled] if given.ndim else given


def observe_labels(classes: TensorVariable, labels: TrainingLabels, spec: Spec) -> None:
    """Declares ``labels``, and unless the user gave it, their ``confidence``."""
    add_dims(label=int(labels.labelled.sum()))
    NoisyLabels(
        "labels",
        classes[labels.labelled],
        declare("confidence", lambda: pm.Beta.dist(4, 1), spec.priors, "probability")
        if labels.confidence is None
        else _given_confidence(labels),
        labels.n_classes,
        observed=as_data("labels", labels.index[labels.labelled].astype(int), "label"),
        dims="label",
        weights=label_weights(labels, spec.settings),
        teachers=spec.settings.teachers,
    )


def label_logits(
    labels: TrainingLabels, settings: Settings, learnt: np.ndarray | None
) -> np.ndarray:
    """(n, J): each label's term in its pixel's update, under one draw of a `learnt` confidence."""
    right = np.reshape(_given_confidence(labels) if learnt is None else learnt, (-1, 1))
    is_given = labels.index[labels.labelled, None] == np.arange(labels.n_classes)
    chances = np.where(is_given, right, (1 - right) / (labels.n_classes - 1))
    return label_weights(labels, settings)[:, None] * np.log(chances + 1e-30)
