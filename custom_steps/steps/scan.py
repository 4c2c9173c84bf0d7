"""The updates of a model in their order, which `GibbsSweep` runs."""

from collections.abc import Collection

import numpy as np

from custom_steps.factors.structure import Structure
from custom_steps.graph.view import State
from custom_steps.steps.assignment import assign_updates
from custom_steps.steps.auxiliary import ScaleDraw, TeacherChoice, auxiliary_updates
from custom_steps.steps.clusters import CollapsedUpdate


class Scan:
    """One update for each of `names` that can have one, by default for every variable."""

    def __init__(self, structure: Structure, names: Collection[str] | None = None) -> None:
        self.structure, self.updates = structure, assign_updates(structure, names)
        distinct = dict.fromkeys(self.updates.values())
        pixels = [
            update
            for update in distinct
            if update.name in structure.per_pixel or isinstance(update, CollapsedUpdate)
        ]
        parameters = [update for update in distinct if update not in pixels]
        self.order = pixels + (auxiliary_updates(structure) if parameters else []) + parameters

    def __call__(
        self, state: State, rng: np.random.Generator, without: Collection[str] = ()
    ) -> None:
        """Update every variable once, except those named."""
        for update in self.order:
            if isinstance(update, TeacherChoice | ScaleDraw) or update.name not in without:
                update(state, rng)

    def reset(self) -> None:
        for update in self.updates.values():
            update.reset()
