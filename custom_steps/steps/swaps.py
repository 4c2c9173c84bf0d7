"""Moves that renumber a field's labels, together with the parameters that they index.

Single pixels cannot carry a chain from one numbering to another, however much better that is.
"""

from collections.abc import Collection
from itertools import combinations

import numpy as np
from scipy.optimize import linear_sum_assignment

from custom_steps.factors.structure import Structure
from custom_steps.graph.tables import label_axes
from custom_steps.graph.view import State
from custom_steps.simulation import total_logits

MOST_LABELS = 8
"""With more, the pairs are too many to try, and only the best assignment is."""
WITHIN_REACH = 20
"""A swap that lowers the log-density by more than this is not proposed again."""
SHARE_OF_SWEEPS = 0.1
"""A swap costs as much as a sweep of a small field, and is seldom taken."""


def renumbered(state: State, field: str, axes: dict[str, int], order: np.ndarray) -> State:
    """A new state in which label k is what label `order[k]` was."""
    after = State(state.view, state.point, state.tuning, state.threads)
    after.set_labels(field, np.argsort(order).astype(np.int32)[state.labels(field)])
    for name in axes.keys() & state.view.free.keys():
        after.set(name, state[name].take(order, axes[name]))
    return after


def is_same(first: float, second: float) -> bool:
    return bool(np.isclose(first, second, rtol=1e-9, atol=1e-6))


class LabelSwaps:
    """`owned` names the variables that may be changed. Other steps have the rest."""

    tuned = ("pairs",)

    def __init__(self, structure: Structure, name: str, owned: Collection[str]) -> None:
        self.structure, self.name, self.field = structure, name, structure.fields[name]
        axes = label_axes(structure.view, name)
        self.axes = {other: axis for other, axis in axes.items() if other in owned}
        self.reset()

    def reset(self) -> None:
        count = self.field.n_labels
        self.pairs = list(combinations(range(count if count <= MOST_LABELS else 0), 2))

    def _tried(self, state: State, order: np.ndarray) -> tuple[State, float]:
        with np.errstate(all="ignore"):
            after = renumbered(state, self.name, self.axes, order)
            is_allowed = all(np.isfinite(after[state.view.value_names[n]]).all() for n in self.axes)
            return after, self.structure.log_density(after) if is_allowed else -np.inf

    def _swapped(self, state: State, pair: tuple[int, int]) -> tuple[State, float]:
        order = np.arange(self.field.n_labels)
        order[list(pair)] = pair[::-1]
        return self._tried(state, order)

    def _best_assignment(self, state: State) -> np.ndarray:
        """By the terms that no renumbering of the parameters changes: priors and given labels."""
        field, count = self.field, self.field.n_labels
        fixed = [c for c in self.structure.children(self.name) if c.parents.isdisjoint(self.axes)]
        terms = [child.evidence(state, self.name, count) for child in fixed]
        if field.unary_parents.isdisjoint(self.axes):
            terms.append(field.unary(state))
        logits = total_logits(terms, field.lattice.sites, count)
        logits = np.maximum(logits - logits.max(0), -1e3)
        gains = np.array([np.bincount(state.labels(self.name), row, count) for row in logits])
        return linear_sum_assignment(gains + 1e-6 * np.eye(count), maximize=True)[1]

    def search(self, state: State) -> State:
        """The best numbering that is found. For tuning only: it also settles what to propose."""
        density = self.structure.log_density(state)
        after, found = self._tried(state, self._best_assignment(state))
        if found > density or not np.isfinite(density):
            state, density = after, found
        self.reset()
        while self.pairs:
            densities = {pair: self._swapped(state, pair)[1] for pair in self.pairs}
            densities = {pair: d for pair, d in densities.items() if not is_same(d, density)}
            best = max(densities, key=densities.__getitem__, default=None)
            if best is None or not densities[best] > density:
                self.pairs = [pair for pair, d in densities.items() if d > density - WITHIN_REACH]
                break
            state, density = self._swapped(state, best)
        return state

    def __call__(self, state: State, rng: np.random.Generator) -> State:
        """One Metropolis swap. One that changes nothing is declined: it would only confuse."""
        if not self.pairs or rng.random() > SHARE_OF_SWEEPS:
            return state
        density = self.structure.log_density(state)
        after, found = self._swapped(state, self.pairs[rng.integers(len(self.pairs))])
        is_taken = found - density > -rng.standard_exponential() and not is_same(found, density)
        return after if is_taken else state
