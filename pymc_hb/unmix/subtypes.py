"""How many sub-types each class has, and where their chains start.

No chain moves between numbers of clusters on a real scene, so each class takes the most probable
number. That is found by expectation maximisation, for the Student's t clusters of the model.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import entr, logsumexp

from custom_steps.toolkit import k_means
from pymc_hb.models.low_level import TAIL_DEGREES, FeatureGuess

MOST_SUBTYPES, PIXELS_A_CLASS, PIXELS_A_SUBTYPE = 6, 600, 15
TRIAL_ROUNDS, ROUNDS, POOLED_SHARE = 5, 15, 0.02
LEAST_GAIN = 0.05
"""A further sub-type must raise a pixel's log-density by this much for each feature, beside half
of what BIC asks. No real class is a Student's t, so BIC alone would split each as far as it may."""


class Mixture(NamedTuple):
    score: float
    means: np.ndarray
    scales: np.ndarray
    groups: np.ndarray


def _fitted(rows: np.ndarray, groups: np.ndarray, count: int, rounds: int) -> Mixture:
    """From the starting `groups` (n,) of `rows` (n, D), which have a spread near 1 in the scene."""
    (size, width), belongs = rows.shape, np.eye(count)[groups].T
    weights, ridge = belongs, 1e-4 * np.eye(width)
    for _ in range(rounds):
        members = belongs.sum(1) + 1e-6
        means = (weights @ rows + 1e-6 * rows.mean(0)) / (weights.sum(1)[:, None] + 1e-6)
        gaps = rows - means[:, None]
        scatters = (gaps.mT * weights[:, None]) @ gaps
        pooled, prior = scatters.sum(0) / size + ridge, max(POOLED_SHARE * size, width)
        scales = (scatters + prior * pooled) / (members + prior)[:, None, None]
        whitening = np.linalg.inv(np.linalg.cholesky(scales))
        squares = np.vecdot(white := gaps @ whitening.mT, white)
        logs = np.log(np.einsum("kii->ki", whitening)).sum(1) + np.log(members / size)
        logs = logs[:, None] - (TAIL_DEGREES + width) / 2 * np.log1p(squares / TAIL_DEGREES)
        belongs = np.exp(logs - (totals := logsumexp(logs, 0)))
        weights = belongs * (TAIL_DEGREES + width) / (TAIL_DEGREES + squares)
    cost = LEAST_GAIN * width + (width * (width + 3) / 2 + 1) * np.log(size + 1) / (4 * size)
    order = np.argsort(-members, kind="stable")
    # Sub-types that overlap pay for the doubt between them (Biernacki, Celeux and Govaert 2000).
    score = totals.mean() - entr(belongs).sum(0).mean() - count * cost
    return Mixture(score, means[order], scales[order], belongs.argmax(0))


def _best_mixture(rows: np.ndarray, count: int) -> Mixture:
    """It has many local optima, so k-means starts from several views, and the best goes on."""
    rng, centred = np.random.default_rng(count), rows - rows.mean(0)
    spread = centred.T @ centred / len(rows) + 1e-4 * np.eye(rows.shape[1])
    white = rows @ np.linalg.inv(np.linalg.cholesky(spread)).T
    views = [rows, white, rows[:, :3], white[:, :3], white[:, :2]][: None if count > 1 else 1]
    starts = (k_means(np.ascontiguousarray(view), count, rng)[1] for view in views)
    trials = (_fitted(rows, groups, count, TRIAL_ROUNDS) for groups in starts)
    return _fitted(rows, max(trials, key=lambda mixture: mixture.score).groups, count, ROUNDS)


def _candidates(rows: np.ndarray) -> list[Mixture]:
    """With 1, 2, ... sub-types, until two more in a row have not helped."""
    found = [_best_mixture(rows, 1)]
    while len(found) < min(MOST_SUBTYPES, len(rows) // PIXELS_A_SUBTYPE):
        found.append(_best_mixture(rows, len(found) + 1))
        if np.argmax([mixture.score for mixture in found]) < len(found) - 2:
            break
    return found


def find_subtypes(rows: np.ndarray, probabilities: np.ndarray, total: int | None) -> FeatureGuess:
    """For features (P, D) and class `probabilities` (P, J). A given `total` is at least J."""
    mapped, rng, samples = probabilities.argmax(1), np.random.default_rng(0), []
    for j, chances in enumerate(probabilities.T):
        own = np.flatnonzero(mapped == j)
        own = own if len(own) else np.argsort(chances)[-PIXELS_A_SUBTYPE:]
        samples.append(rows[rng.choice(own, min(len(own), PIXELS_A_CLASS), replace=False)])
    found = [_candidates(sample) for sample in samples]
    scores = [np.array([mixture.score for mixture in own]) for own in found]
    counts = np.array([own.argmax() + 1 for own in scores])

    def gain(j: int, step: int) -> float:
        if counts[j] + step > len(scores[j]):
            return -1e3 * counts[j] / len(samples[j]) - 1e3
        return scores[j][counts[j] + step - 1] - scores[j][counts[j] - 1]

    while total and (step := int(np.sign(total - counts.sum()))):
        counts[max(np.flatnonzero(counts + step), key=lambda j: gain(int(j), step))] += step
    chosen = [
        own[count - 1] if count <= len(own) else _best_mixture(sample, count)
        for own, count, sample in zip(found, counts.tolist(), samples, strict=True)
    ]
    means, scales = (np.concatenate(parts) for parts in [*zip(*chosen, strict=True)][1:3])
    return FeatureGuess(means, scales.mean(0), counts, scales)
