"""The parameters of a field and of its labels' errors, drawn with the field summed out."""

from collections.abc import Callable, Collection
from functools import cached_property

import numpy as np
from scipy import optimize

from custom_steps.factors.calibration import Calibration
from custom_steps.factors.structure import Structure
from custom_steps.graph.view import State
from custom_steps.steps.update import Update

DEGREES, MOVES = 10, 3
"""Of the Student's t that each axis of an ellipse is drawn from; the least moves in a sweep."""

_WARPS: dict[str, tuple[Callable, Callable, Callable]] = {
    "": (np.asarray, np.asarray, np.zeros_like),
    "log": (lambda x: np.exp(x / 2), lambda u: 2 * np.log(u), lambda u: -np.log(u)),
    "logodds": (
        lambda x: np.arctan(np.exp(x / 2)),
        lambda u: 2 * np.log(np.tan(u)),
        lambda u: -np.log(np.sin(2 * u)) + 0 * np.log(u * (np.pi / 2 - u)),
    ),
}
"""By PyMC's transform: to a scale on which such posteriors are nearly Gaussian, back, and the log
of that slope. They are the square root of a positive value, and the angle of a probability."""


class CalibrationUpdate(Update):
    """The parameters together, then the patches' shifts. The field's own update must follow.

    The parameters move by generalised elliptical slice sampling (Nishihara, Murray and Adams
    2014) around a Laplace approximation, so that their correlations do not slow the chain.
    """

    method = "collapsed elliptical slice"

    def __init__(
        self, structure: Structure, calibration: Calibration, names: Collection[str] | None
    ) -> None:
        super().__init__(structure, calibration.field.name)
        view, labels, self.calibration = structure.view, calibration.labels, calibration
        free = sorted(name for name in view.free if names is None or name in names)
        self.parameters = [
            n
            for n in free
            if n in calibration.parameters and view.free[n].dtype.startswith("float")
        ]
        self.shifts = labels.shifts if labels.shifts in free else None
        self.reason = f"learnt from {labels.name}, with {self.name} summed out"
        # Beside a large field's own update, more moves cost nothing, and they spare it sweeps.
        self._moves = MOVES + min(calibration.field.lattice.size // 20_000, 5)
        summed_out = (self.name, labels.name, labels.shifts)
        near = (f for n in self.parameters for f in (structure.factors[n], *structure.children(n)))
        self._factors = [f for f in dict.fromkeys(near) if f.name not in summed_out]
        self._jacobians = [*filter(None, map(view.log_jacobian, self.parameters))]
        transforms = (view.model.rvs_to_transforms[view.free[name]] for name in self.parameters)
        self._warps = [_WARPS.get(getattr(t, "name", ""), _WARPS[""]) for t in transforms]

    def _get(self, state: State) -> np.ndarray:
        parts = zip(self.parameters, self._warps, strict=True)
        return np.concatenate(
            [warp[0](state[state.view.value_names[n]].ravel()) for n, warp in parts]
        )

    def _set(self, state: State, values: np.ndarray) -> float:
        """Returns the logarithm of the warps' Jacobian, which is NaN outside their range."""
        total = 0.0
        for name, (_, back, log_slope) in zip(self.parameters, self._warps, strict=True):
            like = state[state.view.value_names[name]]
            own, values = values[: like.size], values[like.size :]
            state.set_transformed(name, back(own).reshape(like.shape))
            total += log_slope(own).sum()
        return total

    def _log_density(self, state: State, values: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            if np.isnan(warping := self._set(state, values)):
                return -np.inf
            terms = [f.log_terms(state) for f in self._factors] + [
                j(state) for j in self._jacobians
            ]
            terms.append(self.calibration.channel.log_likelihoods(*self.calibration.parts(state)))
        return float(
            np.nan_to_num(warping + sum(part.sum() for part in terms), nan=-np.inf, neginf=-np.inf)
        )

    @cached_property
    def _laplace(self) -> tuple[np.ndarray, np.ndarray]:
        """A centre and a root of a covariance. Any others would be valid too, but slower."""
        state = self.structure.initial_state()

        def loss(values: np.ndarray) -> float:
            return min(-self._log_density(state, values), 1e12)

        def warped(plain: np.ndarray) -> np.ndarray:
            ends = np.cumsum([state[state.view.value_names[n]].size for n in self.parameters])
            parts = zip(self._warps, np.split(plain, ends[:-1]), strict=True)
            return np.concatenate([warp[0](part) for warp, part in parts])

        first = np.concatenate([state[state.view.value_names[n]].ravel() for n in self.parameters])
        options = {"eps": 1e-3, "ftol": 1e-6}
        best = optimize.minimize(
            lambda x: loss(warped(x)), first, method="L-BFGS-B", options=options
        ).x
        mode, units = warped(best), np.maximum(warped(best + 0.5) - warped(best - 0.5), 1e-9)
        steps, lowest = 0.05 * np.diag(units), loss(mode)
        bends = np.zeros(steps.shape)
        for i, j in zip(*np.tril_indices(len(mode)), strict=True):
            both = steps[i] + steps[j] * (i != j)
            bends[i, j] = bends[j, i] = (
                loss(mode + both) + loss(mode - both) - 2 * lowest
            ) / 0.05**2
        own = np.diag(bends)
        curvatures, axes = np.linalg.eigh((bends - own - own[:, None]) / 2 + np.diag(1.5 * own))
        return mode, units[:, None] * axes / np.sqrt(np.clip(curvatures, 0.1, 1e8)) @ axes.T

    def _move(
        self, state: State, white: np.ndarray, density: float, rng: np.random.Generator
    ) -> tuple:
        mode, root = self._laplace
        shape = (DEGREES + 1) / 2

        def over_t(density: float, white: np.ndarray) -> float:
            return density + shape * np.log1p(white**2 / DEGREES).sum()

        level = over_t(density, white) - rng.standard_exponential()
        variances = (DEGREES + white**2) / 2 / rng.gamma(shape, size=len(mode))
        other = rng.standard_normal(len(mode)) * np.sqrt(variances)
        angle = rng.uniform(0, 2 * np.pi)
        low, high = angle - 2 * np.pi, angle
        while high - low > 1e-9:
            trial = white * np.cos(angle) + other * np.sin(angle)
            if over_t(found := self._log_density(state, mode + root @ trial), trial) > level:
                return trial, found
            low, high = (angle, high) if angle < 0 else (low, angle)
            angle = rng.uniform(low, high)
        return white, self._log_density(state, mode + root @ white)

    def scatter(self, state: State, rng: np.random.Generator) -> None:
        """Start far from other chains: labels at random, parameters up to three times too wide."""
        field = self.calibration.field
        state.set_labels(
            self.name, rng.integers(field.n_labels, size=field.lattice.size, dtype=np.int32)
        )
        if self.parameters:
            mode, root = self._laplace
            offset = 3 * root @ rng.standard_normal(len(mode))
            for share in (1, 0.7, 0.5, 0.3, 0):
                if np.isfinite(self._log_density(state, mode + share * offset)):
                    break

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        if self.parameters:
            (mode, root), values = self._laplace, self._get(state)
            white, density = np.linalg.solve(root, values - mode), self._log_density(state, values)
            for _ in range(self._moves):
                white, density = self._move(state, white, density, rng)
            # A reflection undoes much of the correlation that those leave, for one evaluation.
            if (
                not self._log_density(state, mode - root @ white)
                > density - rng.standard_exponential()
            ):
                self._set(state, mode + root @ white)
        if self.shifts:
            channel = self.calibration.channel
            table = channel.by_shift(*self.calibration.parts(state))[: channel.n_patches]
            state.set(self.shifts, (table + rng.gumbel(size=table.shape)).argmax(1))
