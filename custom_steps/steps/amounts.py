"""Each pixel's sparse amounts, given its cluster and its measurement."""

from typing import Self

import numpy as np

from custom_steps.factors.amounts import MeasuredTotal, Measurement
from custom_steps.factors.structure import Structure
from custom_steps.graph.view import State
from custom_steps.kernels.amounts import move_amounts
from custom_steps.kernels.chunks import map_chunks
from custom_steps.kernels.vector_math import new_key
from custom_steps.steps.update import Update

AT_ONCE = 1024


class AmountsUpdate(Update):
    """Exact Gibbs moves. Nothing else is drawn given the amounts, so `draw` may skip sites."""

    method = "sparse Gibbs"

    def __init__(
        self, structure: Structure, name: str, measurement: Measurement, totals: list[MeasuredTotal]
    ) -> None:
        super().__init__(structure, name)
        self.amounts, self.measurement, self.totals = measurement.amounts, measurement, totals
        self.reason = f"absent or normal given {self.amounts.field}, and seen in {measurement.name}"

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        children = structure.children(name)
        totals = [child for child in children if isinstance(child, MeasuredTotal)]
        match [child for child in children if child not in totals]:
            case [Measurement() as measurement]:
                return cls(structure, name, measurement, totals)
        return None

    def draw(
        self, state: State, sites: np.ndarray, start: np.ndarray, scans: int, key: int
    ) -> np.ndarray:
        """The amounts (n, R) of some `sites`, after `scans` moves of each from `start`."""
        amounts, measurement = self.amounts, self.measurement
        labels, prior = state.labels(amounts.field), amounts.prior(state)
        pulls = [np.broadcast_to(total.sd(state), amounts.size) ** -2.0 for total in self.totals]
        measurement.weights(state)

        def move(chunk: slice) -> np.ndarray:
            own = sites[chunk]
            precision = np.linalg.inv(measurement.covariances(state, own))
            linear, scale = np.matvec(precision, measurement.estimates[own]), amounts.scale[own]
            for total, pull in zip(self.totals, pulls, strict=True):
                precision += pull[own, None, None]
                linear += (pull[own] * total.totals[own])[:, None]
            shares, rng = start[chunk] / scale, np.random.default_rng([key, chunk.start])
            likelihood = precision * scale[..., None] ** 2, linear * scale
            own_prior = prior.take(labels[own], 1)
            move_amounts(shares, *likelihood, own_prior, amounts.absent, amounts.trace, scans, rng)
            return shares * scale

        return np.concatenate(map_chunks(move, len(sites), state.threads, AT_ONCE))

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        sites = np.arange(self.amounts.size)
        state.set(self.name, self.draw(state, sites, state[self.name], 1, int(new_key(rng))))
