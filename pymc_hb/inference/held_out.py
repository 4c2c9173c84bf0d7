"""How well each draw predicts labels that it is not shown."""

import numpy as np
from scipy.special import softmax

from custom_steps.toolkit import LabelUpdate, NoisyLabelsFactor, State, Structure
from pymc_hb.inference.context import Context

MOST_LABELS = 500


class HeldOut:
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

    def _confidence(self, state: State) -> np.ndarray:
        return np.ravel(self.factor.confidence(state) if self.factor else self.fixed)

    def figures(self, sums: np.ndarray) -> tuple[float, float]:
        """The labels' mean log probability, and the share that were the most probable class."""
        hits = sums[:, 2:].argmax(1) == self.given
        return float(np.log(sums[:, 1] / sums[:, 0]).mean()), float(hits.mean())

    def __call__(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood of each label, and sums (n, 2 + J) for `figures`."""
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


def held_out_of(structure: Structure, context: Context, classes: str | None) -> HeldOut | None:
    if context.labels is None or classes is None or not context.labels.labelled.any():
        return None
    found = HeldOut(structure, context, classes)
    return found if len(found.used) else None
