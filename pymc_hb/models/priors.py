"""Put the user's priors in place of the default ones."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.abstract import MeasurableOp
from pymc.logprob.transforms import LogOddsTransform, LogTransform, SimplexTransform
from pytensor.tensor import TensorVariable

from pymc_hb.errors import InputError

Priors = Mapping[str, Any] | None
Support = Literal["real", "positive", "probability", "simplex", "covariance", "count"]

_NEEDS = {
    "real": "continuous values",
    "count": "whole numbers",
    "positive": "positive values",
    "probability": "values between 0 and 1",
    "simplex": "positive vectors that sum to one, as a Dirichlet's do",
    "covariance": "covariance matrices, as custom_steps.InverseWishart's are",
}
_TRANSFORMS = {
    "positive": LogTransform,
    "probability": LogOddsTransform,
    "simplex": SimplexTransform,
}
"""A prior that PyMC transforms in one of these ways has that support."""


def check_names(priors: Priors, valid: Collection[str]) -> None:
    if unknown := sorted(set(priors or ()) - set(valid)):
        raise InputError(
            f"There is no prior to swap for {', '.join(map(repr, unknown))}. The valid names in"
            f" this model are {', '.join(sorted(valid))}."
        )


def declare(
    name: str,
    default: TensorVariable | None,
    priors: Priors,
    support: Support,
    dims: tuple[str, ...] = (),
) -> TensorVariable:
    """Add the variable `name` to the model, with `priors[name]` or else `default` as its prior.

    A prior is an unnamed ``.dist()``, or a function of the name, and of `dims` or `shape` if it
    asks for them, that declares the variable.
    """
    model = pm.modelcontext(None)
    shape = tuple(len(model.coords[dim]) for dim in dims)
    if name not in (priors or {}):
        assert default is not None
        return _register(model, name, default, dims, shape)
    prior = (priors or {})[name]
    if isinstance(prior, TensorVariable):
        variable = _register(model, name, prior, dims, shape)
    elif callable(prior) and not isinstance(prior, type):
        variable = prior(model.name_of(name), **_wanted(prior, dims=dims, shape=shape))
        if variable is not model.named_vars.get(model.name_for(name)):
            raise InputError(f"The function for {name!r} must declare and return that variable.")
        if (found := tuple(variable.shape.eval(mode="FAST_COMPILE"))) != shape:
            raise InputError(f"{name!r} needs the shape {shape} (dims {dims}), got {found}.")
        model.named_vars_to_dims.setdefault(variable.name, dims)
    else:
        raise InputError(
            f"The prior for {name!r} must be an unnamed distribution, such as"
            f" pm.LogNormal.dist(-5, 1), or a function that declares it. Got {prior!r}."
        )
    if not _has_support(model, variable, shape, support):
        needs = _NEEDS[support]
        raise InputError(f"The prior for {name!r} has the wrong support: it needs {needs}.")
    return variable


def _wanted(function: Callable, **offered: Any) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters
    named = {key: value for key, value in offered.items() if key in parameters}
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    return named or ({"dims": offered["dims"]} if takes_any else {})


def _register(
    model: pm.Model, name: str, prior: TensorVariable, dims: tuple[str, ...], shape: tuple[int, ...]
) -> TensorVariable:
    if prior.owner is None or not isinstance(prior.owner.op, MeasurableOp) or prior.name:
        raise InputError(f"The prior for {name!r} must be an unnamed distribution from .dist().")
    batch_ndim = len(shape) - prior.owner.op.ndim_supp
    given = prior.type.shape
    if None in given:
        given = tuple(prior.shape.eval(mode="FAST_COMPILE"))
    padded = (1,) * (len(shape) - len(given)) + given
    fits = all(n in (1, m) for n, m in zip(padded[:batch_ndim], shape, strict=False))
    if batch_ndim < 0 or not fits or padded[batch_ndim:] != shape[batch_ndim:]:
        raise InputError(
            f"The prior for {name!r} has the shape {given}, which does not fit {shape}"
            f" (dims {dims})."
        )
    # Resizing also makes a copy, so that the user's distribution can serve in the next model.
    return model.register_rv(change_dist_size(prior, shape[:batch_ndim]), name, dims=dims or None)


def _has_support(
    model: pm.Model, variable: TensorVariable, shape: tuple[int, ...], support: Support
) -> bool:
    if support == "count":
        return variable.dtype.startswith("int")
    if not variable.dtype.startswith("float") or support == "real":
        return variable.dtype.startswith("float")
    if type(model.rvs_to_transforms.get(variable)) is _TRANSFORMS.get(support):
        return True
    is_scalar = variable in model.free_RVs and variable.owner.op.ndim_supp == 0
    if is_scalar and support in ("positive", "probability"):
        # Draws alone would miss a thin tail beyond the bound.
        for outside in [-1e-9, 1 + 1e-9][: 1 + (support == "probability")]:
            logp = pm.logp(variable, pt.full(shape, np.float64(outside)), warn_rvs=False)
            if np.isfinite(pm.draw(logp, mode="FAST_COMPILE", random_seed=0)).any():
                return False
    values = pm.draw(variable, 50, mode="FAST_COMPILE", random_seed=0)
    if support == "covariance":
        return bool(np.allclose(values, values.mT) and (np.linalg.eigvalsh(values) > 0).all())
    if support == "simplex":
        return bool((values >= 0).all() and np.allclose(values.sum(-1), 1))
    return bool((values >= 0).all() and (support == "positive" or (values <= 1).all()))
