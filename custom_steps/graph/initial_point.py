"""A model's default starting values, without the half second that compiling them takes."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
from pymc.distributions.distribution import support_point
from pymc.initial_point import make_initial_point_fn

from custom_steps.graph.numpy_function import NumpyFunction, walk


def initial_point(
    model: pm.Model, given: Mapping[str, np.ndarray] | None = None
) -> dict[str, np.ndarray]:
    """As `model.initial_point()`, with the natural values in `given` taking precedence."""
    given, leaves = given or {}, set(model.basic_RVs)
    values = {rv.name: NumpyFunction(model.rvs_to_values[rv])() for rv in model.observed_RVs}
    transformed = {}
    try:
        for rv in (x for x in walk(model.free_RVs[::-1]) if x in model.free_RVs):
            start = given.get(rv.name, model.rvs_to_initial_values[rv])
            if not isinstance(start, np.ndarray):
                if start is not None:
                    raise NotImplementedError
                start = NumpyFunction(support_point(rv), leaves)(values)
            value = values[rv.name] = np.asarray(start, rv.dtype)
            if transform := model.rvs_to_transforms[rv]:
                value = NumpyFunction(transform.forward(rv, *rv.owner.inputs), leaves)(values)
            transformed[model.rvs_to_values[rv].name] = value
    except (NotImplementedError, KeyError, ValueError):
        # A start that is symbolic or random needs PyMC's own machinery.
        return make_initial_point_fn(model=model, overrides=given)(0)
    return {value.name: transformed[value.name] for value in model.value_vars}
