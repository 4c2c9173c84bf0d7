"""A recipe with the pixels and the labels that it is applied to."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.labels.training import TrainingLabels
from pymc_hb.presets.recipe import Recipe
from pymc_hb.settings import Settings
from pymc_hb.spectra.projection import Projected


@dataclass
class Problem:
    """All that a preset's model is declared from. The cube is no longer needed."""

    recipe: Recipe
    pixels: Projected
    labels: TrainingLabels | None
    grid: dict[str, xr.Variable] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    files: list[str] = field(default_factory=list)
    feature_rows: np.ndarray | None = None
    given: np.ndarray | None = None
    """(P, J): the user's own class probabilities."""
    scores: np.ndarray | None = None
    """(S, H, W, J): the evidence of each source."""
    novelty: np.ndarray | None = None
    variables: frozenset[str] = frozenset()
    """The free variables that were declared from it, to tell if the model was changed since."""

    @property
    def settings(self) -> Settings:
        return self.recipe.settings

    @property
    def certain(self) -> np.ndarray:
        """The labels (H, W) that the user vouches for."""
        return np.broadcast_to(np.asarray(self.settings.confidence) == 1, self.pixels.valid.shape)

    def with_recipe(self, **changes: Any) -> "Problem":
        return replace(self, recipe=replace(self.recipe, **changes))
