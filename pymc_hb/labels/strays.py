"""Single wrong labels among right ones, found from the labels around them and like them."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy import optimize
from scipy.special import softmax

from pymc_hb.defaults import DEFAULTS

RADII = (1, 3, 7)
"""The squares in which labels are counted."""
PULL_SD = 0.5
"""Without a firm prior, a few labels cannot tell many strays from a weak pull."""
ALIKE = (6, 24)
"""The numbers of most similar labels that are counted."""
RARE_SHARE = 0.02
"""Evening out favours no class more for being rarer than about this."""
MOST_FITTED, AT_ONCE = 2000, 50_000


def _votes(padded: np.ndarray, places: np.ndarray, n_classes: int) -> np.ndarray:
    """(radii, n, J): each class's other labels around `places`, over the root of their number."""
    far, rows = RADII[-1], np.arange(len(places))
    rings = np.zeros((len(RADII), len(places), n_classes + 1), np.uint8)
    for down, right in product(range(-far, far + 1), repeat=2):
        if distance := max(abs(down), abs(right)):
            seen = padded[places[:, 0] + far + down, places[:, 1] + far + right]
            rings[np.searchsorted(RADII, distance), rows, seen] += 1
    counts = rings[..., :-1].cumsum(0, np.float32)
    return counts / np.sqrt(counts.sum(2, keepdims=True) + 1)


def votes_of_alike(rows: np.ndarray, given: np.ndarray, n_classes: int) -> list[np.ndarray]:
    """For `class_chances`: votes of the other labels (n,) whose features `rows` (n, D) are nearest.

    Neighbours alone mislead at borders, in fine-grained scenes, and where strays happen to crowd.
    """
    most, lengths, nearest = min(ALIKE[-1], len(rows) - 1), np.vecdot(rows, rows), []
    for start in range(0, len(rows), 512):
        distances = lengths - 2 * rows[start : start + 512] @ rows.T
        np.fill_diagonal(distances[:, start:], np.inf)
        some = np.argpartition(distances, most - 1, 1)[:, :most]
        order = np.take_along_axis(distances, some, 1).argsort(1)
        nearest.append(np.take_along_axis(some, order, 1))
    voters = np.eye(n_classes, dtype=bool)[given[np.concatenate(nearest)]]
    return [voters[:, :count].sum(1) / np.sqrt(count + 1) for count in ALIKE]


def _fitted(is_given: np.ndarray, votes: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """The share of strays, then the weight of each of the `votes`, that best predict the labels."""
    others = is_given.shape[1] - 1

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        rate, offsets = x[0], (x[1:] - usual) / PULL_SD
        expected = softmax(np.tensordot(x[1:], votes, 1), 1)
        agrees, gain = expected[is_given], 1 - rate - rate / others
        chances = rate / others + gain * agrees
        by_logit = (gain * agrees / chances)[:, None] * (is_given - expected)
        by_rate = (((1 - agrees) / others - agrees) / chances).sum() - 3 / (1 - rate)
        total = np.log(chances).sum() + 3 * np.log(1 - rate) - offsets @ offsets / 2
        return -total, -np.r_[by_rate, np.tensordot(votes, by_logit, 2) - offsets / PULL_SD]

    bounds = [(1e-4, 0.9 * others / (others + 1))] + [(0, 4)] * len(usual)
    return optimize.minimize(loss, np.r_[0.2, usual], jac=True, bounds=bounds).x


def class_chances(
    index: np.ndarray,
    places: np.ndarray,
    n_classes: int,
    alike: Sequence[np.ndarray] = (),
) -> np.ndarray:
    """(n, J): the probable true class of the labels at `places` (n, 2) of `index` (H, W).

    The share of strays is learnt, so clean labels stay as they are however fine their grain.
    `alike` holds the `votes_of_alike`, each (n, J).
    """
    padded = np.pad(index, RADII[-1], constant_values=-1)
    usual = np.array([*DEFAULTS.vote_pulls[:-1], *DEFAULTS.vote_pulls[-1:] * len(alike)])

    def part(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        votes = _votes(padded, places[rows], n_classes)
        is_given = index[tuple(places[rows].T)][:, None] == np.arange(n_classes)
        return is_given, np.stack([*votes, *(logits[rows] for logits in alike)])

    rate, *pulls = _fitted(*part(slice(None, None, len(places) // MOST_FITTED + 1)), usual)
    chances = np.empty((len(places), n_classes), np.float32)
    for start in range(0, len(places), AT_ONCE):
        is_given, votes = part(rows := slice(start, start + AT_ONCE))
        own = is_given * np.log((1 - rate) * (n_classes - 1) / rate)
        chances[rows] = softmax(np.tensordot(pulls, votes, 1) + own, 1)
    return chances


def evened_out(chances: np.ndarray) -> np.ndarray:
    """The `chances` (n, J), with the lead that a class has by being common cut to its root.

    A common class wins votes by its numbers, then trains more, and so wins yet more of them.
    """
    evened = chances / np.sqrt(chances.mean(0) + RARE_SHARE)
    return evened / evened.sum(1, keepdims=True)


def with_every_class(given: np.ndarray, voted: np.ndarray) -> np.ndarray:
    """The `voted` classes (n,), except that a class which would lose all its labels keeps them."""
    return np.where(np.isin(given, given[voted == given]), voted, given)
