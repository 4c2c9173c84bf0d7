"""Values that PyMC imputes for the gaps of an observed array."""

from typing import Self

import numpy as np

from custom_steps.factors.structure import Structure
from custom_steps.graph.view import State
from custom_steps.steps.update import Update


class ImputedUpdate(Update):
    """The other updates sum them out, or they would hold each gap's labels where those began."""

    method = "predictive draw"

    def __init__(self, structure: Structure, name: str) -> None:
        super().__init__(structure, name)
        node = structure.view.free[name].owner
        self.op, self.reason = node.op, "it fills a gap, and nothing depends on it"
        self.parameters = [structure.view.function(x) for x in node.op.dist_params(node)]

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        return cls(structure, name) if name in structure.imputed else None

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        values = (parameter(state) for parameter in self.parameters)
        state.set(self.name, np.asarray(self.op.rng_fn(rng, *values, state[self.name].shape)))
