"""The models that are sampled on all pixels at once: the paper's, and those near it.

Those come from retired settings, such as ``classifiers=False`` and ``tempering``, from
``exact=True``, and from the default's settings under the paper's preset.
"""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable
from scipy.cluster.vq import vq
from scipy.optimize import nnls

from custom_steps import NoisyLabels
from pymc_hb.inference.context import as_data, remember
from pymc_hb.models.clusters import Clustering
from pymc_hb.models.fields import add_dims, class_field, granularity, unobserved_class_field
from pymc_hb.models.mixing import AmountGuess, observe_projection, typical_amount
from pymc_hb.models.priors import declare
from pymc_hb.scene.features import on_grid
from pymc_hb.scene.labels import TrainingLabels, checked_proportions, unless_right
from pymc_hb.scene.projection import Projected, span_of
from pymc_hb.scene.scene import Scene
from pymc_hb.settings import Settings
from pymc_hb.spec import Spec


def given_classes(spec: Spec, scene: Scene, probabilities: np.ndarray) -> TensorVariable:
    """A field of classes with the class model's `probabilities` (P, J), for the levels below."""
    assert scene.labels
    tempering = spec.settings.tempering
    potts: dict[str, Any] = {"tempering": tempering} if tempering else {"cut": ["clusters"]}
    unary = on_grid(np.log(probabilities + 1e-12), scene.valid)
    return unobserved_class_field(scene.labels, unary, mask=~scene.valid, renumber=False, **potts)


def _labelled_classes(spec: Spec, labels: TrainingLabels, valid: np.ndarray) -> TensorVariable:
    settings = spec.settings
    potts: dict[str, Any] = {"beta": granularity("beta_classes", spec), "mask": ~valid}
    potts |= {"neighbours": settings.neighbours, "tempering": settings.tempering, "renumber": False}
    is_weighted = settings.teachers != "all" or settings.patch_discount or settings.screen_patches
    if spec.preset.confidence and labels.confidence is not None and not is_weighted:
        given = {"confidence": labels.confidence, "proportions": settings.class_proportions}
        return class_field(labels, **given, **potts)
    # In the unary term, how the labels err would enter the field's normaliser.
    unary = np.log(checked_proportions(settings.class_proportions, labels))
    observe_labels(classes := unobserved_class_field(labels, unary, **potts), labels, spec)
    remember(labels=labels)
    return classes


def declare_coupled(
    spec: Spec,
    scene: Scene,
    endmembers: xr.DataArray,
    start: Clustering,
    probabilities: np.ndarray | None,
) -> None:
    """In the current model. The class model's `probabilities` (P, J) stand in for the labels."""
    settings, classes, guess = spec.settings, None, None
    if probabilities is not None:
        classes = given_classes(spec, scene, probabilities)
    elif scene.labels:
        classes = _labelled_classes(spec, scene.labels, scene.valid)
    clusters = start.declare(spec, classes, scene.valid, not settings.tempering)
    # Only abundances that follow the clusters, and do not inform them, are held near a guess.
    follows = settings.brightness and not settings.abundance_evidence
    if follows and start.guess and start.rows is not None:
        guess = guess_amounts(scene.pixels, endmembers.values, start.rows, start.guess.means)
    brightness = bool(settings.brightness)
    observe_projection(clusters, scene.pixels, endmembers, brightness, spec.priors, guess)


GUESSED_PIXELS, GUESS_WEIGHT = 2000, 30
"""The pixels that amounts are guessed from, and the weight of that against a typical cluster's."""


def guess_amounts(
    pixels: Projected, endmembers: np.ndarray, rows: np.ndarray, centres: np.ndarray
) -> AmountGuess:
    """By non-negative least squares, for clusters at `centres` (K, D) of features `rows` (P, D).

    Left free, a cluster's mean, its variance and its pixels' amounts hold each other back for
    thousands of sweeps, and the noise with them.
    """
    coordinates, some = span_of(endmembers)[1], slice(None, None, len(rows) // GUESSED_PIXELS + 1)
    amounts = np.array([nnls(coordinates.T, row, maxiter=999)[0] for row in pixels.inside[some]])
    # Every cluster has a share in all pixels, so that an empty one has a guess too.
    shares = np.eye(len(centres))[vq(rows[some], centres)[0]].T + 3 / len(amounts)
    shares /= shares.sum(1, keepdims=True)
    means, scale = shares @ amounts, typical_amount(pixels, coordinates)
    # A cluster that is narrower than least squares is uncertain would slow its pixels down.
    noise = pixels.outside.mean() / max(np.isfinite(endmembers[0]).sum() - len(coordinates), 1)
    doubt = np.minimum(noise * np.square(np.linalg.inv(coordinates)).sum(0), (0.3 * scale) ** 2)
    variances = shares @ amounts**2 - means**2 + doubt + (0.1 * scale) ** 2
    return AmountGuess(means, variances, GUESS_WEIGHT * len(rows) / len(centres))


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
    if labels.confidence is None:
        confidence = declare("confidence", pm.Beta.dist(4, 1), spec.priors, "probability")
    else:
        confidence = _given_confidence(labels)
    given = as_data("labels", labels.index[labels.labelled].astype(int), "label")
    options = {"weights": label_weights(labels, spec.settings), "teachers": spec.settings.teachers}
    truth, count = classes[labels.labelled], labels.n_classes
    NoisyLabels("labels", truth, confidence, count, observed=given, dims="label", **options)


def label_logits(
    labels: TrainingLabels, settings: Settings, learnt: np.ndarray | None
) -> np.ndarray:
    """(n, J): each label's term in its pixel's update, under one draw of a `learnt` confidence."""
    right = np.ravel(_given_confidence(labels) if learnt is None else learnt)
    chances = unless_right(right, labels.index[labels.labelled], labels.n_classes)
    return label_weights(labels, settings)[:, None] * np.log(chances + 1e-30)
