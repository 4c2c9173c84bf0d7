"""What the stages know about a model that its graph does not say."""

from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import xarray as xr

from pymc_hb.model.labels import TrainingLabels


@dataclass
class Context:
    """It names and places the results. Nothing in it changes the posterior."""

    grid: dict[str, xr.Variable] = field(default_factory=dict)
    labels: TrainingLabels | None = None
    endmembers: xr.DataArray | None = None
    outside: np.ndarray | None = None
    """(P,): each pixel's squared distance from the span of the endmembers."""
    start: dict[str, np.ndarray] = field(default_factory=dict)
    """Starting values, by variable."""
    problem: Any = None
    """The data and settings that `build_model` declared the model from."""


_CONTEXTS: WeakKeyDictionary = WeakKeyDictionary()


def context_of(model: pm.Model | None = None) -> Context:
    return _CONTEXTS.setdefault(pm.modelcontext(model).root, Context())
