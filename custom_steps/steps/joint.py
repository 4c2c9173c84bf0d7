"""Exact moves of a few correlated parameters together, guided by a Laplace approximation."""

from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize

from custom_steps.factors.amounts import MeasuredTotal, Measurement
from custom_steps.factors.calibration import Calibration
from custom_steps.factors.structure import Structure
from custom_steps.graph.view import State
from custom_steps.steps.update import Update

WIDTH, MOST_TRIES = 7.0, 40
"""A slice's first width, in standard deviations, and how often it may shrink."""
JUMPS, DEGREES = 3, 6


class Position(NamedTuple):
    values: np.ndarray
    """All parameters, on their unconstrained scales."""
    density: float


def error_parameters(structure: Structure) -> dict[str, list[str]]:
    """Each variable that sets a measurement's errors, with the measurements that it sets."""
    found: dict[str, list[str]] = {}
    for factor in structure.factors.values():
        if isinstance(factor, Measurement | MeasuredTotal):
            for name in sorted(n for n in factor.parents if factor.seen_by(n) is None):
                found.setdefault(name, []).append(factor.name)
    return found


class JointUpdate(Update):
    """Where several parameters can explain one thing, moving one at a time would crawl."""

    method = "joint slice and Metropolis"

    def __init__(self, structure: Structure, names: Collection[str], name: str = "") -> None:
        super().__init__(structure, name or min(names))
        self.parameters, view = sorted(names), structure.view
        children = dict.fromkeys(c for n in self.parameters for c in structure.children(n))
        self._factors = [*children | dict.fromkeys(structure.factors[n] for n in self.parameters)]
        self._jacobians = [*filter(None, map(view.log_jacobian, self.parameters))]
        self.reason = f"learnt together from {' and '.join(c.name for c in children) or 'nothing'}"

    def _get(self, state: State) -> np.ndarray:
        return np.concatenate([state[state.view.value_names[n]].ravel() for n in self.parameters])

    def _set(self, state: State, values: np.ndarray) -> None:
        for name in self.parameters:
            like = state[state.view.value_names[name]]
            state.set_transformed(name, values[: like.size].reshape(like.shape))
            values = values[like.size :]

    def _terms(self, state: State) -> list[np.ndarray]:
        return [f.log_terms(state) for f in self._factors] + [j(state) for j in self._jacobians]

    def _at(self, state: State, values: np.ndarray) -> Position:
        """Leaves the `values` in the state."""
        self._set(state, values)
        total = float(sum(part.sum() for part in self._terms(state)))
        return Position(values, total if np.isfinite(total) else -np.inf)

    def _bounds(self, start: np.ndarray) -> np.ndarray:
        """(n, 2): where the mode is looked for."""
        return np.c_[start - 12, start + 12]

    def _reference(self) -> State:
        """The other variables' values, for the approximation."""
        return self.structure.initial_state()

    @cached_property
    def _laplace(self) -> tuple[np.ndarray, np.ndarray]:
        """The mode, and axes of one standard deviation, the longest first. Any would be valid."""
        state = self._reference()

        def loss(values: np.ndarray) -> float:
            return min(-self._at(state, values).density, 1e12)

        start = self._get(state)
        bounds = self._bounds(start)
        mode = optimize.minimize(loss, start, method="L-BFGS-B", bounds=bounds).x
        steps, bends = 0.02 * np.eye(len(mode)), np.empty((len(mode), len(mode)))
        for i, j in zip(*np.tril_indices(len(mode)), strict=True):
            along, across = steps[i] + steps[j], steps[i] - steps[j]
            gain = loss(mode + along) + loss(mode - along) - loss(mode + across)
            bends[i, j] = bends[j, i] = (gain - loss(mode - across)) / 0.04**2
        curvatures, axes = np.linalg.eigh(bends)
        return mode, (axes / np.sqrt(curvatures.clip(0.25, 1e8))).T

    def scatter(self, state: State, rng: np.random.Generator) -> None:
        mode, axes = self._laplace
        if not np.isfinite(self._at(state, mode + rng.normal(0, 2, len(axes)) @ axes).density):
            self._set(state, mode)

    def _jump(self, state: State, at: Position, rng: np.random.Generator) -> Position:
        """A Metropolis move to an independent draw from Student's t around the mode."""
        mode, axes = self._laplace

        def excess(position: Position) -> float:
            white = np.linalg.solve(axes.T, position.values - mode)
            return position.density + (DEGREES + len(mode)) / 2 * np.log(DEGREES + white @ white)

        white = rng.standard_normal(len(mode)) * np.sqrt(DEGREES / rng.chisquare(DEGREES))
        tried = self._at(state, mode + white @ axes)
        return tried if excess(tried) > excess(at) - rng.standard_exponential() else at

    def _slide(
        self, state: State, at: Position, axis: np.ndarray, rng: np.random.Generator
    ) -> Position:
        """A slice move (Neal 2003), which also works where the approximation is poor."""
        level, width = at.density - rng.standard_exponential(), WIDTH * rng.lognormal(0, 0.5)
        low = -width * rng.random()
        high = low + width
        for _ in range(MOST_TRIES):
            step = rng.uniform(low, high)
            if (tried := self._at(state, at.values + step * axis)).density > level:
                return tried
            low, high = (step, high) if step < 0 else (low, step)
        return at

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        at, axes = self._at(state, self._get(state)), self._laplace[1]
        for axis in (axes[0], axes[rng.integers(len(axes))]):
            at = self._slide(state, at, axis, rng)
        for _ in range(JUMPS):
            at = self._jump(state, at, rng)
        self._set(state, at.values)


class CalibrationUpdate(JointUpdate):
    """The parameters together, then the patches' shifts. The field's own update must follow."""

    method = "collapsed slice and Metropolis"

    def __init__(
        self, structure: Structure, calibration: Calibration, names: Collection[str] | None
    ) -> None:
        view, labels, self.calibration = structure.view, calibration.labels, calibration
        free = [name for name in view.free if names is None or name in names]
        continuous = {name for name in free if view.is_continuous(name)}
        super().__init__(structure, continuous & calibration.parameters, calibration.field.name)
        self.shifts = labels.shifts if labels.shifts in free else None
        self.reason = f"learnt from {labels.name}, with {self.name} summed out"
        summed_out = (self.name, labels.name, labels.shifts)
        self._factors = [f for f in self._factors if f.name not in summed_out]

    def _terms(self, state: State) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            patches, lone = self.calibration.by_shift(state)
        return [*super()._terms(state), np.logaddexp.reduce(patches, 1), lone]

    def scatter(self, state: State, rng: np.random.Generator) -> None:
        count, size = self.calibration.field.n_labels, self.calibration.field.lattice.size
        state.set_labels(self.name, rng.integers(count, size=size, dtype=np.int32))
        if self.parameters:
            super().scatter(state, rng)

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        if self.parameters:
            super().__call__(state, rng)
        if self.shifts:
            table = self.calibration.by_shift(state)[0]
            state.set(self.shifts, (table + rng.gumbel(size=table.shape)).argmax(1))
