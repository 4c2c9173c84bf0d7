"""What is kept of one chain: small variables in full, per-pixel ones as running sums."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from custom_steps.factors.structure import Structure
from custom_steps.graph.view import State
from custom_steps.kernels.chunks import map_chunks
from pymc_hb.labels.training import TrainingLabels
from pymc_hb.sampling.held_out import HeldOut
from pymc_hb.sampling.kernels import add_moments, add_votes
from pymc_hb.sampling.roles import Roles

WATCHED_PIXELS = 16
"""Pixels whose abundances and class probabilities are stored at every draw, for the diagnostics."""


def watched_sites(n_sites: int) -> np.ndarray:
    count = min(WATCHED_PIXELS, n_sites)
    return np.sort(np.random.default_rng(0).choice(n_sites, count, replace=False))


def _precision(rows: np.ndarray) -> type:
    """Single, for half the memory, unless `rows` (P, ...) would lose their spread or squares."""
    centre = np.median(rows[:1000], 0)
    spread, size = np.median(abs(rows[:1000] - centre), 0), abs(rows).max()
    return np.float32 if (abs(centre) <= 1e4 * spread).all() and 1e-12 < size < 1e12 else np.float64


class ChainSummary:
    def __init__(
        self,
        structure: Structure,
        roles: Roles,
        keep_every: int | None = None,
        threads: int = 1,
        labels: TrainingLabels | None = None,
        held_out: HeldOut | None = None,
    ) -> None:
        self.view, self.roles = structure.view, roles
        self.keep_every, self.threads, self.count = keep_every, threads, 0
        size = roles.lattice.size
        self.votes = {
            name: np.zeros((field.n_labels, size), np.uint16)
            for name, field in structure.fields.items()
            if name in self.view.free
        }
        self.beliefs: dict[str, np.ndarray] = {}
        """Sums (P, K) of the probabilities that labels were drawn from: finer than their votes."""
        self.moments: dict[str, np.ndarray] = {}
        """(2, P, ...): the mean, and the sum of squares about it."""
        self.draws: dict[str, list] = defaultdict(list)
        self.stats: dict[str, list] = defaultdict(list)
        self.pixel_draws: dict[str, list] = defaultdict(list)
        self.last: dict[str, np.ndarray] = {}
        self.held_out, self.held_out_sums = held_out, np.zeros(1)
        self.log_likelihoods: list[np.ndarray] = []
        self._watched = watched_sites(size)
        given = np.empty(0, int) if labels is None else roles.lattice.to_sites(labels.index)
        self._labelled, self._given = np.flatnonzero(given >= 0), given[given >= 0]
        self._watched_labels, self._stands_for = watched_sites(len(self._given)), None
        if labels is not None and labels.scene_groups and self._given.size:
            groups = labels.groups[labels.labelled]
            self._stands_for = labels.sizes[groups] / np.bincount(groups)[groups]

    def add(self, point: Mapping[str, np.ndarray], stats: Sequence[Mapping[str, Any]]) -> None:
        state, roles = State(self.view, point), self.roles
        for name, function in roles.small.items():
            self.draws[name].append(function(state).copy())
        for name, value in (item for step in stats for item in step.items()):
            if isinstance(value, bool | int | float | np.number | np.bool_):
                del self.stats[name][self.count :]
                self.stats[name].append(value)
        conditionals: dict = next((s["conditionals"] for s in stats if "conditionals" in s), {})
        for name, probabilities in conditionals.items():
            if name not in self.beliefs:
                self.beliefs[name] = np.zeros_like(probabilities)
            self.beliefs[name] += probabilities
        if self.count == np.iinfo(np.uint16).max:
            self.votes = {name: votes.astype(np.uint32) for name, votes in self.votes.items()}
        values = {name: function(state) for name, function in roles.per_pixel.items()}
        areas = self._accumulate(state, values)
        if roles.classes:
            self.draws["class_areas"].append(areas[roles.classes])
            self._watch_classes(state.labels(roles.classes), conditionals.get(roles.classes))
        if self.held_out:
            log_likelihoods, sums = self.held_out(state)
            self.log_likelihoods.append(log_likelihoods.astype(np.float32))
            self.held_out_sums = self.held_out_sums + sums
        if roles.abundances:
            rows = self._on_sites(values[roles.abundances])
            self.draws["watched_abundances"].append(rows[self._watched])
        if self.keep_every and self.count % self.keep_every == 0:
            for name, value in ({name: state[name] for name in self.votes} | values).items():
                self.pixel_draws[name].append(value.copy())
        self.last = dict(point)
        self.count += 1

    def _watch_classes(self, classes: np.ndarray, probabilities: np.ndarray | None) -> None:
        if self._given.size:
            is_wrong = classes[self._labelled] != self._given
            self.draws["wrong_label_share"].append(np.average(is_wrong, weights=self._stands_for))
        if probabilities is not None:
            self.draws["watched_probabilities"].append(probabilities[self._watched])
            if self._given.size:
                some = self._watched_labels
                errors = 1 - probabilities[self._labelled[some], self._given[some]]
                self.draws["watched_label_errors"].append(errors)

    def _on_sites(self, value: np.ndarray) -> np.ndarray:
        lattice = self.roles.lattice
        return lattice.to_sites(value) if lattice.is_grid(value.shape) else value

    def _accumulate(self, state: State, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        rows = {n: np.require(self._on_sites(v), np.float64, ["C", "W"]) for n, v in values.items()}
        labels = {name: state.labels(name) for name in self.votes}
        for name, value in rows.items():
            if name not in self.moments:
                self.moments[name] = np.zeros((2, *value.shape), _precision(value))

        def add_chunk(chunk: slice) -> list[np.ndarray]:
            for name, value in rows.items():
                mean, scatter = self.moments[name][:, chunk]
                add_moments(value[chunk].ravel(), self.count + 1, mean.ravel(), scatter.ravel())
            return [add_votes(labels[n][chunk], chunk.start, v) for n, v in self.votes.items()]

        parts = map_chunks(add_chunk, self.roles.lattice.size, self.threads)
        return {name: np.sum([part[i] for part in parts], 0) for i, name in enumerate(self.votes)}

    def shares(self, field: str) -> np.ndarray:
        """The chain's estimate of the field's label probabilities, (P, K)."""
        return self.beliefs.get(field, self.votes[field].T).astype(np.float32) / self.count


@dataclass
class Chains:
    structure: Structure
    roles: Roles
    summaries: list[ChainSummary]
    is_partial: bool = False
