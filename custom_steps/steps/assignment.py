"""Which update each variable gets, and why."""

from collections.abc import Collection

import numpy as np
import pandas as pd
import pymc as pm

from custom_steps.compat import usual_transform
from custom_steps.factors.amounts import MOST_SITES, Measurement
from custom_steps.factors.base import GenericFactor
from custom_steps.factors.calibration import calibrations
from custom_steps.factors.observed_labels import NoisyLabelsFactor
from custom_steps.factors.structure import Structure
from custom_steps.steps.coupled import CoupledLabelUpdate, ProcessUpdate, process_parameters
from custom_steps.steps.joint import CalibrationUpdate, JointUpdate, error_parameters
from custom_steps.steps.labels import JointLabelUpdate, LabelUpdate
from custom_steps.steps.latent import AmountsUpdate, LatentUpdate, PoissonFactorUpdate
from custom_steps.steps.means import LoadingsUpdate, NormalMeansUpdate, SimplexMeansUpdate
from custom_steps.steps.proportions import ConfidenceUpdate, ConfusionUpdate, ProportionsUpdate
from custom_steps.steps.rows import ClusterUpdate, CollapsedUpdate, PixelUpdate
from custom_steps.steps.slice import SliceUpdate
from custom_steps.steps.update import ImputedUpdate, Update
from custom_steps.steps.variances import CovarianceUpdate, DiagonalCovarianceUpdate, VarianceUpdate

UPDATES: tuple[type[Update], ...] = (
    CalibrationUpdate,
    JointUpdate,
    ProcessUpdate,
    CoupledLabelUpdate,
    LabelUpdate,
    AmountsUpdate,
    CollapsedUpdate,
    LatentUpdate,
    PoissonFactorUpdate,
    PixelUpdate,
    ClusterUpdate,
    LoadingsUpdate,
    SimplexMeansUpdate,
    NormalMeansUpdate,
    VarianceUpdate,
    CovarianceUpdate,
    DiagonalCovarianceUpdate,
    ProportionsUpdate,
    ConfusionUpdate,
    ConfidenceUpdate,
    SliceUpdate,
    ImputedUpdate,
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
    if process_parameters(structure):
        # NUTS would compile the whole process for a variable that nothing depends on.
        reached |= {name for name in view.free if not structure.children(name)}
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
    usual, state = usual_transform(rv), structure.initial_state()
    if type(usual) is not type(view.model.rvs_to_transforms[rv]):
        return True
    value = view.model.rvs_to_values[rv]
    usual_value = view.function(usual.backward(value, *rv.owner.inputs))(state)
    return not np.allclose(usual_value, state[name])


def assign_updates(structure: Structure, names: Collection[str] | None = None) -> dict[str, Update]:
    """An update for each of `names` that can have one, by default for every variable."""
    updates: dict[str, Update] = {}
    for name in structure.imputed.intersection(structure.imputed if names is None else names):
        updates[name] = ImputedUpdate(structure, name)
    for calibration in calibrations(structure):
        together = CalibrationUpdate(structure, calibration, names)
        updates |= dict.fromkeys(filter(None, [*together.parameters, together.shifts]), together)
    for joint, found in (JointUpdate, error_parameters), (ProcessUpdate, process_parameters):
        wanted = {*found(structure)}.intersection(structure.view.free if names is None else names)
        block = sorted(filter(structure.view.is_continuous, wanted - structure.per_pixel))
        if block:
            updates |= dict.fromkeys(block, joint(structure, block))
    for name in _candidates(structure):
        if (names is None or name in names) and name not in updates:
            kinds = (SliceUpdate,) if _is_constrained(structure, name) else UPDATES[3:]
            matches = (kind.match(structure, name) for kind in kinds)
            if update := next(filter(None, matches), None):
                updates[name] = update
    # A copy of a model may list its parameters in another order, and must give the same draws.
    order = sorted(updates, key=lambda name: name * (name not in structure.per_pixel), reverse=True)
    order.sort(key=lambda name: UPDATES.index(type(updates[name])))
    updates = {name: updates[name] for name in order}
    for update in updates.values():
        if isinstance(update, CollapsedUpdate) and update.latent.name in updates:
            update.is_followed, summed = True, update.marginal
            if labels := updates.get(summed.clusters.field):
                labels.children = [summed if c.name == summed.name else c for c in labels.children]
    for name, field in structure.fields.items():
        parent, child = updates.get(field.parent or ""), updates.get(name)
        if field.options.sum_out and isinstance(parent, LabelUpdate):
            shared = {*parent.children} & {*structure.children(name)}
            is_heard = name not in parent.field.options.cut
            if isinstance(child, LabelUpdate) and is_heard and not shared:
                updates[name] = updates[parent.name] = JointLabelUpdate(parent, child)
    return updates


def departures(structure: Structure) -> dict[str, list[str]]:
    """For each variable, how its update differs from its exact conditional."""
    found: dict[str, list[str]] = {name: [] for name in structure.factors}
    for name, field in structure.fields.items():
        found[name] += field.options.departures
        for parent in field.parents if field.is_approximate else ():
            found[parent].append(
                f"the normaliser of {name!r} depends on {parent}, so a pseudo-likelihood stands in"
            )
    for labels in structure.factors.values():
        if isinstance(labels, NoisyLabelsFactor):
            found[labels.field] += labels.options.weighting
            for name in labels.parents - {labels.field} if (labels.weights == 0).any() else ():
                found[name] += labels.options.weighting[-1:]
            for field in (f for f in structure.fields.values() if f.parent == labels.field):
                cut = field.options.cut
                taught = [c for c in structure.children(field.name) if c.name not in cut]
                for name in field.parents.union(*(c.parents for c in taught)) - structure.per_pixel:
                    found[name] += labels.options.teaching
    for calibration in calibrations(structure):
        field, labels = calibration.field, calibration.labels
        others = [c.name for c in structure.children(field.name) if c is not labels]
        ignored = ["neighbours"] if field.has_edges and not field.learns_beta else []
        ignored += [name for name in others if name not in field.options.cut]
        ways = [f"{' and '.join(ignored)} left out"] if ignored else []
        ways += ["neighbours taken by their own evidence"] if field.learns_beta else []
        for name in calibration.parameters | {labels.shifts or labels.name}:
            found[name] = ways + labels.options.calibrating
        found[labels.name] = []
    for name, measurements in error_parameters(structure).items():
        found[name].append(f"{' and '.join(measurements)} left out")
    for amounts in (f.amounts for f in structure.factors.values() if isinstance(f, Measurement)):
        how = f"{amounts.name} summed out one by one, as if their errors were independent"
        some = f", on {MOST_SITES} sites" if amounts.size > MOST_SITES else ""
        for name in amounts.parents - {amounts.field}:
            found[name].append(how + some)
        if amounts.name not in structure.fields[amounts.field].options.cut:
            found[amounts.field].append(how)
    return found


def approximations(structure: Structure) -> list[str]:
    """Each way in which the kept draws depart from the model's posterior."""
    names: dict[str, list[str]] = {}
    for name, ways in departures(structure).items():
        names.setdefault(", ".join(ways), []).append(name)
    return [f"for {', '.join(some)}: {ways}" for ways, some in names.items() if ways]


class SlowSamplingWarning(UserWarning):
    """A variable with an element for each pixel has no fast step."""


def slow_variables(structure: Structure, updates: Collection[str]) -> list[str]:
    """What to say of each variable that would leave every pixel to NUTS."""
    view = structure.view
    left = [name for name in view.free if name not in updates and structure.pixel_rows(name)]
    covered = assign_updates(structure, left) if left else {}
    return [
        f"No fast step matches {name!r}, so NUTS gets its {np.prod(view.shape(name)):,} elements."
        " That compiles for some seconds, and then each draw takes about ten to a thousand passes"
        " over the image, where a Gibbs sweep takes one or two. It would be fast if its pixels were"
        " independent given the rest: put them on its first axes, keep its default transform, and"
        " let no term of the density join two of them."
        for name in left
        if name not in covered
    ]


def explain_steps(model: pm.Model | None = None) -> pd.DataFrame:
    """The step that `pm.sample` gives each free variable, in the order of a sweep.

    The columns are the step, the reason for it, and how it departs from the exact conditional.
    """
    structure = Structure(pm.modelcontext(model))
    rows = {name: (u.method, u.reason) for name, u in assign_updates(structure).items()}
    candidates = _candidates(structure)
    for name in structure.view.free:
        reason = "it is outside the stages that the Gibbs updates cover"
        if name in candidates:
            reason = "no Gibbs update matches its prior and its use"
        rows.setdefault(name, ("PyMC's own choice", reason))
    table = pd.DataFrame.from_dict(rows, "index", columns=["step", "reason"])
    found = departures(structure)
    return table.assign(departure=["; ".join(found[name]) or "none" for name in table.index])
