"""How unlike every class a pixel is."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from pymc_hb.classify.ensemble import Likeness
from pymc_hb.saved import Saved
from pymc_hb.scene.layers import Layers, rows_of

VIEWS = (("bands",), ("whitened_2", "shape"))
MOST_KNOWN, DOUBT_POWER = 400, 0.25


@dataclass(frozen=True)
class Novelty(Saved):
    views: tuple[Likeness, ...]
    middle: float = 0.0
    spread: float = 1.0

    @classmethod
    def fit(cls, known: Layers, scene: Layers, sureness: np.ndarray) -> "Novelty":
        """From labelled pixels, and a sample of the `scene` with its highest probabilities.

        The scale is set by the bulk of that sample, so that a twentieth of ordinary pixels pass
        0.95 even where much of the scene is novel.
        """
        known = rows_of(
            known, np.random.default_rng(0).permutation(len(known["bands"]))[:MOST_KNOWN]
        )
        views = tuple(Likeness.of(known, names) for names in VIEWS)
        low, middle, high = np.quantile(cls(views).unlikeness(scene, sureness), [0.16, 0.5, 0.95])
        spread = min((high - middle) / 1.645, 2 * (middle - low))
        return cls(views, float(middle), float(max(spread, 1e-3)))

    def unlikeness(self, layers: Layers, sureness: np.ndarray) -> np.ndarray:
        distances = np.mean([np.log(view(layers)) for view in self.views], 0)
        return distances + DOUBT_POWER / 2 * np.log(1.05 - sureness)

    def __call__(self, layers: Layers, sureness: np.ndarray) -> np.ndarray:
        """(n,), from 0 to 1. Far out it rises slowly, so that it still ranks the pixels."""
        z = (self.unlikeness(layers, sureness) - self.middle) / self.spread
        return ndtr(np.where(z > 2, 2 + np.log(np.maximum(z, 2) - 1) / 2, z)).astype(np.float32)
