"""What is kept of one chain, by each variable's role: all draws, running sums, held-out scores."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax

from custom_steps.toolkit import (
    LabelUpdate,
    Lattice,
    LinearMixing,
    NoisyLabelsFactor,
    NumpyFunction,
    PottsFactor,
    State,
    Structure,
    kernel,
    map_chunks,
)
from pymc_hb.errors import InputError
from pymc_hb.inference.context import Context
from pymc_hb.scene.labels import TrainingLabels, unless_right


@dataclass
class Roles:
    lattice: Lattice
    clusters: str
    classes: str | None
    """The parent of the clusters. A lone field that has labels is both."""
    mixing: LinearMixing | None
    abundances: str | None
    small: dict[str, NumpyFunction]
    """The free variables and deterministics that are stored at every draw."""
    per_pixel: dict[str, NumpyFunction]
    """Those, other than the fields, that are kept as running summaries."""


def find_roles(structure: Structure, has_labels: bool) -> Roles:
    view, state = structure.view, structure.initial_state()
    fields = {name: f for name, f in structure.fields.items() if name in view.free}
    if not fields:
        raise InputError("The model has no free Potts variable to map. Use pm.sample for it.")
    lowest = next(
        field
        for name, field in reversed(fields.items())
        if not any(isinstance(child, PottsFactor) for child in structure.children(name))
    )
    lattice = lowest.lattice
    if not all(field.lattice.same_sites(lattice) for field in fields.values()):
        raise InputError("The model's Potts fields differ in shape or mask. Use pm.sample for it.")
    is_both = has_labels and lowest.name.endswith("classes")
    classes = min(lowest.parents & fields.keys(), default=lowest.name if is_both else None)
    small, per_pixel = {}, {}
    for variable in [*view.model.free_RVs, *view.model.deterministics]:
        function = view.function(variable)
        shape = function(state).shape
        if not (lattice.has_rows(shape) and view.parents(variable) & structure.per_pixel):
            small[variable.name] = function
        elif variable.name not in fields:
            per_pixel[variable.name] = function
    mixing = next((f for f in structure.factors.values() if isinstance(f, LinearMixing)), None)
    named = view.model.name_for("abundances")
    abundances = named if named in per_pixel else getattr(mixing, "latent", None)
    return Roles(lattice, lowest.name, classes, mixing, abundances, small, per_pixel)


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
        likelihood = unless_right(right[self.used] if right.size > 1 else right, self.given, count)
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


class Trace:
    """Every draw of some variables, by the `functions` that give them."""

    def __init__(self, structure: Structure, functions: Mapping[str, NumpyFunction]) -> None:
        self.view, self.functions, self.count = structure.view, functions, 0
        self.draws: dict[str, list] = defaultdict(list)
        self.stats: dict[str, list] = defaultdict(list)
        self.beliefs: dict[str, np.ndarray] = {}
        """Sums (P, K) of the probabilities that labels were drawn from: finer than their votes."""
        self.last: dict[str, np.ndarray] = {}

    def _record(self, state: State, stats: Sequence[Mapping[str, Any]]) -> dict[str, np.ndarray]:
        """Returns the probabilities that the reported fields were drawn from."""
        for name, function in self.functions.items():
            self.draws[name].append(function(state).copy())
        for name, value in (item for step in stats for item in step.items()):
            if isinstance(value, bool | int | float | np.number | np.bool_):
                del self.stats[name][self.count :]
                self.stats[name].append(value)
        conditionals: dict = next((s["conditionals"] for s in stats if "conditionals" in s), {})
        conditionals = {name: x for name, x in conditionals.items() if x is not None}
        for name, probabilities in conditionals.items():
            if name not in self.beliefs:
                self.beliefs[name] = np.zeros_like(probabilities)
            self.beliefs[name] += probabilities
        self.last = state.point
        return conditionals

    def add(self, point: Mapping[str, np.ndarray], stats: Sequence[Mapping[str, Any]]) -> None:
        self._record(State(self.view, point), stats)
        self.count += 1

    @property
    def last_state(self) -> dict[str, np.ndarray]:
        """Each free variable, on its natural scale."""
        state = State(self.view, self.last)
        return {name: state[name] for name in self.view.free}


class ChainSummary(Trace):
    def __init__(
        self,
        structure: Structure,
        roles: Roles,
        keep_every: int | None = None,
        threads: int = 1,
        labels: TrainingLabels | None = None,
        held_out: HeldOut | None = None,
    ) -> None:
        super().__init__(structure, roles.small)
        self.roles, self.keep_every, self.threads = roles, keep_every, threads
        size = roles.lattice.size
        self.votes = {
            name: np.zeros((field.n_labels, size), np.uint16)
            for name, field in structure.fields.items()
            if name in self.view.free
        }
        self.moments: dict[str, np.ndarray] = {}
        """(2, P, ...): the mean, and the sum of squares about it."""
        self.pixel_draws: dict[str, list] = defaultdict(list)
        self.held_out, self.held_out_sums = held_out, np.zeros(1)
        self.log_likelihoods: list[np.ndarray] = []
        self._watched = watched_sites(size)
        given = np.empty(0, int) if labels is None else roles.lattice.to_sites(labels.index)
        self._labelled, self._given = np.flatnonzero(given >= 0), given[given >= 0]
        self._watched_labels = watched_sites(len(self._given))

    def add(self, point: Mapping[str, np.ndarray], stats: Sequence[Mapping[str, Any]]) -> None:
        state, roles = State(self.view, point), self.roles
        conditionals = self._record(state, stats)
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
        self.count += 1

    def _watch_classes(self, classes: np.ndarray, probabilities: np.ndarray | None) -> None:
        if self._given.size:
            is_wrong = classes[self._labelled] != self._given
            self.draws["wrong_label_share"].append(is_wrong.mean())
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


@kernel
def add_moments(values: np.ndarray, count: int, mean: np.ndarray, scatter: np.ndarray) -> None:
    """Add the `count`-th flat `values` to their running mean and scatter (Welford 1962)."""
    share = 1 / count
    for i in range(len(values)):
        gap = values[i] - mean[i]
        mean[i] += share * gap
        scatter[i] += (1 - share) * gap * gap


@kernel
def add_votes(labels: np.ndarray, first: int, votes: np.ndarray) -> np.ndarray:
    """Count the labels of the sites from `first` on in `votes` (K, P). Returns their areas (K,)."""
    areas = np.zeros((4, len(votes)), np.int64)
    for i in range(len(labels)):
        k = np.uint32(labels[i])
        votes[k, np.uint32(first + i)] += 1
        areas[i & 3, k] += 1
    return areas[0] + areas[1] + areas[2] + areas[3]
