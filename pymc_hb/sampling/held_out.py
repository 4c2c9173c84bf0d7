"""How well each draw predicts labels that it is not shown."""

import numpy as np
from scipy.special import softmax

from custom_steps.factors.calibration import calibrations
from custom_steps.factors.noisy_labels import NoisyLabelsFactor
from custom_steps.factors.structure import Structure
from custom_steps.graph.view import State
from custom_steps.steps.labels import LabelUpdate
from pymc_hb.model.context import Context

MOST_LABELS = 500


class HeldOutPatches:
    """The evidence for a patch was learnt without it, so each draw predicts it directly."""

    def __init__(self, structure: Structure, context: Context) -> None:
        (self.calibration,) = calibrations(structure)
        self.given = self.calibration.channel.given
        assert context.labels is not None
        groups = context.labels.groups[context.labels.labelled]
        used = groups[self.calibration.used]
        self.shares = context.labels.sizes[used] / np.bincount(used)[used]
        """How many of the labels each of these stands for."""

    def __call__(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood of each unit, and sums (n, 2 + J) for `figures`."""
        parts, channel = self.calibration.parts(state), self.calibration.channel
        sums = np.column_stack(
            [np.ones(len(self.given)), channel.predictive(*parts), softmax(parts[0], 1)]
        )
        return channel.log_likelihoods(*parts), sums


class HeldOutLabels:
    """One label at a time is left out, by importance weights. Its neighbours stay."""

    def __init__(self, structure: Structure, context: Context, classes: str) -> None:
        assert context.labels is not None
        self.update, labels = LabelUpdate(structure, classes), context.labels
        found = [c for c in self.update.children if isinstance(c, NoisyLabelsFactor)]
        self.factor, self.fixed = next(iter(found), None), np.asarray(context.confidence)
        sites = np.flatnonzero(self.update.lattice.to_sites(labels.labelled))
        # A certain label leaves no trace of what its pixel would be without it.
        is_open = np.broadcast_to(self._confidence(structure.initial_state()) < 1, sites.shape)
        chosen = np.random.default_rng(0).permutation(np.flatnonzero(is_open))[:MOST_LABELS]
        self.used = np.sort(chosen)
        self.sites = sites[self.used].astype(np.int32)
        self.given = labels.index[labels.labelled][self.used]
        self.shares = np.ones(len(self.used))

    def _confidence(self, state: State) -> np.ndarray:
        return np.ravel(self.factor.confidence(state) if self.factor else self.fixed)

    def __call__(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        right, count = self._confidence(state), self.update.n_labels
        right = right[self.used, None] if right.size > 1 else right
        likelihood = np.where(
            self.given[:, None] == np.arange(count), right, (1 - right) / (count - 1)
        )
        shown = likelihood ** self.factor.weights[self.used, None] if self.factor else likelihood
        beliefs = softmax(self.update.logits(state, self.sites) - np.log(shown), 1)
        chances = np.vecdot(beliefs, likelihood)
        sums = np.column_stack([np.ones(len(chances)), chances, beliefs])
        return np.log(chances), sums / np.vecdot(beliefs, shown)[:, None]


HeldOut = HeldOutPatches | HeldOutLabels


def held_out_of(structure: Structure, context: Context, classes: str | None) -> HeldOut | None:
    if context.labels is None or classes is None or not context.labels.labelled.any():
        return None
    if len(calibrations(structure)) == 1:
        return HeldOutPatches(structure, context)
    found = HeldOutLabels(structure, context, classes)
    return found if len(found.used) else None


def figures(held_out: HeldOut, sums: np.ndarray) -> tuple[float, float]:
    """The labels' mean log probability, and the share that were the most probable class."""
    scores, hits = np.log(sums[:, 1] / sums[:, 0]), sums[:, 2:].argmax(1) == held_out.given
    return float(np.average(scores, weights=held_out.shares)), float(
        np.average(hits, weights=held_out.shares)
    )
