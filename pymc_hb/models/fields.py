"""Stages 2 and 3: the field of classes, and the field of clusters that depends on it."""

from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from custom_steps import Potts
from custom_steps.toolkit import Lattice, NumpyFunction, n_labels_of
from pymc_hb.errors import InputError
from pymc_hb.inference.context import as_data, remember
from pymc_hb.models.priors import Priors, declare
from pymc_hb.scene.labels import TrainingLabels, checked_confidence, checked_proportions
from pymc_hb.settings import Settings
from pymc_hb.spec import Spec


def add_dims(**dims: Any) -> None:
    """Give the model each dim that it lacks, from its values or its length."""
    model = pm.modelcontext(None)
    for name, values in dims.items():
        values = np.arange(values) if np.ndim(values) == 0 else values
        if name not in model.coords:
            model.add_coord(name, values)
        elif int(NumpyFunction(model.dim_lengths[name])()) != len(values):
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
    unary = _unlabelled(labels, proportions) + np.zeros((*labels.index.shape, 1))
    right = _at_labels(checked_confidence(confidence, labels.labelled), labels)[..., None]
    given = labels.index[labels.labelled].astype(int)
    with np.errstate(divide="ignore"):
        logs = np.log(right), np.log((1 - right) / (labels.n_classes - 1))
    if isinstance(beta, Real) and not potts.get("approximate"):
        add_dims(label=len(given))
        is_given = pt.eq(as_data("labels", given, "label")[:, None], np.arange(labels.n_classes))
        unary = pt.as_tensor(unary)[np.nonzero(labels.labelled)].set(pt.switch(is_given, *logs))
    else:
        # The normaliser is tabulated over beta for these very labels, so they cannot change.
        unary[labels.labelled] = np.where(given[:, None] == np.arange(labels.n_classes), *logs)
    # The density would rather give the largest area to the commonest class, whatever its labels.
    potts.setdefault("renumber", False)
    classes = Potts("classes", unary, beta, mask=mask, dims=("y", "x"), **potts)
    remember(labels=labels, confidence=right)
    return classes


def unobserved_class_field(
    labels: TrainingLabels, unary: np.ndarray, **potts: Any
) -> TensorVariable:
    """As `class_field`, for labels that are no part of the `unary` term, (J,) or (H, W, J)."""
    add_dims(y=labels.index.shape[0], x=labels.index.shape[1], class_id=labels.ids)
    return Potts("classes", unary, dims=("y", "x"), **potts)


def granularity(name: str, spec: Spec) -> Any:
    """A field's beta: the setting of that name, or a variable if it has a prior."""
    if name in spec.priors:
        return declare(name, None, spec.priors, "positive")
    return getattr(spec.settings, name)


def _unlabelled(labels: TrainingLabels, proportions: ArrayLike | None) -> np.ndarray:
    """Give the model the labels' dims, and return the unary term (J,) of a pixel with none."""
    add_dims(y=labels.index.shape[0], x=labels.index.shape[1], class_id=labels.ids)
    return np.log(checked_proportions(proportions, labels))


def _at_labels(confidence: float | np.ndarray, labels: TrainingLabels) -> np.ndarray:
    return np.asarray(confidence)[labels.labelled] if np.ndim(confidence) else np.array(confidence)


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
    Settings.checked(n_clusters=n_clusters)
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
        prior, dims = pm.Dirichlet.dist(weights), ("class_id", "cluster")
        interaction = declare("interaction", prior, priors, "simplex", dims)
        unary = pt.log(interaction)[classes]
    add_dims(y=shape[0], x=shape[1])
    return Potts("clusters", unary, dims=("y", "x"), **potts)
