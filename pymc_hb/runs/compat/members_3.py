"""Fitted learners, as arrays alone. Each adds its class probabilities for some rows to a total."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from pymc_hb.classify.evidence import OwnClassifier
from pymc_hb.runs.compat.kernels import add_tree_votes, squared_distances
from pymc_hb.runs.compat.layers_3 import Layers, scaled, side_by_side
from pymc_hb.saved import Saved

DEGREES = 4
"""Of the clusters' Student's t."""
POOLED_PIXELS = 15
"""A cluster's covariance is shrunk to the pooled one as if that had been seen in this many."""
LABELS_A_CLUSTER, MOST_CLUSTERS = 7, 3
CLUSTER_POWER = 0.4
"""Smoothed components are far from independent evidence."""


class Member(Protocol):
    def add_to(self, total: np.ndarray, rows: np.ndarray) -> None: ...


def _k_means(rows: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The centre that is nearest to each row, after five of Lloyd's steps."""
    centres = rows[rng.choice(len(rows), count, replace=count > len(rows))]
    for _ in range(5):
        nearest = (rows @ centres.T - np.vecdot(centres, centres) / 2).argmax(1)
        member = np.eye(count)[nearest]
        sizes = member.sum(0)[:, None]
        centres = np.where(sizes > 0, member.T @ rows / np.maximum(sizes, 1), centres)
    return nearest


def grown(tree: Any, rows: np.ndarray, targets: np.ndarray, weights: Any = None) -> Any:
    """The `tree_` of a scikit-learn tree. Its checks would take longer than a small fit."""
    from sklearn import config_context

    with config_context(skip_parameter_validation=True):
        return tree.fit(rows, targets, weights, check_input=False).tree_


def tree_gain(rows: np.ndarray) -> np.ndarray:
    """To multiply `rows` by: trees take values that differ by less than 1e-7 as equal."""
    return (1 / np.maximum(np.ptp(rows, axis=0), 1e-30)).astype(np.float32)


@dataclass(frozen=True)
class Trees(Saved):
    """The nodes of several trees in one table. See `add_tree_votes`."""

    roots: np.ndarray
    columns: np.ndarray
    thresholds: np.ndarray
    children: np.ndarray
    leaves: np.ndarray

    @classmethod
    def of(cls, trees: Sequence[Any], leaves: Sequence[np.ndarray], gain: np.ndarray) -> "Trees":
        """From `grown` trees that saw rows times `gain`, and the `leaves` of each."""
        roots = np.cumsum([0, *(tree.node_count for tree in trees)])
        columns = np.concatenate([tree.feature for tree in trees]).clip(0)
        children = np.hstack([[tree.children_left, tree.children_right] for tree in trees]).T
        own, root = np.arange(roots[-1])[:, None], np.repeat(roots[:-1], np.diff(roots))[:, None]
        return cls(
            roots[:-1],
            columns.astype(np.uint16),
            (np.concatenate([tree.threshold for tree in trees]) / gain[columns]).astype(np.float32),
            np.ascontiguousarray(np.where(children < 0, own, root + children), np.uint32),
            np.concatenate(leaves).astype(np.uint8).reshape(roots[-1], -1),
        )

    def add_to(self, total: np.ndarray, rows: np.ndarray) -> None:
        tables = self.roots, self.columns, self.thresholds, self.children, self.leaves
        add_tree_votes(total, rows, *tables)


@dataclass(frozen=True)
class Clusters(Saved):
    """A few Student's t clusters for each class."""

    centre: np.ndarray
    gain: np.ndarray
    roots: np.ndarray
    """(K, D, D): upper triangular roots of the precisions."""
    offsets: np.ndarray
    constants: np.ndarray
    members: np.ndarray
    """(J, K): the clusters of each class."""
    power: float

    @classmethod
    def fit(
        cls,
        rows: np.ndarray,
        classes: np.ndarray,
        n_classes: int,
        rng: np.random.Generator,
        scale: tuple[np.ndarray, np.ndarray],
    ) -> "Clusters":
        """`scale` holds the centre and the gain of the rows."""
        clusters, size = [], rows.shape[1]
        for j in np.unique(classes):
            own = scaled(rows[classes == j], *scale).astype(float)
            count = int(np.clip(len(own) // LABELS_A_CLUSTER, 1, MOST_CLUSTERS))
            nearest = _k_means(own, count, rng)
            clusters += [(j, own[nearest == k]) for k in np.unique(nearest)]
        owners, counts = np.array([(j, len(own)) for j, own in clusters]).T
        means = np.array([own.mean(0) for _, own in clusters])
        errors = [own - own.mean(0) for _, own in clusters]
        scatters = np.array([each.T @ each for each in errors])
        pooled = scatters.sum(0) / len(rows)
        pooled += (0.01 * np.trace(pooled) / size + 1e-4) * np.eye(size)
        shrunk = (scatters + POOLED_PIXELS * pooled) / (counts + POOLED_PIXELS)[:, None, None]
        precisions = np.linalg.inv(shrunk)
        constants = np.linalg.slogdet(precisions)[1] / 2 - np.log(np.bincount(owners)[owners])
        roots = np.linalg.cholesky(precisions).mT / np.sqrt(DEGREES)
        tables = roots, np.matvec(roots, means), constants, np.eye(n_classes)[owners].T
        roots, offsets, constants, members = (np.ascontiguousarray(x, "f4") for x in tables)
        return cls(*scale, roots, offsets, constants, members, CLUSTER_POWER)

    def add_to(self, total: np.ndarray, rows: np.ndarray) -> None:
        columns = np.ascontiguousarray(scaled(rows, self.centre, self.gain).T)
        logits = np.log(1 + squared_distances(columns, self.roots, self.offsets))
        logits = self.constants[:, None] - np.float32((DEGREES + len(columns)) / 2) * logits
        shares = self.members @ np.exp(np.maximum(logits - logits.max(0), -60))
        shares **= np.float32(self.power)
        total += (shares / shares.sum(0)).T


@dataclass(frozen=True)
class Bag(Saved):
    """Members that each missed some patches. Those that missed a label's patch score it."""

    layers: tuple[str, ...]
    members: tuple[Member, ...]
    missed: np.ndarray
    """(members, G + 1): the patches that each did not see. The last column is true."""
    n_classes: int
    floor: float

    def __call__(self, layers: Layers, left_out: np.ndarray | None = None) -> np.ndarray:
        """Scores (n, J). `left_out` (n,) holds each row's patch to leave out, or -1."""
        rows = side_by_side(layers, self.layers)
        total = np.zeros((len(rows), self.n_classes), "f4")
        for missed, member in zip(self.missed, self.members, strict=True):
            if left_out is None:
                member.add_to(total, rows)
            elif (may_judge := missed[left_out]).any():
                member.add_to(part := total[may_judge], rows[may_judge])
                total[may_judge] = part
        sums = (total @ np.ones((self.n_classes, 1), "f4")).clip(1e-9)
        return np.log(total / sums + np.float32(self.floor))


@dataclass(frozen=True)
class OwnMap(Saved):
    layer: str
    floor: float

    def __call__(self, layers: Layers, left_out: np.ndarray | None = None) -> np.ndarray:
        return np.log(layers[self.layer] + np.float32(self.floor))


@dataclass(frozen=True)
class OwnCopies(OwnClassifier):
    floor: float = 0.01

    def __call__(self, layers: Layers) -> np.ndarray:
        total = self.probabilities(layers["bands"])
        return np.log(total / total.sum(1, keepdims=True).clip(1e-9) + np.float32(self.floor))
