"""The probability that a label is right."""

from typing import Self

import numpy as np

from custom_steps.factors.noisy_labels import NoisyLabelsFactor
from custom_steps.factors.structure import Structure
from custom_steps.graph.view import State
from custom_steps.steps.update import PriorParameters, Update, prior_family, total_by_entry


class ConfidenceUpdate(Update):
    """η ~ Beta(a + labels that agree with the field, b + those that do not), by source."""

    method = "beta Gibbs"

    def __init__(
        self, structure: Structure, name: str, labels: NoisyLabelsFactor, layout: np.ndarray
    ) -> None:
        super().__init__(structure, name)
        self.labels, self.layout, self.prior = labels, layout, PriorParameters(structure, name)
        self.reason = f"a beta prior on the confidence of {labels.name} is conjugate"

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        match prior_family(structure, name), structure.children(name):
            case "beta", [NoisyLabelsFactor() as labels]:
                layout = labels.confidence.layout(structure.initial_state(), name)
                if layout is not None:
                    return cls(structure, name, labels, layout)
        return None

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        (first, second), like = self.prior(state), state[self.name]
        right, wrong = (total_by_entry(self.layout, x, like) for x in self.labels.tally(state))
        drawn = rng.beta(first + right, second + wrong)
        state.set(self.name, np.asarray(np.clip(drawn, 1e-15, 1 - 1e-15)))
