"""The labels that the classifiers learn from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_hb.spectra.layers import CONTEXT, Layers

CORE, MOST, MOST_A_SIDE = 700, 3000, 8
"""Teachers for what is costly; teachers in all; a patch's most for each pixel of its side."""


def thinned(patches: np.ndarray, classes: np.ndarray, count: int) -> np.ndarray:
    """Positions of some labels, from each of the `patches` by the square root of its size.

    There are about `count`, or up to twice as many if each comes from another patch. Those for a
    smaller `count` are among those for a larger.
    """
    rng, sizes = np.random.default_rng(0), np.bincount(patches)

    def turns(groups: np.ndarray) -> np.ndarray:
        order = np.lexsort([rng.random(len(groups)), groups])
        turn = np.empty(len(groups), int)
        turn[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
        return turn

    quotas = np.ceil(np.geomspace(1e-3, MOST_A_SIDE, 120)[:, None] * np.sqrt(sizes)).clip(max=sizes)
    quota = quotas[max(int((quotas.sum(1) <= count).sum()) - 1, 0)]
    turn = turns(patches)
    first = np.flatnonzero(turn == 0)
    turn[first[np.argsort(turns(classes[first]), kind="stable")[2 * count :]]] = len(patches)
    return np.flatnonzero(turn < quota[patches])


@dataclass(frozen=True)
class Teachers:
    layers: Layers
    classes: np.ndarray
    """(n,): what each teaches, from 0."""
    patch_ids: np.ndarray
    """(n,): its patch, as the scene's labels number them."""
    trust: np.ndarray
    """(n,): how far it teaches, from 0 to 1."""
    is_core: np.ndarray
    """(n,): the few that the Gaussian processes learn from, and that judge the sources."""
    n_classes: int

    @cached_property
    def _patches(self) -> tuple[np.ndarray, ...]:
        return np.unique(self.patch_ids, return_index=True, return_inverse=True)

    @property
    def patches(self) -> np.ndarray:
        """(n,): each teacher's patch, from 0."""
        return self._patches[2]

    @cached_property
    def owners(self) -> np.ndarray:
        """(G,): the class that most of a patch teaches."""
        counts = np.zeros((len(self._patches[0]), self.n_classes))
        np.add.at(counts, (self.patches, self.classes), 1)
        return counts.argmax(1)

    def doubted(self, groups: np.ndarray) -> np.ndarray:
        """Which pixels of a map of patch ids lie in a patch that teaches little."""
        trust = np.bincount(self.patches, self.trust) / np.bincount(self.patches)
        return np.isin(groups, self._patches[0][trust < 0.5])

    def to_leave_out(self, patch_ids: np.ndarray) -> np.ndarray:
        """For some pixels' `patch_ids`, the patch from 0 that must not teach them, or -1.

        The only patch of a class teaches itself, since nothing else knows its class.
        """
        ids = self._patches[0]
        found = np.searchsorted(ids, patch_ids).clip(max=len(ids) - 1)
        has_others = np.bincount(self.owners)[self.owners[found]] > 1
        return np.where((ids[found] == patch_ids) & has_others, found, -1)

    @cached_property
    def _scales(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        scales = {}
        for name in (*CONTEXT, "bands"):
            rows = self.layers[name].astype(float)
            # Where the teachers barely vary, rounding errors must not become a feature.
            sd = np.maximum(rows.std(0), 1e-4 * abs(rows).max(0))
            scales[name] = (
                rows.mean(0).astype("f4"),
                (1 / np.where(sd > 0, sd, np.inf)).astype("f4"),
            )
        return scales

    def _scaled(self, name: str, rows: np.ndarray) -> np.ndarray:
        """A layer in units of the teachers' spread."""
        centre, gain = self._scales[name]
        return ((rows - centre) * gain).clip(-1e4, 1e4)

    def standardised(self, layers: Layers) -> Layers:
        scaled = {name: self._scaled(name, layers[name]) for name in CONTEXT}
        return layers | scaled | {"scaled_bands": self._scaled("bands", layers["bands"])}
