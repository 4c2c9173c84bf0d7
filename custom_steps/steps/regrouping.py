"""A search, while a chain tunes, for a better division of the pixels into clusters.

Single pixels cannot carry a chain from one division to another, and on a real scene the divisions
differ by hundreds in log-density. The kept draws come from the usual sweeps alone.
"""

from collections import Counter
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, xlogy

from custom_steps.factors.clusters import DiagonalClusters
from custom_steps.factors.mixing import MarginalClusters
from custom_steps.graph.view import State
from custom_steps.simulation import total_logits
from custom_steps.steps.labels import LabelUpdate
from custom_steps.steps.latent import LatentUpdate
from custom_steps.steps.scan import Scan
from custom_steps.steps.start import label_votes

TRIAL_SWEEPS, SCORED_SWEEPS = 10, 3
SAMPLE, FEWEST_TO_SPLIT = 5000, 20
HOPELESS = 0.3
"""A change that would at first cost this much log-density for each pixel in it is not tried."""
ASTRAY = 0.03
"""A cluster tries another class if that would move this share of all pixels."""


class Split(NamedTuple):
    gain: float
    axis: np.ndarray
    centre: np.ndarray

    def side(self, rows: np.ndarray) -> np.ndarray:
        return (rows - self.centre) @ self.axis > 0


class Plan(NamedTuple):
    """The second of the `merged` clusters joins the first, and then takes half of `parted`."""

    gain: float
    merged: tuple[int, int]
    parted: int
    split: Split


def _fit(rows: np.ndarray, above: np.ndarray, floor: np.ndarray) -> float:
    """The log-density of `rows` as one diagonal cluster, but for what all divisions share."""
    if not len(rows):
        return 0.0
    counts = np.bincount(above)
    return float(xlogy(counts, counts).sum() - len(rows) * np.log(rows.var(0) + floor).sum() / 2)


def _best_split(rows: np.ndarray, above: np.ndarray, floor: np.ndarray) -> Split:
    """Through the mean, across the longest axis or one of the coordinates."""
    centre, sd, whole = rows.mean(0), np.sqrt(rows.var(0) + floor), _fit(rows, above, floor)
    white, splits = (rows - centre) / sd, []
    for axis in [np.linalg.eigh(white.T @ white)[1][:, -1], *np.eye(len(sd))]:
        side = white @ axis > 0
        gain = sum(_fit(rows[half], above[half], floor) for half in (side, ~side)) - whole
        splits.append(Split(gain, axis / sd, centre))
    return max(splits, key=lambda split: split.gain)


def _varied(plans: list[Plan]) -> list[Plan]:
    """The most hopeful last. A merge or a split waits while others have been tried less often."""
    tried: Counter = Counter()
    ranked = []
    for plan in sorted(plans, key=lambda plan: -plan.gain):
        ranked.append((max(tried[plan.merged], tried[plan.parted]), plan))
        tried.update([plan.merged, plan.parted])
    return [plan for _, plan in sorted(ranked, key=lambda pair: pair[0])][::-1]


class Regrouping:
    """Merges two clusters and splits a third (Ueda et al. 2000), or moves one to another class."""

    def __init__(self, scan: Scan, field: LabelUpdate, latent: LatentUpdate) -> None:
        self.scan, self.field, self.latent = scan, field, latent
        self.marginal = MarginalClusters(latent.clusters, latent.mixing)
        parent = scan.updates.get(field.field.parent or "")
        self.parent = parent if isinstance(parent, LabelUpdate) else None
        self._plans: list[Plan] | None = None
        self._score = -np.inf

    @classmethod
    def of(cls, scan: Scan) -> list["Regrouping"]:
        return [
            cls(scan, field, latent)
            for latent in scan.updates.values()
            if isinstance(latent, LatentUpdate) and isinstance(latent.clusters, DiagonalClusters)
            if not latent.is_positive and not latent.mixing.loadings.parents
            if isinstance(field := scan.updates.get(latent.clusters.field), LabelUpdate)
            if latent.name not in field.field.options.cut
            and field.field.parent == field.field.above
        ]

    def _score_of(self, state: State) -> float:
        """The log-density with the latent values and the clusters summed out, which is steady."""
        field, marginal, factors = self.field, self.marginal, self.scan.structure.factors
        summed = marginal.name, marginal.mixing.name
        others = (factor for factor in factors.values() if factor.name not in summed)
        terms = [marginal.evidence(state, field.name, field.n_labels), field.field.unary(state)]
        logits = log_softmax(total_logits(terms, field.lattice.sites, field.n_labels), 0)
        own = logits[state.labels(field.name), field.lattice.sites].sum(dtype=float)
        return float(sum(f.log_terms(state).sum() for f in (*others, marginal)) - own)

    def _settled(self, state: State, rng: np.random.Generator) -> float:
        for _ in range(TRIAL_SWEEPS - SCORED_SWEEPS):
            self.scan(state, rng)
        score = 0.0
        for _ in range(SCORED_SWEEPS):
            self.scan(state, rng)
            score += self._score_of(state) / SCORED_SWEEPS
        return score

    def _plan(self, state: State, rng: np.random.Generator) -> list[Plan]:
        rows, labels = self.latent.clusters.rows(state), state.labels(self.field.name)
        above = state.labels(self.parent.name) if self.parent else np.zeros_like(labels)
        some = rng.permutation(len(rows))[:SAMPLE]
        members = [some[labels[some] == k] for k in range(self.field.n_labels)]
        floor = 1e-4 * rows[some].var(0) + 1e-300
        fits = [_fit(rows[own], above[own], floor) for own in members]
        large = ((k, own) for k, own in enumerate(members) if len(own) >= FEWEST_TO_SPLIT)
        splits = {k: _best_split(rows[own], above[own], floor) for k, own in large}
        plans = []
        for i, j in combinations(range(len(members)), 2):
            both = np.r_[members[i], members[j]]
            loss = fits[i] + fits[j] - _fit(rows[both], above[both], floor)
            plans += [
                Plan(split.gain - loss, (i, j), k, split)
                for k, split in splits.items()
                if k not in (i, j) and split.gain - loss > -HOPELESS * (len(both) + len(members[k]))
            ]
        if self.parent:
            # A cluster that is merged with itself only takes the class that its labels vote for.
            astray = np.bincount(labels, self._voted(state, labels) != above, len(members))
            if (k := int(astray.argmax())) in splits and astray[k] > ASTRAY * len(labels):
                return [*_varied(plans), Plan(0, (k, k), k, splits[k])]
        return _varied(plans)

    def _voted(self, state: State, labels: np.ndarray) -> np.ndarray:
        """(P,): the class that is given most in each pixel's cluster, which `labels` name."""
        field, parent = self.field, self.parent
        assert parent
        terms = parent.given(state, field.name)
        return label_votes(parent, terms, labels, field.n_labels).argmax(1)[labels]

    def _carried_out(self, plan: Plan, state: State) -> State:
        field, parent, (kept, freed) = self.field, self.parent, plan.merged
        trial = State(state.view, state.point, False, state.threads)
        labels = state.labels(field.name).copy()
        labels[labels == freed] = kept
        labels[(labels == plan.parted) & plan.split.side(self.latent.clusters.rows(state))] = freed
        trial.set_labels(field.name, labels)
        if parent:
            is_moved = np.isin(labels, [freed, plan.parted])
            classes = np.where(is_moved, self._voted(state, labels), state.labels(parent.name))
            trial.set_labels(parent.name, classes.astype(np.int32))
        return trial

    def __call__(self, state: State, rng: np.random.Generator) -> State:
        """Try the most hopeful change that is left, and keep it if the density is then higher."""
        if self._plans is None:
            self._plans = self._plan(state, rng)
        if not self._plans:
            return state
        if self._score == -np.inf:
            self._score = self._settled(State(state.view, state.point, False, state.threads), rng)
        trial = self._carried_out(self._plans.pop(), state)
        self.scan(trial, rng, self.scan.structure.per_pixel)
        if (score := self._settled(trial, rng)) <= self._score:
            return state
        self._score, self._plans = score, None
        return State(state.view, trial.point, True, state.threads)
