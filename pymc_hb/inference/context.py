"""What the stages know about a model that its density does not say.

It is kept in the tags of the model's variables, which PyTensor copies with them. So it travels
through `copy`, `pm.do`, `pm.observe` and pickling, and is freed with the last copy.
"""

from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pymc as pm
import xarray as xr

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


def remember(start: dict[str, np.ndarray] | None = None, **facts: Any) -> None:
    """Add to the current model's context. A stage does so after it has declared a variable."""
    context = context_of()
    attach(replace(context, start=context.start | (start or {}), **facts))
