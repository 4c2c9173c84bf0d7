"""The matrix of a linear mixing model: endmembers, or the loadings of probabilistic PCA."""

from typing import Self

import numpy as np

from custom_steps.factors.mixing import LinearMixing
from custom_steps.factors.recognition import is_truncated_at_zero
from custom_steps.factors.structure import Structure
from custom_steps.graph.view import State
from custom_steps.kernels.truncated import move_in_orthant
from custom_steps.steps.means import draw_from_precision
from custom_steps.steps.update import PriorParameters, Update, prior_family

ORTHANT_SCANS = 10


class LoadingsUpdate(Update):
    """A Bayesian regression of each band on the latent values, non-negative if its prior is."""

    method = "Gaussian Gibbs"

    def __init__(
        self, structure: Structure, name: str, mixing: LinearMixing, layout: np.ndarray
    ) -> None:
        super().__init__(structure, name)
        self.mixing, self.layout, self.prior = mixing, layout, PriorParameters(structure, name)
        self.is_positive = prior_family(structure, name) != "normal"
        self.reason = f"a normal prior on the mixing matrix of {mixing.name} is conjugate"

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        family, view = prior_family(structure, name), structure.view
        if family != "normal" and not is_truncated_at_zero(view, view.free[name]):
            return None
        match structure.children(name):
            case [LinearMixing() as mixing] if name not in mixing.spread.parents:
                layout = mixing.loadings.layout(structure.initial_state(), name)
                every_entry = np.arange(np.prod(view.shape(name)))
                if layout is not None and np.array_equal(np.sort(layout, None), every_entry):
                    return cls(structure, name, mixing, layout[0].T)
        return None

    def set_by_band(self, state: State, by_band: np.ndarray) -> None:
        """Set the variable from the mixing matrix as (d, R)."""
        value = np.empty(state[self.name].shape)
        value.ravel()[self.layout] = by_band
        state.set(self.name, value)

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        value = state[self.name]
        mean, sd = (
            np.broadcast_to(x, value.shape).ravel()[self.layout] for x in self.prior(state)[:2]
        )
        gram, cross = self.mixing.moments(state)
        weight = np.broadcast_to(self.mixing.spread(state)[0] ** -2.0, len(mean))[:, None]
        precision = weight[..., None] * gram + np.eye(len(gram)) / sd[:, None] ** 2
        linear = np.ascontiguousarray(weight * cross.T + mean / sd**2)
        if self.is_positive:
            by_band = np.ascontiguousarray(value.ravel()[self.layout])
            move_in_orthant(by_band, precision, linear, ORTHANT_SCANS, rng)
        else:
            by_band = draw_from_precision(precision, linear, rng)
        self.set_by_band(state, by_band)
