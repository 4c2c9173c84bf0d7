"""Give the clusters of all chains the same numbers, before they are pooled or compared."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from custom_steps.graph.tables import label_axes
from custom_steps.kernels.labels import count_pairs
from pymc_hb.inference.sampling import Chains


def most_voted(votes: np.ndarray) -> np.ndarray:
    """`votes.argmax(0)` for votes (K, P), without the transposed copy that NumPy makes."""
    best, winner = votes[0].copy(), np.zeros(votes.shape[1], np.int32)
    for label, row in enumerate(votes):
        winner[row > best] = label
        np.maximum(best, row, out=best)
    return winner


def matching_order(reference: np.ndarray, labels: np.ndarray, n_labels: int) -> np.ndarray:
    """For each label of the map `reference`, the label of `labels` that overlaps it best."""
    overlap = count_pairs(reference, labels, n_labels, n_labels) + 0.5 * np.eye(n_labels)
    return linear_sum_assignment(overlap, maximize=True)[1]


def match_clusters(chains: Chains) -> None:
    """Renumber the clusters of each chain after the first, in place."""
    field, (first, *others) = chains.roles.clusters, chains.summaries
    if field == chains.roles.classes or not others:
        return
    axes, reference = label_axes(chains.structure.view, field), most_voted(first.votes[field])
    for summary in others:
        votes = summary.votes[field]
        order = matching_order(reference, most_voted(votes), len(votes))
        summary.votes[field] = votes[order]
        for name in axes.keys() & summary.draws.keys():
            summary.draws[name] = list(np.take(summary.draws[name], order, axes[name] + 1))
        if field in summary.pixel_draws:
            renumbered = np.argsort(order).astype(np.int32)[summary.pixel_draws[field]]
            summary.pixel_draws[field] = list(renumbered * chains.roles.lattice.active)
