"""Give the clusters of all chains the same numbers, before they are pooled or compared."""

import numpy as np

from custom_steps.toolkit import Overlay, State, is_same, label_axes, matching_order, renumbered
from pymc_hb.inference.summaries import Chains, ChainSummary


def most_voted(votes: np.ndarray) -> np.ndarray:
    """`votes.argmax(0)` for votes (K, P), without the transposed copy that NumPy makes."""
    best, winner = votes[0].copy(), np.zeros(votes.shape[1], np.int32)
    for label, row in enumerate(votes):
        winner[row > best] = label
        np.maximum(best, row, out=best)
    return winner


def _relabelled(
    chains: Chains, summary: ChainSummary, axes: dict, order: np.ndarray
) -> State | None:
    """The chain's last state, renumbered by `axes`. None unless that leaves the density alone.

    It does not if the clusters' priors differ, or if a variable's cluster axis was not found.
    """
    structure, before = chains.structure, State(chains.structure.view, summary.last)
    after = renumbered(before, chains.roles.clusters, axes, order)
    return after if is_same(structure.log_density(before), structure.log_density(after)) else None


def _can_follow(chains: Chains, before: State, after: State, axes: dict) -> bool:
    """Whether the deterministics can be renumbered too, from the draws that were kept."""
    view, roles = chains.structure.view, chains.roles
    for name, function in (roles.small | roles.per_pixel).items():
        parents = view.parents(view.model[name])
        if name in roles.small and not parents & chains.structure.per_pixel:
            continue
        # One draw does not show that a summary of the pixels is free of their numbers.
        is_suspect = name in roles.small and parents & {roles.clusters, *axes}
        if is_suspect or not np.allclose(function(before), function(after)):
            return False
    return True


def _renumber_draws(chains: Chains, summary: ChainSummary, axes: dict, order: np.ndarray) -> None:
    view, draws = chains.structure.view, summary.draws
    for name in axes.keys() & draws.keys():
        draws[name] = list(np.take(draws[name], order, axes[name] + 1))
    for name in chains.roles.small.keys() - view.free.keys():
        parents, function = view.parents(view.model[name]), chains.roles.small[name]
        if parents & axes.keys() and parents <= draws.keys():
            state = chains.structure.initial_state()
            values = ({p: draws[p][i] for p in parents} for i in range(summary.count))
            draws[name] = [function(Overlay(state, value)) for value in values]


def match_clusters(chains: Chains) -> bool:
    """Renumber the clusters of each chain after the first, in place, where the model allows it.

    Returns False if some chain's summaries could not follow. Only its last state is then changed.
    """
    field, (first, *others) = chains.roles.clusters, chains.summaries
    if field == chains.roles.classes or not others:
        return True
    axes, reference = label_axes(chains.structure.view, field), most_voted(first.votes[field])
    is_whole = True
    for summary in others:
        votes = summary.votes[field]
        order = matching_order(reference, most_voted(votes), len(votes))
        if (np.diff(order) > 0).all() or not (after := _relabelled(chains, summary, axes, order)):
            continue
        before, summary.last = State(after.view, summary.last), after.point
        if not _can_follow(chains, before, after, axes):
            is_whole = False
            continue
        summary.votes[field] = votes[order]
        _renumber_draws(chains, summary, axes, order)
        if field in summary.pixel_draws:
            drawn = np.argsort(order).astype(np.int32)[summary.pixel_draws[field]]
            summary.pixel_draws[field] = list(drawn * chains.roles.lattice.active)
    return is_whole
