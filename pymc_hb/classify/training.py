"""The labels that the learners are trained on."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_hb.scene.layers import Layers


def group_means(rows: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """(G, D), of `rows` (n, D) whose `groups` (n,) take every number from 0 to G - 1."""
    return np.column_stack([np.bincount(groups, x) for x in rows.T]) / np.bincount(groups)[:, None]


@dataclass(frozen=True)
class TrainingSet:
    layers: Layers
    classes: np.ndarray
    """(n,): each label's class, from 0."""
    patch_ids: np.ndarray
    """(n,): its patch, as the scene's labels number them."""
    weights: np.ndarray
    """(n,): its sample weight, from 0 to 1."""
    is_core: np.ndarray
    """(n,): the few that judge the learners, and that other pixels are likened to."""
    n_classes: int
    votes: np.ndarray | None = None
    spilt: np.ndarray | None = None
    """Both as in the patches' `Verdict`."""

    @cached_property
    def ids(self) -> np.ndarray:
        """(G,): the patches that it has."""
        return np.unique(self.patch_ids)

    @cached_property
    def patches(self) -> np.ndarray:
        """(n,): each label's position in `ids`."""
        return np.searchsorted(self.ids, self.patch_ids)

    @cached_property
    def owners(self) -> np.ndarray:
        """(G,): the class that most of a patch has."""
        counts = np.zeros((len(self.ids), self.n_classes))
        np.add.at(counts, (self.patches, self.classes), 1)
        return counts.argmax(1)

    @property
    def can_hide(self) -> np.ndarray:
        """(G,). The only patch of a class is never left out, since nothing else knows its class."""
        return np.bincount(self.owners)[self.owners] > 1

    @property
    def doubted_ids(self) -> np.ndarray:
        """The patches that have little weight."""
        return self.ids[np.bincount(self.patches, self.weights) / np.bincount(self.patches) < 0.5]

    def folds(
        self, repeats: int, rng: np.random.Generator, count: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each member of a bag: the patches (G + 1,) that it misses, and its labels (n,).

        It misses one in `count` of every class's patches, and keeps the others by their weight.
        """
        owners, patches = self.owners, self.patches
        for _ in range(repeats):
            fold = np.argsort(np.lexsort([rng.random(len(owners)), owners])) % count
            for missed in (self.can_hide & (fold == k) for k in range(count)):
                shown = ~missed[patches]
                kept = shown & (rng.random(len(owners))[patches] < self.weights)
                yield np.r_[missed, True], kept if len(np.unique(self.classes[kept])) > 1 else shown


def to_leave_out(patch_ids: np.ndarray, ids: np.ndarray, can_hide: np.ndarray) -> np.ndarray:
    """For some pixels' `patch_ids`, the position in `ids` of the patch to leave out, or -1."""
    found = np.searchsorted(ids, patch_ids).clip(max=len(ids) - 1)
    return np.where((ids[found] == patch_ids) & can_hide[found], found, -1)
