"""Each pixel's probabilities of the clusters, from their fitted parameters."""

import numpy as np

from custom_steps.toolkit import full_term, kernel

ROUNDS = 4
"""Each lets a label reach one pixel further, so they stay well within a tile's halo."""


def feature_logits(
    rows: np.ndarray, means: np.ndarray, whitening: np.ndarray, degrees: float
) -> np.ndarray:
    """(K, n), for features (n, D) under Student's t clusters with inverse Cholesky factors."""
    logits = np.zeros((len(means), len(rows)), np.float32)
    full_term(rows, means, whitening, degrees)(logits, np.arange(len(rows), dtype=np.int32))
    return logits


def softmax_rows(logits: np.ndarray) -> np.ndarray:
    """Probabilities (n, K) from logits (K, n). None is quite zero, so any can be divided by."""
    weights = np.exp(np.maximum(logits - logits.max(0), -60))
    return (weights / weights.sum(0)).T


def given_classes(alone: np.ndarray, classes: np.ndarray, interaction: np.ndarray) -> np.ndarray:
    """The clusters (n, K) within each class, averaged by the probabilities of the `classes` (n, J).

    `alone` (n, K) is what the pixel's data say. It does not change those probabilities.
    """
    interaction = interaction.clip(1e-12)
    return alone * (classes / (alone @ interaction.T) @ interaction)


@kernel
def _pull(logits: np.ndarray, labels: np.ndarray, beta: float, reach: int) -> None:
    """Add `beta` to `logits` (K, P) for each neighbour in `labels` (H, W), which has a border."""
    site = 0
    for y in range(1, len(labels) - 1):
        for x in range(1, labels.shape[1] - 1):
            if labels[y, x] < 0:
                continue
            for down in range(-1, 2):
                for right in range(-1, 2):
                    label = labels[y + down, x + right]
                    if label >= 0 and 0 < abs(down) + abs(right) <= reach:
                        logits[label, site] += beta
            site += 1


def add_neighbours(logits: np.ndarray, valid: np.ndarray, beta: float, neighbours: int) -> None:
    """Add to `logits` (K, P) the pull of the labels on which the Potts field settles."""
    inside, reach = np.pad(valid, 1), neighbours // 4
    labels = np.full(inside.shape, -1, np.int32)
    for turn in range(ROUNDS):
        best = logits.argmax(0)
        if turn:
            _pull(logits, labels, -beta, reach)
        labels[inside] = best
        _pull(logits, labels, beta, reach)
