"""Conjugate draws of probabilities: of a field's labels, of codes, and that a label is right."""

from typing import Self

import numpy as np

from custom_steps.factors.observed_labels import ConfusedLabelsFactor, NoisyLabelsFactor
from custom_steps.factors.potts import PottsFactor
from custom_steps.factors.structure import Structure
from custom_steps.graph.view import State
from custom_steps.kernels.truncated import SMALLEST
from custom_steps.steps.update import Conjugate, prior_family


def draw_dirichlet(concentration: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One draw for each row. In log space, since small concentrations underflow to 0."""
    logs = np.log(rng.gamma(concentration + 1))
    logs -= rng.standard_exponential(concentration.shape) / concentration
    weights = np.maximum(np.exp(logs - logs.max(-1, keepdims=True)), SMALLEST)
    return weights / weights.sum(-1, keepdims=True)


class ProportionsUpdate(Conjugate):
    """Q[j] ~ Dirichlet(prior + the counts of each label among the pixels of parent label j)."""

    method, because = "Dirichlet Gibbs", "a Dirichlet prior on the probabilities of {} is conjugate"

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        match prior_family(structure, name), structure.children(name):
            case "dirichlet", [PottsFactor(table=table) as field] if table and not field.is_pseudo:
                layout = table.layout(structure.initial_state(), name, np.exp)
                size = structure.view.shape(name)[-1]
                if layout is not None and layout.shape[1] == size:
                    whole_rows = layout[:, :1] // size * size + np.arange(size)
                    if np.array_equal(layout, whole_rows):
                        return cls(structure, name, layout)
        return None

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        counts = self.totals(state, self.child.counts(state))
        state.set(self.name, draw_dirichlet(self.prior(state)[0] + counts, rng))


class ConfusionUpdate(Conjugate):
    """C[j] ~ Dirichlet(prior + the counts of each code among the observed pixels of label j)."""

    method, because = "Dirichlet Gibbs", "a Dirichlet prior on the confusion of {} is conjugate"

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        match prior_family(structure, name), structure.children(name):
            case "dirichlet", [ConfusedLabelsFactor() as codes]:
                layout = codes.matrix.layout(structure.initial_state(), name)
                is_whole = layout is not None and layout.shape[1:] == structure.view.shape(name)
                if layout is not None and is_whole and (np.diff(layout.ravel()) == 1).all():
                    return cls(structure, name)
        return None

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        state.set(self.name, draw_dirichlet(self.prior(state)[0] + self.child.counts(state), rng))


class ConfidenceUpdate(Conjugate):
    """η ~ Beta(a + labels that agree with the field, b + those that do not), by source."""

    method, because = "beta Gibbs", "a beta prior on the confidence of {} is conjugate"

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        match prior_family(structure, name), structure.children(name):
            case "beta", [NoisyLabelsFactor() as labels]:
                layout = labels.confidence.layout(structure.initial_state(), name)
                return None if layout is None else cls(structure, name, layout)
        return None

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        first, second = self.prior(state)
        right, wrong = (self.totals(state, x) for x in self.child.tally(state))
        drawn = rng.beta(first + right, second + wrong)
        state.set(self.name, np.asarray(np.clip(drawn, 1e-15, 1 - 1e-15)))
