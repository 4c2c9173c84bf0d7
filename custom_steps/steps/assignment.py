"""Which update each variable gets, and why."""

from collections.abc import Collection

import numpy as np
import pandas as pd
import pymc as pm
from pymc.distributions.transforms import _default_transform

from custom_steps.factors.base import GenericFactor
from custom_steps.factors.noisy_labels import NoisyLabelsFactor
from custom_steps.factors.structure import Structure
from custom_steps.steps.confidence import ConfidenceUpdate
from custom_steps.steps.counts import PoissonFactorUpdate
from custom_steps.steps.labels import JointLabelUpdate, LabelUpdate
from custom_steps.steps.latent import LatentUpdate
from custom_steps.steps.loadings import LoadingsUpdate
from custom_steps.steps.means import NormalMeansUpdate, SimplexMeansUpdate
from custom_steps.steps.proportions import ProportionsUpdate
from custom_steps.steps.slice import SliceUpdate
from custom_steps.steps.update import Update
from custom_steps.steps.variances import CovarianceUpdate, DiagonalCovarianceUpdate, VarianceUpdate

UPDATES: tuple[type[Update], ...] = (
    LabelUpdate,
    LatentUpdate,
    PoissonFactorUpdate,
    LoadingsUpdate,
    SimplexMeansUpdate,
    NormalMeansUpdate,
    VarianceUpdate,
    CovarianceUpdate,
    DiagonalCovarianceUpdate,
    ProportionsUpdate,
    ConfidenceUpdate,
    SliceUpdate,
)
"""A variable gets the first that matches. A sweep runs them in this order, so that the sums
that the per-pixel updates leave behind serve all the later ones."""


def _candidates(structure: Structure) -> list[str]:
    """The free variables that lead to a field or to its pixels, children before parents."""
    view = structure.view
    # Moving a bound would silently move the variable that is transformed within it.
    bounds = {name for f in view.backward.values() for name in view.parents(f.output)}
    if fields := bounds & structure.fields.keys():
        raise ValueError(
            f"The bounds of a variable depend on the Potts field {min(fields)!r}, so its labels"
            " cannot be updated. Declare that variable with default_transform=None."
        )
    reached = set(structure.per_pixel)
    for name, factor in reversed(structure.factors.items()):
        is_plain = isinstance(factor, GenericFactor) and factor.is_cheap
        if name in reached or not is_plain:
            reached |= factor.parents
    return [name for name in reversed(structure.factors) if name in reached - bounds]


def _is_constrained(structure: Structure, name: str) -> bool:
    """Whether a transform of the user's, such as an ordering, may narrow the prior's support."""
    view, rv = structure.view, structure.view.free[name]
    if name not in view.backward:
        return False
    usual, state = _default_transform(rv.owner.op, rv), structure.initial_state()
    if type(usual) is not type(view.model.rvs_to_transforms[rv]):
        return True
    value = view.model.rvs_to_values[rv]
    return not np.allclose(
        view.function(usual.backward(value, *rv.owner.inputs))(state), state[name]
    )


def assign_updates(structure: Structure, names: Collection[str] | None = None) -> dict[str, Update]:
    """An update for each of `names` that can have one, by default for every variable."""
    updates: dict[str, Update] = {}
    for name in _candidates(structure):
        if names is None or name in names:
            kinds = (SliceUpdate,) if _is_constrained(structure, name) else UPDATES
            matches = (kind.match(structure, name) for kind in kinds)
            if update := next(filter(None, matches), None):
                updates[name] = update
    updates = dict(sorted(updates.items(), key=lambda item: UPDATES.index(type(item[1]))))
    for name, field in structure.fields.items():
        parent, child = updates.get(field.parent or ""), updates.get(name)
        if field.options.sum_out and isinstance(parent, LabelUpdate):
            shared = {*parent.children} & {*structure.children(name)}
            if isinstance(child, LabelUpdate) and not shared:
                updates[name] = updates[parent.name] = JointLabelUpdate(parent, child)
    return updates


def approximations(structure: Structure) -> list[str]:
    """Each way in which the kept draws depart from the model's posterior."""
    found = []
    for name, field in structure.fields.items():
        if field.is_approximate:
            found.append(
                f"the normaliser of {name!r} depends on {', '.join(sorted(field.unary_parents))}"
                " and is ignored"
            )
        if field.options.tempering != 1:
            found.append(f"the evidence for {name!r} is tempered by {field.options.tempering:.3g}")
        if field.options.cut:
            found.append(f"{name!r} takes no evidence from {', '.join(field.options.cut)}")
    for name, labels in structure.factors.items():
        if isinstance(labels, NoisyLabelsFactor):
            if (labels.weights != 1).any():
                found.append(f"{name!r} are weighted")
            if labels.options.teachers != "all":
                found.append("the clusters are learnt from labelled pixels only")
    return found


def explain_steps(model: pm.Model | None = None) -> pd.DataFrame:
    """The step that `pm.sample` gives each free variable, and why, in the order of a sweep."""
    structure = Structure(pm.modelcontext(model))
    rows = {name: (u.method, u.reason) for name, u in assign_updates(structure).items()}
    candidates = _candidates(structure)
    for name in structure.view.free:
        reason = (
            "no Gibbs update matches its prior and its use"
            if name in candidates
            else "it is outside the stages that the Gibbs updates cover"
        )
        rows.setdefault(name, ("PyMC's own choice", reason))
    return pd.DataFrame.from_dict(rows, orient="index", columns=["step", "reason"])
