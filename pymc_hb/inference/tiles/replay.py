"""Chains of a model's per-pixel variables, while its shared ones go through a run's draws."""

from collections.abc import Iterator

import numpy as np

from custom_steps.factors.structure import Structure
from custom_steps.graph.initial_point import initial_point
from custom_steps.graph.view import State
from custom_steps.steps.assignment import assign_updates, sweep_order
from custom_steps.steps.warm_start import start_from_parameters
from pymc_hb.inference.recipe import Recipe
from pymc_hb.inference.roles import find_roles
from pymc_hb.model.context import context_of
from pymc_hb.model.presets import Problem, declare_model


class Replay:
    def __init__(self, problem: Problem, recipe: Recipe) -> None:
        model, self.draws = declare_model(problem), recipe.draws
        first = {name: np.asarray(values[0, 0]) for name, values in self.draws.items()}
        self.structure, self.context = (
            Structure(model, initial_point(model, first)),
            context_of(model),
        )
        self.updates = assign_updates(self.structure, self.structure.per_pixel)
        self.roles = find_roles(self.structure, has_labels=False)
        # Smooth fields settle slowly: with fewer sweeps than the run's, the maps would differ.
        self.tune, self.n_draws = recipe.tune, recipe.n_draws
        is_averaged = self.roles.classes and recipe.settings.preset == "auto"
        self.reported = [str(self.roles.classes)] if is_averaged else []

    def states(self, chain: int, rng: np.random.Generator) -> Iterator[State]:
        """The state after each kept sweep."""
        view, order = self.structure.view, sweep_order(self.structure, self.updates)
        point = view.point
        for sweep, draw in enumerate([0] * self.tune + list(range(self.n_draws))):
            state = State(view, point, tuning=sweep < self.tune)
            for name in view.free.keys() - self.updates.keys():
                state.set(name, np.asarray(self.draws[name][chain, draw]))
            if sweep == 0:
                start_from_parameters(state, self.updates)
            state.conditionals = {} if state.tuning else dict.fromkeys(self.reported)
            for update in order:
                update(state, rng)
            point = state.point
            if not state.tuning:
                yield state
