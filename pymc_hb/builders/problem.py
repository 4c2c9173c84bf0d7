"""All that a preset's model is declared from. The cube is no longer needed."""

from dataclasses import dataclass, field

import numpy as np

from pymc_hb.classify.stack import Stack
from pymc_hb.scene.basis import Basis
from pymc_hb.scene.inputs import Inputs
from pymc_hb.scene.layers import Layers
from pymc_hb.scene.scene import Scene
from pymc_hb.settings import Schedule
from pymc_hb.spec import Spec
from pymc_hb.unmix.clusters import Clustering
from pymc_hb.unmix.cover import CoverDraws
from pymc_hb.unmix.unmixer import Unmixing


@dataclass
class Problem:
    spec: Spec
    basis: Basis
    scene: Scene
    inputs: Inputs
    """What it was read from, for the files, the library and the user's classifier."""
    layers: Layers = field(default_factory=dict)
    stack: Stack | None = None
    scores: np.ndarray | None = None
    """(S, P, J): what the stack's learners say of each pixel."""
    lower: Unmixing | Clustering | None = None
    """The default models have an `Unmixing`. The others declare their own mixing."""
    cover: CoverDraws | None = None
    notes: list[str] = field(default_factory=list)
    variables: frozenset[str] = frozenset()
    """All that was declared from it, to tell if the model was changed since."""

    @property
    def kind(self) -> str:
        return self.spec.kind(self.scene.labels is not None)

    def can_be_split(self, schedule: Schedule) -> bool:
        """Whether its parts can be sampled apart. Pixel draws and a learnt beta need the grid."""
        needs_grid = schedule.keep_every or "beta_classes" in self.spec.priors
        return isinstance(self.lower, Unmixing) and not needs_grid

    def held_out_scores(self) -> np.ndarray:
        """(S, H, W, J): `scores` on the grid, with no labelled pixel's own patch in them."""
        scene = self.scene
        assert self.stack
        assert self.scores is not None
        assert scene.labels
        grid = np.zeros((len(self.scores), *scene.valid.shape, scene.labels.n_classes), np.float32)
        grid[:, scene.valid] = self.scores
        if scene.has_labels:
            rows = np.flatnonzero(scene.labels.labelled[scene.valid])
            grid[:, scene.labels.labelled] = self.stack.scores(scene, self.layers, rows, True)
        return grid
