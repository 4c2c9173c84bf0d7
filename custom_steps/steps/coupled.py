"""Gibbs sweeps over a Potts field in which a Gaussian process couples every pair of sites."""

from collections.abc import Collection
from typing import Self

import numpy as np
from pymc.logprob.transforms import LogTransform
from scipy.special import softmax

from custom_steps.factors.indicators import IndicatorsFactor
from custom_steps.factors.structure import Structure
from custom_steps.graph.view import State
from custom_steps.kernels.vector_math import kernel
from custom_steps.simulation import total_logits
from custom_steps.steps.joint import JointUpdate, Position
from custom_steps.steps.labels import LabelUpdate

VISITS, MOST_SWEEPS = 6000, 120
"""Sites that one update visits. A small field is swept many times, which costs next to nothing."""
DEGREES, START_POWER = 10, 2
FAR_SIDE, SLICED = 0.75 * np.pi, 0.25
"""The angle of a Metropolis move, and the share of updates that make a slice move besides."""
NUDGE = 0.02


@kernel
def _sweeps(
    labels: np.ndarray, unary: np.ndarray, precision: np.ndarray, power: float, uniforms: np.ndarray
) -> np.ndarray:
    """Redraw `labels` (n,) in place, once for each row of `uniforms` (sweeps, n).

    Returns the mean of the probabilities (n, K) that they were drawn from.
    """
    size, count = unary.shape
    sums, mean, odds = np.zeros((count, size)), np.zeros((size, count)), np.empty(count)
    for site in range(size):
        for other in range(size):
            sums[labels[site], other] += precision[site, other]
    for row in uniforms:
        for site in range(size):
            old = labels[site]
            for k in range(count):
                odds[k] = unary[site, k] - power * sums[k, site]
            odds[old] += power * precision[site, site]
            highest, total = odds.max(), 0.0
            for k in range(count):
                odds[k] = np.exp(odds[k] - highest)
                total += odds[k]
            new, below = 0, 0.0
            for k in range(count):
                below += odds[k]
                new += below < row[site] * total and k < count - 1
                mean[site, k] += odds[k] / (total * len(uniforms))
            if new != old:
                labels[site] = new
                for other in range(size):
                    sums[old, other] -= precision[site, other]
                    sums[new, other] += precision[site, other]
    return mean


@kernel
def _swaps(labels: np.ndarray, unary: np.ndarray, uniforms: np.ndarray) -> None:
    """Propose to exchange two labels everywhere, once for each row of `uniforms` (tries, 3).

    That leaves the couplings as they are, and no move of single sites could do it.
    """
    count = unary.shape[1]
    for row in uniforms:
        first, second, gain = int(row[0] * count), int(row[1] * count), 0.0
        for site, own in enumerate(labels):
            if (own - first) * (own - second) == 0:
                gain += unary[site, first + second - own] - unary[site, own]
        if np.exp(min(gain, 0.0)) > row[2]:
            for site, own in enumerate(labels):
                if (own - first) * (own - second) == 0:
                    labels[site] = first + second - own


class CoupledLabelUpdate(LabelUpdate):
    """p(z_s = k | rest) ∝ exp(unary - τ Σ_t C⁻¹_st [z_t = k]) × each other child's density."""

    method = "Potts Gibbs, coupled"

    def __init__(self, structure: Structure, name: str) -> None:
        super().__init__(structure, name)
        processes = [c for c in self.children if isinstance(c, IndicatorsFactor)]
        if len(processes) > 1 or self.field.has_edges:
            raise ValueError(
                f"{name!r} takes its couplings from {processes[0].name!r}, so it can have no beta"
                " and no second GaussianIndicators. Add their covariances."
            )
        self.process = processes[0]
        self.children.remove(self.process)
        self.reason = f"a Potts field coupled by minus the precision of {self.process.name}"

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        children = structure.children(name)
        is_coupled = any(isinstance(c, IndicatorsFactor) and c.field == name for c in children)
        return cls(structure, name) if is_coupled else None

    def _alone(self, state: State) -> np.ndarray:
        """Each site's logits (n, K), without the process."""
        terms = self.given(state)
        return total_logits(terms, self.lattice.sites, self.n_labels).T.astype(float)

    def scatter(self, state: State, rng: np.random.Generator) -> None:
        """Start near the evidence. Many wrong starts together could hold each other in place."""
        below = softmax(START_POWER * self._alone(state), 1).cumsum(1)[:, :-1]
        state.set_labels(self.name, (below < rng.random((len(below), 1))).sum(1, np.int32))

    def sweep(self, state: State, rng: np.random.Generator) -> np.ndarray:
        """Redraw the labels. Returns the mean of the probabilities that they were drawn from."""
        labels, (unary, precision) = state.labels(self.name).copy(), self.process.as_potts(state)
        uniforms = rng.random((min(VISITS // len(labels) + 1, MOST_SWEEPS), len(labels)))
        unary = np.ascontiguousarray(unary + self._alone(state))
        _swaps(labels, unary, rng.random((self.n_labels, 3)))
        mean = _sweeps(labels, unary, precision, self.process.power, uniforms)
        state.set_labels(self.name, labels)
        return mean

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        mean = self.sweep(state, rng)
        if self.name in state.conditionals:
            state.conditionals[self.name] = mean


def process_parameters(structure: Structure) -> list[str]:
    """The variables in the means and the covariances of `GaussianIndicators`."""
    processes = [f for f in structure.factors.values() if isinstance(f, IndicatorsFactor)]
    return sorted({name for f in processes for name in f.parents} - structure.per_pixel)


class ProcessUpdate(JointUpdate):
    """The parameters of a process. Each value that is tried costs a Cholesky factor.

    They move on ellipses around the mode that the present labels give them. A Metropolis move to
    the far side overrelaxes, so that parameters and labels do not hold each other back. A slice
    move (Nishihara, Murray and Adams 2014) cannot stick where that mode is a poor guess. A positive
    parameter moves by its cube root, in which a variance is nearly Gaussian (Wilson and Hilferty).
    """

    method = "elliptical slice"
    tuned = ("anchor",)

    def __init__(self, structure: Structure, names: Collection[str]) -> None:
        super().__init__(structure, names)
        view, state = structure.view, structure.initial_state()
        transforms = (view.model.rvs_to_transforms[view.free[name]] for name in self.parameters)
        sizes = [state[view.value_names[name]].size for name in self.parameters]
        self._is_log = np.repeat([isinstance(x, LogTransform) for x in transforms], sizes)
        self._origin = super()._get(state)
        self._processes = [f for f in self._factors if isinstance(f, IndicatorsFactor)]
        self.reset()

    def reset(self) -> None:
        self.anchor: np.ndarray | None = None
        """The parameters from which the mode is guessed. Tuning moves them to where it lies."""
        self._newton: tuple[np.ndarray, np.ndarray] | None = None

    def _get(self, state: State) -> np.ndarray:
        values = super()._get(state)
        return np.where(self._is_log, 3 * np.exp((values - self._origin) / 3), values)

    def _set(self, state: State, values: np.ndarray) -> None:
        logs = self._origin + 3 * np.log(np.maximum(values / 3, 1e-100))
        super()._set(state, np.where(self._is_log, logs, values))

    def _at(self, state: State, values: np.ndarray) -> Position:
        if not (roots := values[self._is_log]).min(initial=1) > 0:
            return Position(values, -np.inf)
        return Position(values, super()._at(state, values).density - np.log(roots).sum())

    def _bounds(self, start: np.ndarray) -> np.ndarray:
        return np.where(self._is_log[:, None], [0.05, 100], super()._bounds(start))

    def _reference(self) -> State:
        """The likeliest labels, since the parameters' mode depends on them."""
        state, rng = self.structure.initial_state(), np.random.default_rng(0)
        for name in sorted(self.structure.fields.keys() & self.structure.view.free.keys()):
            if update := CoupledLabelUpdate.match(self.structure, name):
                update.scatter(state, rng)
                state.set_labels(name, update.sweep(state, rng).argmax(1).astype(np.int32))
        return state

    def _statistics(self, state: State) -> np.ndarray:
        return np.concatenate([process.statistics(state) for process in self._processes])

    def _newton_step(self, state: State, anchor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A Newton step from the `anchor`, as an offset and a matrix on the labels' statistics."""
        densities, coefficients, axes = [], [], self._laplace[1]
        trial = State(state.view, state.point)
        for values in anchor + NUDGE * np.eye(len(anchor) + 1, len(anchor), -1):
            densities.append(self._at(trial, values).density)
            coefficients.append(np.concatenate([p.coefficients(trial) for p in self._processes]))
        gain, table = axes.T @ axes / NUDGE, np.c_[densities, coefficients]
        if not np.isfinite(table).all():
            return anchor, np.zeros_like(table[1:, 1:])
        steps = gain @ (table[1:] - table[0])
        return anchor + steps[:, 0] - steps[:, 1:] @ self._statistics(state), steps[:, 1:]

    def _mode(self, state: State) -> np.ndarray:
        """A guess from the labels alone. If it depended on the parameters, no move would hold."""
        anchor = self._laplace[0] if self.anchor is None else self.anchor
        offset, matrix = self._newton = self._newton or self._newton_step(state, anchor)
        mode = (offset + matrix @ self._statistics(state)).clip(*self._bounds(anchor).T)
        distance = np.linalg.norm(np.linalg.solve(self._laplace[1].T, mode - anchor))
        if state.tuning and distance > 2:
            self.anchor, self._newton = anchor + (mode - anchor) * min(2 / distance, 0.6), None
        return mode

    def _ellipse(
        self, state: State, at: Position, mode: np.ndarray, rng: np.random.Generator, slices: bool
    ) -> Position:
        axes, size = self._laplace[1], len(mode)
        white = np.linalg.solve(axes.T, at.values - mode)

        def excess(position: Position, white: np.ndarray) -> float:
            return position.density + (DEGREES + size) / 2 * np.log(DEGREES + white @ white)

        level = excess(at, white) - rng.standard_exponential()
        angle = rng.uniform(0, 2 * np.pi) if slices else FAR_SIDE
        spread = np.sqrt((DEGREES + white @ white) / rng.chisquare(DEGREES + size))
        other, low, high = spread * rng.standard_normal(size), angle - 2 * np.pi, angle
        while high - low > 1e-9:
            trial = white * np.cos(angle) + other * np.sin(angle)
            if excess(tried := self._at(state, mode + trial @ axes), trial) > level:
                return tried
            if not slices:
                break
            low, high = (angle, high) if angle < 0 else (low, angle)
            angle = rng.uniform(low, high)
        return at

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        at, mode = self._at(state, self._get(state)), self._mode(state)
        if state.tuning or rng.random() < SLICED:
            at = self._ellipse(state, at, mode, rng, slices=True)
        self._set(state, self._ellipse(state, at, mode, rng, slices=False).values)
