"""Gibbs sweeps over a Potts field in which a Gaussian process couples every pair of sites."""

from typing import Self

import numpy as np
from scipy.special import softmax

from custom_steps.factors.indicators import IndicatorsFactor
from custom_steps.factors.structure import Structure
from custom_steps.graph.view import State
from custom_steps.kernels.vector_math import kernel
from custom_steps.simulation import total_logits
from custom_steps.steps.joint import JointUpdate
from custom_steps.steps.labels import LabelUpdate

VISITS = 1500
"""Sites that one update visits. A small field is swept many times, which costs next to nothing."""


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
        self.reason = (
            f"a Potts field whose couplings are minus the precision of {self.process.name}"
        )

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        children = structure.children(name)
        is_coupled = any(isinstance(c, IndicatorsFactor) and c.field == name for c in children)
        return cls(structure, name) if is_coupled else None

    def _alone(self, state: State) -> np.ndarray:
        """Each site's logits (n, K), without the process."""
        terms = [self.field.unary(state), *self.evidence(state)]
        return total_logits(terms, self.lattice.sites, self.n_labels).T.astype(float)

    def scatter(self, state: State, rng: np.random.Generator) -> None:
        below = softmax(self._alone(state), 1).cumsum(1)[:, :-1]
        state.set_labels(self.name, (below < rng.random((len(below), 1))).sum(1, np.int32))

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        labels, (unary, precision) = state.labels(self.name).copy(), self.process.as_potts(state)
        uniforms = rng.random((VISITS // len(labels) + 1, len(labels)))
        unary = np.ascontiguousarray(unary + self._alone(state))
        mean = _sweeps(labels, unary, precision, self.process.power, uniforms)
        if self.name in state.conditionals:
            state.conditionals[self.name] = mean
        state.set_labels(self.name, labels)


def process_parameters(structure: Structure) -> list[str]:
    """The variables in the means and the covariances of `GaussianIndicators`."""
    processes = [f for f in structure.factors.values() if isinstance(f, IndicatorsFactor)]
    return sorted({name for f in processes for name in f.parents} - structure.per_pixel)


class ProcessUpdate(JointUpdate):
    """The parameters of a process. Each value that is tried costs a Cholesky factor."""

    slides = 1

    def _reference(self) -> State:
        """Labels that have settled, since the parameters' mode depends on them."""
        state, rng = self.structure.initial_state(), np.random.default_rng(0)
        for name in self.structure.fields.keys() & self.structure.view.free.keys():
            if update := CoupledLabelUpdate.match(self.structure, name):
                update.scatter(state, rng)
                update(state, rng)
        return state
