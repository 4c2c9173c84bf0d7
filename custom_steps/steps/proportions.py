"""Dirichlet probabilities of a field's labels, such as p(cluster | class), and of codes."""

from typing import Self

import numpy as np

from custom_steps.factors.confused_labels import ConfusedLabelsFactor
from custom_steps.factors.potts import PottsFactor
from custom_steps.factors.structure import Structure
from custom_steps.graph.view import State
from custom_steps.kernels.truncated import SMALLEST
from custom_steps.steps.update import PriorParameters, Update, prior_family, total_by_entry


def draw_dirichlet(concentration: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One draw for each row. In log space, since small concentrations underflow to 0."""
    logs = np.log(rng.gamma(concentration + 1))
    logs -= rng.standard_exponential(concentration.shape) / concentration
    weights = np.maximum(np.exp(logs - logs.max(-1, keepdims=True)), SMALLEST)
    return weights / weights.sum(-1, keepdims=True)


class ProportionsUpdate(Update):
    """Q[j] ~ Dirichlet(prior + the counts of each label among the pixels of parent label j)."""

    method = "Dirichlet Gibbs"

    def __init__(
        self, structure: Structure, name: str, field: PottsFactor, layout: np.ndarray
    ) -> None:
        super().__init__(structure, name)
        self.field, self.layout, self.prior = field, layout, PriorParameters(structure, name)
        self.reason = f"a Dirichlet prior on the probabilities of {field.name} is conjugate"

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        match prior_family(structure, name), structure.children(name):
            case "dirichlet", [PottsFactor(table=table) as field] if table and not field.is_pseudo:
                layout = table.layout(structure.initial_state(), name, np.exp)
                size = structure.view.shape(name)[-1]
                if layout is not None and layout.shape[1] == size:
                    whole_rows = layout[:, :1] // size * size + np.arange(size)
                    if np.array_equal(layout, whole_rows):
                        return cls(structure, name, field, layout)
        return None

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        counts = total_by_entry(self.layout, self.field.counts(state), state[self.name])
        state.set(self.name, draw_dirichlet(self.prior(state)[0] + counts, rng))


class ConfusionUpdate(Update):
    """C[j] ~ Dirichlet(prior + the counts of each code among the observed pixels of label j)."""

    method = "Dirichlet Gibbs"

    def __init__(self, structure: Structure, name: str, codes: ConfusedLabelsFactor) -> None:
        super().__init__(structure, name)
        self.codes, self.prior = codes, PriorParameters(structure, name)
        self.reason = f"a Dirichlet prior on the confusion of {codes.name} is conjugate"

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        match prior_family(structure, name), structure.children(name):
            case "dirichlet", [ConfusedLabelsFactor() as codes]:
                layout = codes.matrix.layout(structure.initial_state(), name)
                is_whole = layout is not None and layout.shape[1:] == structure.view.shape(name)
                if layout is not None and is_whole and (np.diff(layout.ravel()) == 1).all():
                    return cls(structure, name, codes)
        return None

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        state.set(self.name, draw_dirichlet(self.prior(state)[0] + self.codes.counts(state), rng))
