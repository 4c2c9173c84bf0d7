"""Which of a model's variables are the classes, the clusters and the abundances."""

from dataclasses import dataclass

from custom_steps.toolkit import Lattice, LinearMixing, NumpyFunction, PottsFactor, Structure
from pymc_hb.errors import InputError


@dataclass
class Roles:
    lattice: Lattice
    clusters: str
    classes: str | None
    """The parent of the clusters. A lone field that has labels is both."""
    mixing: LinearMixing | None
    abundances: str | None
    small: dict[str, NumpyFunction]
    """The free variables and deterministics that are stored at every draw."""
    per_pixel: dict[str, NumpyFunction]
    """Those, other than the fields, that are kept as running summaries."""


def find_roles(structure: Structure, has_labels: bool) -> Roles:
    view, state = structure.view, structure.initial_state()
    fields = {name: f for name, f in structure.fields.items() if name in view.free}
    if not fields:
        raise InputError("The model has no free Potts variable to map. Use pm.sample for it.")
    lowest = next(
        field
        for name, field in reversed(fields.items())
        if not any(isinstance(child, PottsFactor) for child in structure.children(name))
    )
    lattice = lowest.lattice
    if not all(field.lattice.same_sites(lattice) for field in fields.values()):
        raise InputError("The model's Potts fields differ in shape or mask. Use pm.sample for it.")
    is_both = has_labels and lowest.name.endswith("classes")
    classes = min(lowest.parents & fields.keys(), default=lowest.name if is_both else None)
    small, per_pixel = {}, {}
    for variable in [*view.model.free_RVs, *view.model.deterministics]:
        function = view.function(variable)
        shape = function(state).shape
        if not (lattice.has_rows(shape) and view.parents(variable) & structure.per_pixel):
            small[variable.name] = function
        elif variable.name not in fields:
            per_pixel[variable.name] = function
    mixing = next((f for f in structure.factors.values() if isinstance(f, LinearMixing)), None)
    named = view.model.name_for("abundances")
    abundances = named if named in per_pixel else getattr(mixing, "latent", None)
    return Roles(lattice, lowest.name, classes, mixing, abundances, small, per_pixel)
