"""A model taken apart into factors, from the shape of its graph alone."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from custom_steps.factors.amounts import recognise_amounts
from custom_steps.factors.base import Factor, GenericFactor, family_of
from custom_steps.factors.clusters import recognise_clusters
from custom_steps.factors.errors import recognise_errors
from custom_steps.factors.indicators import recognise_indicators
from custom_steps.factors.mixing import recognise_mixing
from custom_steps.factors.observed_labels import recognise_confused_labels, recognise_noisy_labels
from custom_steps.factors.potts import PottsFactor
from custom_steps.graph.numpy_function import walk
from custom_steps.graph.view import ModelView, State, initial_point

MOST_PARAMETERS = 64
"""A variable with no more rows than this may match a small field's size by accident."""


class Structure:
    """`factors` holds the density of each variable, and each potential, by name."""

    def __init__(self, model: pm.Model, point: Mapping[str, np.ndarray] | None = None) -> None:
        if foreign := [rv.name for rv in model.basic_RVs if not isinstance(rv, TensorVariable)]:
            raise ValueError(
                f"{foreign[0]!r} comes from pymc.dims, which the Potts steps cannot read. Declare"
                " it with the ordinary distribution and dims=."
            )
        self.view = ModelView(model, point or initial_point(model))
        self.fields: dict[str, PottsFactor] = {}
        self.factors: dict[str, Factor] = {}
        self.per_pixel: set[str] = set()
        """The free variables that are Potts fields, or have a row for each pixel of one."""
        named = {*model.basic_RVs, *model.potentials}
        for variable in walk([*model.basic_RVs, *model.potentials][::-1]):
            if variable in named:
                self.factors[variable.name] = self._recognise(variable)
        used = {name for factor in self.factors.values() for name in factor.parents}
        self.imputed = {
            name
            for name, rv in self.view.free.items()
            if name.endswith("_unobserved") and name not in used and self.fields
            if isinstance(rv.owner.op, RandomVariable)
        }
        """What PyMC has put in the gaps of observed arrays. It is drawn last, given the rest."""

    def _recognise(self, variable: Variable) -> Factor:
        view, name = self.view, variable.name
        n_labels = {field: factor.n_labels for field, factor in self.fields.items()}
        if name in view.lattices:
            self.per_pixel |= {name} & view.free.keys()
            self.fields[name] = PottsFactor(view, variable, n_labels)
            return self.fields[name]
        is_distribution = variable in view.leaves
        parents = view.parents_of(variable) if is_distribution else view.parents(variable)
        if name in view.free and self._has_pixel_rows(name, parents):
            self.per_pixel.add(name)
        factor, latents = None, self.per_pixel - view.lattices.keys()
        if is_distribution and family_of(variable):
            factor = (
                recognise_indicators(view, variable)
                or recognise_clusters(view, variable, n_labels)
                or recognise_amounts(view, variable, n_labels, self.factors)
                or recognise_mixing(view, variable, latents)
                or recognise_errors(view, variable, latents)
                or recognise_noisy_labels(view, variable)
                or recognise_confused_labels(view, variable)
            )
        return factor or GenericFactor(view, variable, self.per_pixel.isdisjoint({name, *parents}))

    def _has_pixel_rows(self, name: str, parents: frozenset[str]) -> bool:
        has_rows = any(x.has_rows(self.view.shape(name)) for x in self.view.lattices.values())
        return has_rows and not self.per_pixel.isdisjoint(parents)

    def pixel_rows(self, name: str) -> int:
        """How many rows a continuous free variable has, if that is one for each pixel. Else 0."""
        view = self.view
        shape = view.point[view.value_names[name]].shape
        lattices = [x for x in view.lattices.values() if x.has_rows(shape)]
        if not (lattices and view.is_continuous(name)):
            return 0
        count = lattices[0].active.size if lattices[0].is_grid(shape) else lattices[0].size
        return count if name in self.per_pixel or count > MOST_PARAMETERS else 0

    def children(self, name: str) -> list[Factor]:
        """The factors, other than its own, that a variable's update takes into account."""
        near = (
            f for f in self.factors.values() if name in f.parents and f.name not in self.imputed
        )
        return [*filter(None, (factor.seen_by(name) for factor in near))]

    def initial_state(self) -> State:
        return self.view.initial_state()

    def log_density(self, state: State) -> float:
        """The model's log-density on the natural scale, without Jacobians."""
        state = state.without_auxiliaries()
        return float(sum(factor.log_terms(state).sum() for factor in self.factors.values()))
