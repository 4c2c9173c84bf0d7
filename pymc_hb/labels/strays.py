"""Single wrong labels among right ones, found from the labels around them."""

from itertools import product

import numpy as np
from scipy import optimize
from scipy.special import softmax

RADII, USUAL_PULLS = (1, 3, 7), (1.5, 1.0, 0.3)
"""The squares in which labels are counted, and the prior mean of the weight of each."""
PULL_SD = 0.5
"""Without a firm prior, a few labels cannot tell many strays from a weak pull."""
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
    index: np.ndarray, places: np.ndarray, n_classes: int, logits: np.ndarray | None = None
) -> np.ndarray:
    """(n, J): the probable true class of the labels at `places` (n, 2) of `index` (H, W).

    The share of strays is learnt, so clean labels stay as they are however fine their grain.
    `logits` (n, J) are further evidence, which must not come from those labels.
    """
    padded, usual = np.pad(index, RADII[-1], constant_values=-1), np.array(USUAL_PULLS)
    if logits is not None:
        usual = np.r_[usual, 1]

    def part(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        votes = _votes(padded, places[rows], n_classes)
        is_given = index[tuple(places[rows].T)][:, None] == np.arange(n_classes)
        return is_given, votes if logits is None else np.concatenate([votes, logits[None, rows]])

    rate, *pulls = _fitted(*part(slice(None, None, len(places) // MOST_FITTED + 1)), usual)
    chances = np.empty((len(places), n_classes), np.float32)
    for start in range(0, len(places), AT_ONCE):
        is_given, votes = part(rows := slice(start, start + AT_ONCE))
        own = is_given * np.log((1 - rate) * (n_classes - 1) / rate)
        chances[rows] = softmax(np.tensordot(pulls, votes, 1) + own, 1)
    return chances
