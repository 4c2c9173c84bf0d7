"""What every update offers, and the draw that fills the gaps of an observed array."""

from typing import Any, Self

import numpy as np

from custom_steps.compat import parameters_of
from custom_steps.factors.base import family_of
from custom_steps.factors.structure import Structure
from custom_steps.graph.view import State


class Update:
    """A move of the variable `name` that leaves its conditional distribution invariant."""

    method: str
    reason: str
    tuned: tuple[str, ...] = ()
    """The attributes that tuning sets."""

    def __init__(self, structure: Structure, name: str) -> None:
        self.structure, self.name = structure, name
        self.children = structure.children(name)

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        """An update for the variable, if the graph around it has the form that this one needs."""
        raise NotImplementedError

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        raise NotImplementedError

    def scatter(self, state: State, rng: np.random.Generator) -> None:
        """Move a start that all chains share to somewhere of this chain's own."""

    def reset(self) -> None:
        """Forget what was tuned, at the start of a chain."""


def prior_family(structure: Structure, name: str) -> str | None:
    """PyTensor's name for the variable's distribution, such as "normal"."""
    return family_of(structure.view.free[name])


class Conjugate(Update):
    """A draw from the prior's own family. `layout` says where the child reads each element."""

    because: str
    """The `reason`, with a gap for the child's name."""

    def __init__(self, structure: Structure, name: str, layout: Any = None) -> None:
        super().__init__(structure, name)
        view, self.layout = structure.view, layout
        self._parameters = [view.function(x) for x in parameters_of(view.free[name])]
        self.child: Any = next(iter(self.children), None)
        self.reason = self.because.format(" and ".join(child.name for child in self.children))

    def prior(self, state: State) -> list[np.ndarray]:
        """The current parameters of the prior, in PyTensor's parametrisation."""
        return [function(state).astype(float, copy=False) for function in self._parameters]

    def totals(self, state: State, values: np.ndarray, layout: Any = None) -> np.ndarray:
        """Add each of `values` to the element of the variable that the layout names for it."""
        index, values = np.broadcast_arrays(self.layout if layout is None else layout, values)
        like = state[self.name]
        return np.bincount(index.ravel(), values.ravel(), like.size).reshape(like.shape)


class ImputedUpdate(Conjugate):
    """The other updates sum them out, or they would hold each gap's labels where those began."""

    method, because = "predictive draw", "it fills a gap, and nothing depends on it"

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        return cls(structure, name) if name in structure.imputed else None

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        op, values = state.view.free[self.name].owner.op, (f(state) for f in self._parameters)
        state.set(self.name, np.asarray(op.rng_fn(rng, *values, state[self.name].shape)))
