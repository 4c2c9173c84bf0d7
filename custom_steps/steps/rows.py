"""Metropolis moves of all rows of a variable at once, where they are independent given the rest."""

from collections.abc import Callable
from itertools import combinations
from typing import Self

import numpy as np

from custom_steps.factors.shares import DirichletClusters
from custom_steps.factors.structure import Structure
from custom_steps.graph.probing import find_owners
from custom_steps.graph.view import State
from custom_steps.kernels.vector_math import new_key
from custom_steps.kernels.walks import accept, propose
from custom_steps.steps.update import Update

Terms = Callable[[State], np.ndarray]

ADAPTATIONS = (1, 2, 3, 5, 10, 15, 25, 40, 80, 160)
"""The tuning moves before which each row's proposal is fitted to its curvature."""
CHECK_EVERY = 20
"""Updates between two checks of the rows' independence."""


class RowMoves(Update):
    """A random walk on the unconstrained scale. Each row has a proposal of its own shape."""

    tuned = ("axes",)
    moves, climbs = 1, False
    """Moves in one update; whether a row also goes uphill when its proposal is fitted."""

    def __init__(self, structure: Structure, name: str, count: int) -> None:
        super().__init__(structure, name)
        self.count, self.key = count, structure.view.value_names[name]
        self.shape = structure.view.point[self.key].shape
        self.terms: list[tuple[Terms, np.ndarray | None]] = []
        """Each part of the density, and the row of each of its terms, unless they are in order."""
        self.reset()

    def reset(self) -> None:
        size = int(np.prod(self.shape)) // self.count
        self.axes = np.tile(0.01 * np.eye(size), (self.count, 1, 1))
        """(rows, D, D): for each row, D steps of one standard deviation."""
        self._calls = 0

    def _put(self, state: State, rows: np.ndarray) -> State:
        if not np.may_share_memory(rows, state[self.key]):
            state.set_transformed(self.name, rows.reshape(self.shape))
        return state

    def takes(self, *parts: Terms | None) -> bool:
        """Add `parts` to the density. Tells whether each of their terms depends on one row."""
        view, rng = self.structure.view, np.random.default_rng(0)
        state, rows = view.generic_state(rng), np.arange(self.count)
        settings = np.stack([view.generic_state(rng)[self.key] for _ in range(2)])
        settings = settings.reshape(2, self.count, -1)
        for part in filter(None, parts):

            def terms(choice: np.ndarray, part: Terms = part) -> np.ndarray:
                return np.ravel(part(self._put(state, settings[choice, rows])))

            if (owners := find_owners(terms, self.count, 2)) is None:
                return False
            is_in_order = len(owners) == self.count and ((owners == rows) | (owners < 0)).all()
            self.terms.append((part, None if is_in_order else owners + 1))
        return True

    def _density(self, state: State, rows: np.ndarray, first: int = 0) -> np.ndarray:
        """(rows,), from the `first` part on. Leaves the `rows` in the state."""
        total, state = np.zeros(self.count), self._put(state, rows)
        for part, owners in self.terms[first:]:
            terms = np.ravel(part(state))
            total += terms if owners is None else np.bincount(owners, terms, self.count + 1)[1:]
        return np.fmax(total, -np.inf)

    def _adapt(self, state: State, rows: np.ndarray, first: int = 0) -> np.ndarray:
        """Fit the `axes` by differences along them. Returns Newton's step for each row."""
        steps, size = self.axes.swapaxes(0, 1) / 2, rows.shape[1]
        here = self._density(state, rows, first)
        up, down = (
            np.array([self._density(state, rows + sign * step, first) for step in steps]) - here
            for sign in (1, -1)
        )
        bends = -(up + down).T[:, None] * np.eye(size)
        for i, j in combinations(range(size), 2):
            both = self._density(state, rows + steps[i] + steps[j], first) - here
            bends[:, i, j] = bends[:, j, i] = up[i] + up[j] - both
        # Beside a wall the differences are not finite, and the steps only shrink.
        is_finite = np.isfinite(bends).all((1, 2))[:, None]
        values, turns = np.linalg.eigh(np.where(is_finite[..., None], 4 * bends, 2 * np.eye(size)))
        turns = turns.mT / np.sqrt(abs(values).clip(0.1, 1e4))[..., None]
        self.axes = turns @ self.axes
        slopes = np.matvec(turns, np.where(is_finite, (up - down).T, 0))
        return np.vecmat(slopes, self.axes)

    def _climb(self, state: State, rows: np.ndarray, first: int = 0) -> np.ndarray:
        """The `rows`, or where it is higher a part of Newton's step from them."""
        step, best = self._adapt(state, rows, first), self._density(state, rows, first)
        step /= np.maximum(abs(step).max(1, keepdims=True) / abs(rows).max(initial=1), 1)
        for trial in (rows + step, rows + step / 4):
            tried = self._density(state, trial, first)
            rows, best = np.where((tried > best)[:, None], trial, rows), np.maximum(tried, best)
        return rows

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        rows, self._calls = state[self.key].reshape(self.count, -1), self._calls + 1
        with np.errstate(all="ignore"):
            if state.tuning and self._calls in ADAPTATIONS and self.climbs:
                rows = self._climb(state, self._climb(state, rows))
            elif state.tuning and self._calls in ADAPTATIONS:
                self._adapt(state, rows)
            density = self._density(state, rows)
            for _ in range(self.moves):
                length = rng.lognormal(np.log(2.2 / np.sqrt(rows.shape[1])), 0.3)
                trial = propose(rows, self.axes, length, new_key(rng))
                rows = accept(rows, density, trial, self._density(state, trial), new_key(rng))
            # A maximum or a switch can hide a dependence until the values cross.
            if self._calls % CHECK_EVERY == 1 and not np.allclose(
                self._density(state, rows), density
            ):
                raise ValueError(
                    f"The rows of {self.name!r} turned out to depend on each other. Give it a step"
                    f" of your own: step=pm.NUTS([model[{self.name!r}]])."
                )
        self._put(state, rows)


class PixelUpdate(RowMoves):
    """Any continuous variable with a row for each pixel, whatever its prior and its use."""

    method = "Metropolis, all pixels at once"

    def __init__(self, structure: Structure, name: str, count: int) -> None:
        super().__init__(structure, name, count)
        self.reason = "its pixels are independent given the rest"
        self._n_own = 0

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        if not (count := structure.pixel_rows(name)):
            return None
        update, own = cls(structure, name, count), structure.factors[name]
        jacobian: Terms | None = structure.view.log_jacobian(name)
        if isinstance(own, DirichletClusters) and jacobian:
            jacobian = own.log_jacobian
        if not update.takes(own.row_terms, jacobian):
            return None
        update._n_own = len(update.terms)
        return update if update.takes(*(child.row_terms for child in update.children)) else None

    def approach_data(self, state: State) -> None:
        """One step of a start towards the values that the data alone suggest."""
        with np.errstate(all="ignore"):
            rows = state[self.key].reshape(self.count, -1)
            moved = self._climb(state, rows, self._n_own)
            self._put(
                state, np.where(np.isfinite(self._density(state, moved))[:, None], moved, rows)
            )
