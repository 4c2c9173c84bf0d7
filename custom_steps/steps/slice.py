"""Slice sampling (Neal 2003) for parameters whose prior is not conjugate."""

from typing import Self

import numpy as np

from custom_steps.factors.base import Factor
from custom_steps.factors.structure import Structure
from custom_steps.graph.tables import acts_element_wise, owning_blocks
from custom_steps.graph.view import State
from custom_steps.steps.update import Update

MAX_COORDINATES = 64
"""Coordinates that must be moved one after another. Beyond this NUTS is the better step."""

MAX_TRIES, MAX_TRIES_IN_STEP = 40, 5
"""A block that has found no point by then stays where it is, which keeps the move reversible.
Many blocks give up early, or all would wait for the unluckiest."""


class SliceUpdate(Update):
    """Works on the unconstrained scale, with the pixels seen only through their sums.

    The variable is cut into blocks that are independent given the rest: its elements, or its
    rows. All blocks move at once, one coordinate at a time.
    """

    method = "slice"
    tuned = ("widths",)

    def __init__(self, structure: Structure, name: str) -> None:
        super().__init__(structure, name)
        view = structure.view
        self.key, self.prior = view.value_names[name], structure.factors[name]
        self.shape = view.point[self.key].shape
        self.jacobian = view.log_jacobian(name)
        state = view.generic_state(np.random.default_rng(0))
        finest = min(terms.size for terms in self._own_terms(state))
        rows = [self.shape[0]] if self.shape and finest % self.shape[0] == 0 else []
        for n_blocks in dict.fromkeys([finest, *rows, 1]):
            self.n_blocks = n_blocks
            self.owners = [self._find_owners(child) for child in self.children]
            if all(owners is not None for owners in self.owners):
                break
        self.n_coordinates = int(np.prod(self.shape)) // self.n_blocks
        children = " and ".join(child.name for child in self.children)
        self.reason = f"not conjugate; its effect on {children} needs no pass over the pixels"
        self.reset()

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        factors = [structure.factors[name], *structure.children(name)]
        is_small = name not in structure.per_pixel and structure.view.is_continuous(name)
        if not (is_small and all(factor.is_cheap for factor in factors)):
            return None
        update = cls(structure, name)
        return update if update.n_coordinates <= MAX_COORDINATES else None

    def _own_terms(self, state: State) -> list[np.ndarray]:
        return [self.prior.log_terms(state), *([self.jacobian(state)] if self.jacobian else [])]

    def _find_owners(self, child: Factor) -> np.ndarray | None:
        """The block that each of the child's terms depends on. None unless that is certain."""
        view = self.structure.view
        is_potential = child.variable not in view.leaves
        inputs = [child.variable] if is_potential else child.variable.owner.inputs
        if self.n_blocks == 1 or not acts_element_wise(view, inputs, self.name):
            return None
        if (found := owning_blocks(view, self.name, self.n_blocks, child.dependent_terms)) is None:
            return None
        state = view.generic_state(np.random.default_rng(0))
        found = found.reshape(len(child.dependent_terms(state)), -1)
        owners = found.max(0)
        return owners if owners.min() >= 0 and ((found == owners) | (found < 0)).all() else None

    def reset(self) -> None:
        self.widths = np.ones((self.n_coordinates, self.n_blocks))

    def _log_density(self, state: State, blocks: np.ndarray) -> np.ndarray:
        """The conditional log-density of each block, (n_blocks,). Leaves `blocks` in the state."""
        state.set_transformed(self.name, blocks.reshape(self.shape).copy())
        total = sum(terms.reshape(self.n_blocks, -1).sum(1) for terms in self._own_terms(state))
        for child, owners in zip(self.children, self.owners, strict=True):
            terms = child.log_terms(state).ravel()
            total += terms.sum() if owners is None else np.bincount(owners, terms, self.n_blocks)
        return np.asarray(total)

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        blocks = state[self.key].reshape(self.n_blocks, -1).copy()
        with np.errstate(all="ignore"):
            density = self._log_density(state, blocks)
            for coordinate in range(self.n_coordinates):
                density = self._move(state, blocks, coordinate, density, rng)
        state.set_transformed(self.name, blocks.reshape(self.shape))

    def _move(
        self,
        state: State,
        blocks: np.ndarray,
        coordinate: int,
        density: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        start = blocks[:, coordinate].copy()
        level = np.fmax(density, -np.inf) - rng.standard_exponential(self.n_blocks)
        # A random width copes with a conditional whose scale changes as clusters fill and empty.
        width = self.widths[coordinate] * rng.lognormal(0, 0.7, self.n_blocks)
        low = start - width * rng.random(self.n_blocks)
        high, searching = low + width, np.ones(self.n_blocks, bool)
        for _ in range(MAX_TRIES_IN_STEP if self.n_blocks > 8 else MAX_TRIES):
            trial = low + (high - low) * rng.random(self.n_blocks)
            np.copyto(blocks[:, coordinate], trial, where=searching)
            tried = self._log_density(state, blocks)
            found = searching & (tried > level)
            density, searching = np.where(found, tried, density), searching & ~found
            if not searching.any():
                break
            low, high = np.where(trial < start, trial, low), np.where(trial < start, high, trial)
        np.copyto(blocks[:, coordinate], start, where=searching)
        if state.tuning:
            # On a slope a step is a quarter of the width, which therefore grows until it is level.
            steps = np.where(searching, (high - low) / 16, abs(blocks[:, coordinate] - start))
            self.widths[coordinate] += 0.35 * (7 * steps - self.widths[coordinate])
            self.widths[coordinate] = self.widths[coordinate].clip(1e-300, 1e300)
        return density
