"""Chains of a model's per-pixel variables, while its shared ones go through a run's draws."""

from collections.abc import Iterator

import numpy as np

from custom_steps.factors.structure import Structure
from custom_steps.graph.initial_point import initial_point
from custom_steps.graph.view import State
from custom_steps.steps.scan import Scan
from pymc_hb.inference.recipe import Recipe
from pymc_hb.inference.roles import find_roles
from pymc_hb.model.context import context_of
from pymc_hb.model.presets import Problem, declare_model


class Replay:
    def __init__(self, problem: Problem, recipe: Recipe) -> None:
        model, self.draws = declare_model(problem), recipe.draws
        first = {name: np.asarray(values[0, 0]) for name, values in self.draws.items()}
        self.structure = Structure(model, initial_point(model, first))
        self.context = context_of(model)
        self.scan = Scan(self.structure, self.structure.per_pixel)
        self.roles = find_roles(self.structure, has_labels=False)
        # Smooth fields settle slowly: with fewer sweeps than the run's, the maps would differ.
        self.tune, self.n_draws = recipe.tune, recipe.n_draws
        is_averaged = self.roles.classes and recipe.settings.preset == "auto"
        self.reported = [str(self.roles.classes)] if is_averaged else []

    def states(self, chain: int, rng: np.random.Generator) -> Iterator[State]:
        """The state after each kept sweep."""
        shared = [name for name in self.structure.view.free if name not in self.scan.updates]

        def given(sweep: int) -> dict[str, np.ndarray]:
            # Fields remember their burn-in: under one draw, they would settle into its quirks.
            if sweep == -self.tune < 0:
                return {name: self.draws[name][chain].mean(0) for name in shared}
            return {name: self.draws[name][chain, sweep % self.n_draws] for name in shared}

        return self.scan.chain(rng, self.tune, self.n_draws, given, self.reported)
