"""The patches vote on each other's class, each the more loudly the more it looks like the other.

Trees learn a wrong patch by heart, and then accuse the right ones beside it. This vote compares
spectra without their classes, and weighs all patches together.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, softmax

from pymc_hb.classify.training import TrainingSet, group_means
from pymc_hb.defaults import DEFAULTS
from pymc_hb.scene.layers import side_by_side

OWN, SMOOTHED = ("broad", "shape"), ("broad_2", "shape_8")
POOLED_PIXELS = 15
"""Points have no spread of their own, so that of their surroundings counts as this many pixels."""
RIDGE, TURNS, ENOUGH, AT_ONCE = 0.01, 15, 4, 256
SILENCE = 1e-3
"""Every class gets this vote, so a patch that looks like no other keeps its label."""


class Verdict(NamedTuple):
    votes: np.ndarray
    """(G, J): the logits that the other patches give each patch."""
    spilt: np.ndarray
    """(G,): the share of each patch's rim that is expected to lie over an edge."""
    right: np.ndarray
    """(n,): the probability that each label's patch is right, and that it belongs to it."""


def _spread_out(points: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both in float32, in units of the root mean square distance between two `means`."""
    centre, unit = means.mean(0), np.sqrt(2 * means.var(0).sum()) + 1e-6
    return ((points - centre) / unit).astype("f4"), ((means - centre) / unit).astype("f4")


def _distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Worked out in place, since there may be thousands of points."""
    squares = -2 * first @ second.T
    squares += np.vecdot(first, first)[:, None]
    squares += np.vecdot(second, second)
    return np.sqrt(squares.clip(0, out=squares), out=squares)


def _spectra(training: TrainingSet, is_middle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The labels (n, D) and their patches' middles (G, D), whitened by how a middle varies."""
    rows, smoothed = (side_by_side(training.layers, x).astype(float) for x in (OWN, SMOOTHED))
    sd = np.maximum(rows.std(0), 1e-4 * abs(rows).max(0) + 1e-30)
    rows, around = rows / sd, (rows - smoothed) / sd
    means = group_means(rows[is_middle], training.patches[is_middle])
    inside = (rows - means[training.patches])[is_middle]
    scatter = inside.T @ inside + POOLED_PIXELS * around.T @ around / len(rows)
    within = scatter / (len(inside) - len(means) + POOLED_PIXELS) + RIDGE * np.eye(len(sd))
    axes = np.linalg.cholesky(np.linalg.inv(within))
    return _spread_out(rows @ axes, means @ axes)


def _loudness(distances: np.ndarray) -> np.ndarray:
    return np.exp(np.maximum(distances / -DEFAULTS.vote_reach, -30), out=distances)


def _likeness(means: np.ndarray, places: np.ndarray, n_classes: int) -> np.ndarray:
    """(G, G), of patches with those spectra, which lie at `places` (G, 2). Its diagonal is 0."""
    found, places = _distances(means, means), _spread_out(places, places)[0]
    blocks = [slice(start, start + AT_ONCE) for start in range(0, len(means), AT_ONCE)]
    # Patches of a varied class lie further apart than those of a uniform one.
    rank = min(max(len(means) // n_classes, 2), len(means) - 1)
    reach = np.hstack([np.partition(found[rows], rank, 1)[:, rank] + 1e-3 for rows in blocks])
    stretch = (reach / reach.mean()) ** 0.25
    for rows in blocks:
        apart = (found[rows] / np.outer(stretch[rows], stretch)) ** DEFAULTS.vote_tail
        found[rows] = _loudness(apart + DEFAULTS.vote_nearness * _distances(places[rows], places))
    np.fill_diagonal(found, 0)
    return found


def _logits(likeness: np.ndarray, beliefs: np.ndarray, voters: np.ndarray) -> np.ndarray:
    """A class's votes are divided by its number of `voters`, so that a rare one is heard."""
    logits = DEFAULTS.vote_power * np.log((likeness @ beliefs + SILENCE) / (voters + 1))
    return logits - logits.max(1, keepdims=True)


def _error_rate(shares: np.ndarray, n_classes: int) -> float:
    """Of patches whose labels got these `shares` (G,) of the votes.

    It is that of careful labels or of careless ones, or in between if the votes cannot tell.
    """
    rates, (log_odds, power) = np.array(DEFAULTS.vote_error_rates), DEFAULTS.careless
    fits = np.log(np.outer(1 - rates, shares) + np.outer(rates, 1 - shares) / (n_classes - 1))
    careless = expit(log_odds + power * (fits[1] - fits[0]).sum())
    return float(rates[0] ** (1 - careless) * rates[1] ** careless)


def _rims(shares: np.ndarray, patches: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For labels on the rims of `count` patches, whose classes got these `shares` (n,) of the vote.

    Returns the share (G,) of each rim that is expected to be wrong, and the probability (n,) that
    each label is. A polygon either spills or does not, so one odd pixel is hardly doubted.
    """
    polygons, labels = DEFAULTS.spilling
    wrong = labels * (1 - shares.clip(1e-4)) / shares.clip(1e-4)
    evidence = np.bincount(patches, np.log(1 - labels + wrong), count)
    spills = expit(logit(polygons) + DEFAULTS.rim_power * evidence)
    return labels * spills, spills[patches] * wrong / (1 - labels + wrong)


def patch_vote(
    training: TrainingSet, places: np.ndarray, is_rim: np.ndarray, is_sure: np.ndarray
) -> Verdict:
    """On labels that lie at `places` (n, 2). A patch with a label that `is_sure` is right.

    Each patch votes for the classes that it probably has, which may not be its label. The share
    of wrong patches is learnt, so clean labels are doubted less.
    """
    patches, count = training.patches, training.n_classes
    is_rim = is_rim & (np.bincount(patches, ~is_rim) > 0)[patches]
    rows, means = _spectra(training, ~is_rim)
    likeness = _likeness(means, group_means(places[~is_rim], patches[~is_rim]), count)
    is_given, is_vouched = np.eye(count, dtype=bool)[training.owners], np.bincount(patches, is_sure)

    def judged(votes: np.ndarray, rate: float) -> np.ndarray:
        chances = softmax(votes + np.log(np.where(is_given, 1 - rate, rate / (count - 1))), 1)
        return np.where(is_vouched[:, None] > 0, is_given, chances).astype(np.float32)

    beliefs = is_given.astype(np.float32)
    for _ in range(TURNS):
        votes = _logits(likeness, beliefs, beliefs.sum(0) - beliefs)
        beliefs = (beliefs + judged(votes, DEFAULTS.vote_error_rates[1])) / 2
    # The vote says less of a lone pixel, or of a patch whose class has only one or two others.
    others = np.bincount(training.owners)[training.owners] - 1
    votes *= np.sqrt(np.minimum(others, np.bincount(patches)).clip(max=ENOUGH) / ENOUGH)[:, None]
    chances = judged(votes, _error_rate(softmax(votes, 1)[is_given], count))

    # A label on a rim is voted on as a pixel, and by its own patch too.
    found, rim = chances[is_given][patches].astype(float), patches[is_rim]
    logits = _logits(
        _loudness(_distances(rows[is_rim], means) ** DEFAULTS.vote_tail), beliefs, beliefs.sum(0)
    )
    spilt, is_wrong = _rims(softmax(logits, 1)[is_given[rim]], rim, len(means))
    found[is_rim] *= 1 - is_wrong
    return Verdict(votes, spilt, found)
