"""The labels as the class model has them: on a few hundred sites, each of one true class.

A label is a drawn patch, or a pixel that was labelled alone. Each is its own site while there are
few. Many are gathered into sites by their spectra and their places, never by their classes.
"""

import heapq
from dataclasses import dataclass

import numpy as np

from pymc_hb.classify.views import REACH, Layers, even_sample
from pymc_hb.scene.labels import TrainingLabels

MOST_LABELS, MOST_SITES = 3000, 300
MOST_LANDMARKS, LANDMARKS_A_SITE = 700, 16
SMALL_SITE, SMALL_SCATTER = 4, 0.25
"""Like pixels stay one site if they span at most so many, and have this share of all variance."""
LARGE_PATCH = 50
"""In the classes' shares, a patch counts as at most this many pixels."""


def group_sums(rows: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """(G, ...), of `rows` (n, ...) whose `groups` (n,) take every number below G."""
    order = np.argsort(groups, kind="stable")
    return np.add.reduceat(rows[order], np.searchsorted(groups[order], np.arange(groups.max() + 1)))


def group_means(rows: np.ndarray, groups: np.ndarray) -> np.ndarray:
    return (group_sums(rows, groups).T / np.bincount(groups)).T


def _thinned(groups: np.ndarray, keys: np.ndarray, quotas: np.ndarray) -> np.ndarray:
    """Positions of `quotas[g]` members of each group, evenly spaced in the order of `keys`."""
    order, sizes = np.lexsort([keys, groups]), np.bincount(groups)
    rank = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    share = np.minimum(quotas / sizes.clip(1), 1)[groups[order]]
    return order[np.floor((rank + 1) * share + 0.5) > np.floor(rank * share + 0.5)]


def _gathered(features: np.ndarray, places: np.ndarray, count: int, span: int) -> np.ndarray:
    """Up to `count` sites (n,), by halving the most scattered one along its main axis in turn."""
    if len(features) <= count and not span:
        return np.arange(len(features))
    features = features / (np.sqrt(features.var(0).sum()) or 1)
    points = np.hstack([features, places / REACH])

    def entry(members: np.ndarray) -> tuple[float, int, np.ndarray]:
        is_small = np.ptp(places[members], axis=0).max() < span
        is_done = is_small and features[members].var(0).sum() < SMALL_SCATTER
        scatter = 0 if is_done else len(members) * points[members].var(0).sum()
        return -scatter, members[0], members

    heap = [entry(np.arange(len(points)))]
    while len(heap) < count and heap[0][0] < -1e-9:
        members = heapq.heappop(heap)[2]
        centred = points[members] - points[members].mean(0)
        along = centred @ centred[np.vecdot(centred, centred).argmax()]
        for _ in range(4):
            along = centred @ (along / np.linalg.norm(along) @ centred)
        for half in (members[along > 0], members[along <= 0]):
            heapq.heappush(heap, entry(half))
    sites = np.empty(len(points), int)
    for site, (*_, members) in enumerate(heap):
        sites[members] = site
    return sites


@dataclass(frozen=True)
class Sites:
    """L labels on G sites, and n of their pixels as landmarks."""

    site: np.ndarray
    given: np.ndarray
    """(L,): each label's site and class."""
    patch: np.ndarray
    """(L,): its number among the scene's drawn patches, or -1 for a pixel."""
    pixels: np.ndarray
    """(L,): how many of the scene's labelled pixels it stands for."""
    weight: np.ndarray
    """(L,): its part in the classes' shares."""
    label_rows: np.ndarray
    """(L,): the row in the scene of one of its pixels."""
    rows: np.ndarray
    label: np.ndarray
    """(n,): each landmark's row in the scene, and its label."""
    n_classes: int
    is_checked: np.ndarray
    """(L,): whether the user has looked at it again."""

    @classmethod
    def of(
        cls, labels: TrainingLabels, valid: np.ndarray, layers: Layers, keys: np.ndarray
    ) -> "Sites":
        """`layers` and the content `keys` have a row for each `valid` pixel."""
        rows = np.flatnonzero(labels.labelled[valid])
        groups, classes = labels.groups[valid][rows], labels.index[valid][rows].astype(int)
        alone = groups.max() + 1 + np.arange(len(rows))
        _, first, label = np.unique(np.where(groups < 0, alone, groups), True, True)
        patch, given, key = groups[first], classes[first], group_means(keys[rows], label)
        counts = np.bincount(given)
        quotas = np.minimum(np.maximum(counts * MOST_LABELS // len(given), 20), counts)
        kept = _thinned(given, key, quotas)
        kept = kept[even_sample(key[kept], len(kept))]
        number = np.full(len(given), -1)
        number[kept] = np.arange(len(kept))
        label_rows = rows[first[kept]]
        rows, label = rows[number[label] >= 0], number[label][number[label] >= 0]
        patch, given = patch[kept], given[kept]

        is_drawn, site = patch >= 0, np.zeros(len(kept), int)
        features, places = (group_means(layers[n][rows], label) for n in ("near", "place"))
        if is_drawn.any():
            room = max(MOST_SITES - (~is_drawn).sum(), 2 * MOST_SITES // 3)
            site[is_drawn] = _gathered(features[is_drawn], places[is_drawn], room, 0)
        if not is_drawn.all():
            used = site[is_drawn].max(initial=-1) + 1
            parts = features[~is_drawn], places[~is_drawn], max(MOST_SITES - used, 100), SMALL_SITE
            site[~is_drawn] = used + _gathered(*parts)

        sizes = np.bincount(site[label])
        totals = np.minimum(sizes, np.arange(1, LANDMARKS_A_SITE + 1)[:, None]).sum(1)
        each = np.full(len(sizes), max((totals <= MOST_LANDMARKS).sum(), 1))
        marks = _thinned(site[label], keys[rows], each)
        pixels, times = np.r_[labels.sizes, 1][patch], counts[given] / quotas[given]
        weight = np.minimum(pixels, LARGE_PATCH) * times
        is_checked = (labels.certain & (labels.checked is not None))[valid][label_rows]
        of_labels = site, given, patch, pixels * times, weight, label_rows
        return cls(*of_labels, rows[marks], label[marks], labels.n_classes, is_checked)

    @property
    def size(self) -> int:
        return int(self.site.max()) + 1

    @property
    def unlabelled(self) -> tuple[int, ...]:
        """The classes that no label has."""
        return tuple(np.setdiff1d(range(self.n_classes), self.given).tolist())

    @property
    def landmark_site(self) -> np.ndarray:
        return self.site[self.label]

    @property
    def given_shares(self) -> np.ndarray:
        """(G, J): the share of each class among a site's labels."""
        return group_means(np.eye(self.n_classes)[self.given], self.site)

    def site_kernel(self, kernel: np.ndarray) -> np.ndarray:
        """(G, G): the mean of a `kernel` (n, n) between the landmarks of two sites."""
        sites = self.landmark_site
        return group_means(group_means(kernel.astype(float), sites).T, sites)
