"""Recognise Gaussian and Dirichlet clusters in a variable's graph."""

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.multivariate import MvStudentTRV
from pytensor.graph.basic import Variable
from pytensor.tensor.random.op import RandomVariable

from custom_steps.factors.base import Factor
from custom_steps.factors.clusters import DiagonalClusters
from custom_steps.factors.full_clusters import FullClusters
from custom_steps.factors.shares import DirichletClusters
from custom_steps.graph.tables import find_tables
from custom_steps.graph.view import ModelView, State


def family_of(variable: Variable) -> str | None:
    """PyTensor's name for a variable's distribution, such as "normal". None for a derived one."""
    op = variable.owner.op
    return op.name if isinstance(op, RandomVariable | MvStudentTRV) else None


def is_truncated_at_zero(view: ModelView, variable: Variable) -> bool:
    """Whether the variable is a TruncatedNormal on (0, ∞)."""
    op = variable.owner.op
    if family_of(variable) != "truncated_normal":
        return False
    bounds = op.dist_params(variable.owner)[2:]
    if view.parents(*bounds):
        return False
    lower, upper = (view.function(bound)(State(view, view.point)) for bound in bounds)
    return bool((lower == 0).all() and (upper == np.inf).all())


def recognise_clusters(
    view: ModelView, variable: Variable, n_labels: dict[str, int]
) -> Factor | None:
    op, state, family = variable.owner.op, State(view, view.point), family_of(variable)
    fields = view.parents_of(variable) & view.lattices.keys()
    is_positive = is_truncated_at_zero(view, variable)
    is_full = family in ("multivariate_normal", "multivariate_studentt")
    if len(fields) != 1 or not (is_positive or is_full or family in ("normal", "dirichlet")):
        return None
    (field,), parameters, nu = fields, list(op.dist_params(variable.owner)), np.inf
    if family == "multivariate_studentt":
        degrees = parameters.pop(0)
        if view.parents(degrees) or not all(degrees.type.broadcastable):
            return None
        nu = view.function(degrees)(state).item()
    ranks = variable.ndim, variable.ndim + is_full
    parameters = [pt.atleast_Nd(x, n=n) for x, n in zip(parameters, ranks, strict=False)]
    found = find_tables(view, state, field, n_labels[field], parameters)
    if found is None:
        return None
    (tables, pixels), shape = found, state[variable.name].shape
    one_row_a_site = (
        np.array_equal(pixels.ravel(), view.lattices[field].pixels)
        and shape[: pixels.ndim] == pixels.shape
        and len(shape) - pixels.ndim in ((1,) if op.ndim_supp else (0, 1))
    )
    if not one_row_a_site or (np.isfinite(nu) and variable.name not in view.observed):
        return None
    if family == "dirichlet":
        return DirichletClusters(view, variable, field, n_labels[field], tables)
    kind = FullClusters if is_full else DiagonalClusters
    factor = kind(view, variable, field, n_labels[field], tables)
    factor.is_positive, factor.nu = is_positive, nu
    return factor
