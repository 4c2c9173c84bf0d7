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
FEW_SITES, MOST_SCANS = 100, 3
"""Fewer sites than that get more scans, which then cost next to nothing."""


class AmountsUpdate(Update):
    """Exact Gibbs moves, which also redraw whether each amount is present."""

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

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        amounts, measurement, key = self.amounts, self.measurement, int(new_key(rng))
        labels, prior, values = (
            state.labels(amounts.field),
            amounts.prior(state),
            state[self.name].copy(),
        )
        pulls = [total.sd(state) ** -2.0 for total in self.totals]
        scans = min(FEW_SITES // len(amounts.drawn) + 1, MOST_SCANS)
        measurement.weights(state)  # Once, before the threads ask for them.

        def move(chunk: slice) -> None:
            own = amounts.drawn[chunk]
            precision = np.linalg.inv(measurement.covariances(state, own))
            linear, scale = np.matvec(precision, measurement.estimates[own]), amounts.scale[own]
            for total, pull in zip(self.totals, pulls, strict=True):
                precision += pull[own, None, None]
                linear += (pull[own] * total.totals[own])[:, None]
            shares, likelihood = (
                values[own] / scale,
                (precision * scale[..., None] ** 2, linear * scale),
            )
            sparse = prior.take(labels[own], 1), amounts.absent, amounts.trace
            move_amounts(
                shares, *likelihood, *sparse, scans, np.random.default_rng([key, chunk.start])
            )
            values[own] = shares * scale

        map_chunks(move, len(amounts.drawn), state.threads, AT_ONCE)
        state.set(self.name, values)
