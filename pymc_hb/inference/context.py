"""What the stages know about a model that its density does not say.

It is kept in the tags of the model's variables, which PyTensor copies with them. So it travels
through `copy`, `pm.do`, `pm.observe` and pickling, and is freed with the last copy.
"""

from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pymc as pm
import xarray as xr

from pymc_hb.errors import InputError
from pymc_hb.scene.labels import TrainingLabels

T = TypeVar("T")


@dataclass(frozen=True)
class Context:
    """It names and places the results. Nothing in it changes the posterior."""

    grid: dict[str, xr.Variable] = field(default_factory=dict)
    labels: TrainingLabels | None = None
    confidence: np.ndarray | None = None
    """Of each label, if the labels are part of the unary term."""
    endmembers: xr.DataArray | None = None
    outside: np.ndarray | None = None
    """(P,): each pixel's squared distance from the span of the endmembers."""
    start: dict[str, np.ndarray] = field(default_factory=dict)
    """Starting values, by variable."""


def attach(value: object) -> None:
    """Keep `value` with the variables that the current model has, in place of any of its type."""
    for variable in pm.modelcontext(None).root.basic_RVs:
        setattr(variable.tag, f"pymc_hb_{type(value).__name__}", value)


def attached(kind: type[T], model: pm.Model | None = None) -> T | None:
    tags = (variable.tag for variable in pm.modelcontext(model).root.basic_RVs)
    return next(filter(None, (getattr(t, f"pymc_hb_{kind.__name__}", None) for t in tags)), None)


def context_of(model: pm.Model | None = None) -> Context:
    return attached(Context, model) or Context()


def as_data(name: str, values: np.ndarray, dims: str | tuple[str, ...] | None = None) -> Any:
    """The observed `values` of the variable `name`, in a form that `pm.set_data` can replace."""
    return pm.Data(f"{name}_data", values, dims=dims)


def label_data(model: pm.Model, n_classes: int, count: int) -> np.ndarray | None:
    """(count,): each label's position among the classes, as the model has it now."""
    if "labels_data" not in model.named_vars:
        return None
    given = model["labels_data"].get_value()
    if given.shape != (count,) or not np.isin(given, range(n_classes)).all():
        raise InputError(
            f"labels_data needs {count} values from 0 to {n_classes - 1}. To add or remove labels,"
            " build the model again."
        )
    return given


def current_context(model: pm.Model) -> Context:
    """With the labels that `pm.set_data` may have changed."""
    context = context_of(model)
    if not (labels := context.labels):
        return context
    given = label_data(model, labels.n_classes, int(labels.labelled.sum()))
    if given is None:
        return context
    index = labels.index.copy()
    index[labels.labelled] = given
    return replace(context, labels=labels.changed(index=index))


def remember(start: dict[str, np.ndarray] | None = None, **facts: Any) -> None:
    """Add to the current model's context. A stage does so after it has declared a variable."""
    context = context_of()
    attach(replace(context, start=context.start | (start or {}), **facts))
