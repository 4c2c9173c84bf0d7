"""Stages 2 and 3: the field of classes, and the field of clusters that depends on it."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from custom_steps import Potts
from custom_steps.lattice import Lattice
from pymc_hb.errors import MAX_CLUSTERS, InputError
from pymc_hb.model.context import context_of
from pymc_hb.model.labels import TrainingLabels, checked_confidence
from pymc_hb.model.priors import Priors, declare


def add_dims(**dims: Any) -> None:
    """Give the model each dim that it lacks, from its values or its length."""
    model = pm.modelcontext(None)
    for name, values in dims.items():
        values = np.arange(values) if np.ndim(values) == 0 else values
        if name not in model.coords:
            model.add_coord(name, values)
        elif int(model.dim_lengths[name].eval(mode="FAST_COMPILE")) != len(values):
            raise InputError(f"The model's dim {name!r} must have the length {len(values)}.")


def lattice_of(field: TensorVariable) -> Lattice:
    lattice = getattr(getattr(getattr(field, "owner", None), "op", None), "lattice", None)
    if lattice is None:
        raise InputError(f"Expected a Potts variable, got {field!r}.")
    return lattice


def on_pixels(field: TensorVariable) -> TensorVariable:
    """A field's labels on its unmasked pixels, in row order: the dim "pixel"."""
    lattice = lattice_of(field)
    add_dims(pixel=lattice.size)
    return field.ravel() if lattice.active.all() else field[lattice.active]


def class_field(
    labels: Any,
    *,
    confidence: float | ArrayLike = 0.95,
    beta: Any = 0.8,
    proportions: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    **potts: Any,
) -> TensorVariable:
    """Stage 3. Declares ``classes``, the index of each pixel's true class.

    Parameters
    ----------
    labels : array (H, W)
        Class ids, 0 or NaN where there is no label; or what `open_labels` gives.
    confidence : float or array (H, W)
        The probability that a label is right.
    beta : float or variable
        The granularity.
    proportions : array (J,), optional
        Prior class probabilities of unlabelled pixels. By default those among the labels.
    mask : bool array (H, W), optional
        True for pixels to leave out.
    **potts
        Further arguments of `Potts`.
    """
    if not isinstance(labels, TrainingLabels):
        valid = np.ones(np.shape(labels), bool) if mask is None else ~np.asarray(mask, bool)
        labels = TrainingLabels.read(labels, valid)
    context_of().labels, index = labels, labels.index
    add_dims(y=index.shape[0], x=index.shape[1], class_id=labels.ids)
    unary = np.log(checked_proportions(proportions, labels)) + np.zeros((*index.shape, 1))
    right = np.broadcast_to(checked_confidence(confidence, labels.labelled), index.shape)
    unary[labels.labelled] = label_log_probabilities(labels, right[labels.labelled])
    return Potts("classes", unary, beta, mask=mask, dims=("y", "x"), **potts)


def label_log_probabilities(labels: TrainingLabels, confidence: np.ndarray) -> np.ndarray:
    """(labels, J): log confidence for the given class, with the rest shared among the others."""
    is_given = labels.index[labels.labelled, None] == np.arange(labels.n_classes)
    right = confidence[:, None]
    with np.errstate(divide="ignore"):
        return np.log(np.where(is_given, right, (1 - right) / (labels.n_classes - 1)))


def checked_proportions(proportions: ArrayLike | None, labels: TrainingLabels) -> np.ndarray:
    if proportions is None:
        return labels.proportions
    values = np.asarray(proportions, float)
    if values.shape != (labels.n_classes,) or not (np.isfinite(values) & (values > 0)).all():
        raise InputError(
            f"class_proportions needs one positive number for each of the {labels.n_classes}"
            f" classes {labels.ids.tolist()}, got {values.tolist()}."
        )
    return values / values.sum()


def check_cluster_count(n_clusters: Any) -> None:
    if not isinstance(n_clusters, int | np.integer) or not 1 <= n_clusters <= MAX_CLUSTERS:
        raise InputError(
            f"n_clusters must be a whole number from 1 to {MAX_CLUSTERS}, got {n_clusters!r}."
        )


def cluster_field(
    n_clusters: int,
    classes: TensorVariable | None = None,
    *,
    concentration: float | ArrayLike = 1.0,
    priors: Priors = None,
    **potts: Any,
) -> TensorVariable:
    """Stage 2. Declares ``clusters`` and, given `classes`, ``interaction``.

    ``interaction`` (class_id, cluster) is p(cluster given class): the transpose of the paper's
    Q, because PyMC puts a simplex on the last axis. Its prior is Dirichlet(`concentration`).
    `potts` goes to `Potts`. Without `classes`, give it a `shape` or a `mask`.
    """
    check_cluster_count(n_clusters)
    add_dims(cluster=n_clusters)
    if classes is None:
        if "shape" not in potts and potts.get("mask") is None:
            raise InputError("Without classes, cluster_field needs the grid's shape or a mask.")
        shape, unary = potts.pop("shape", None) or np.shape(potts["mask"]), np.zeros(n_clusters)
    else:
        lattice = lattice_of(classes)
        shape, potts = lattice.shape, {"mask": ~lattice.active, **potts}
        if "class_id" not in pm.modelcontext(None).coords:
            add_dims(class_id=n_labels_of(classes))
        weights = np.ones(n_clusters) * np.asarray(concentration)
        interaction = declare(
            "interaction",
            lambda: pm.Dirichlet.dist(weights),
            priors,
            "simplex",
            ("class_id", "cluster"),
        )
        unary = pt.log(interaction)[classes]
    add_dims(y=shape[0], x=shape[1])
    return Potts("clusters", unary, dims=("y", "x"), **potts)


def n_labels_of(field: TensorVariable) -> int:
    lattice_of(field)
    unary = field.owner.op.dist_params(field.owner)[0]
    return unary.type.shape[-1] or int(unary.shape[-1].eval(mode="FAST_COMPILE"))
