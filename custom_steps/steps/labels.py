"""Gibbs sweeps over a Potts field, one colour of the lattice at a time."""

from collections import deque
from functools import cached_property
from typing import Self

import numpy as np

from custom_steps.factors.base import GenericFactor
from custom_steps.factors.potts import PottsFactor, table_term
from custom_steps.factors.structure import Structure
from custom_steps.graph.view import State
from custom_steps.kernels import labels as kernels
from custom_steps.kernels.vector_math import new_key
from custom_steps.lattice import Lattice
from custom_steps.simulation import (
    Term,
    draw_labels,
    for_each_colour,
    move_groups,
    neighbour_term,
    total_logits,
)
from custom_steps.steps.update import Update

GROUP_MOVE_COST = 4
"""A Swendsen-Wang move is kept after tuning if its squared jumps are this many times a sweep's."""


def scaled(term: Term, power: float) -> Term:
    if power == 1:
        return term

    def tempered(logits: np.ndarray, pixels: np.ndarray) -> None:
        logits += np.float32(power) * total_logits([term], pixels, len(logits))

    return tempered


class FieldMoves:
    """A sweep on plain arrays. Where tuning finds it pays, a Swendsen-Wang move comes first."""

    def __init__(self, lattice: Lattice, n_labels: int, tries_groups: bool = True) -> None:
        self.lattice, self.n_labels, self.tries_groups = lattice, n_labels, tries_groups
        self.reset()

    def reset(self) -> None:
        self.moves_groups, self._tuned = False, 0
        self._jumps: deque[tuple[float, int]] = deque(maxlen=8)

    def _may_stick(self, beta: float) -> bool:
        """Where all its edges together pull a site by less than 1, single sites mix fast."""
        return bool(beta) and self.lattice.is_attractive and beta * self._most_weight > 1

    @cached_property
    def _most_weight(self) -> float:
        starts, _, weights = self.lattice.adjacency
        return float(np.diff(np.r_[0, weights.cumsum(dtype=float)][starts]).max())

    def __call__(
        self,
        labels: np.ndarray,
        terms: list[Term],
        beta: float,
        rng: np.random.Generator,
        tuning: bool,
        threads: int = 1,
        kept: np.ndarray | None = None,
        sort_by: tuple[np.ndarray, int] | None = None,
    ) -> None:
        """Redraw `labels` (P,) in place. `terms` holds the unary term, then any evidence.

        `kept` (P, K) receives their probabilities. `sort_by` holds other labels that a term looks
        up, and their number.
        """
        key, jump, lattice = new_key(rng), None, self.lattice
        self._tuned += tuning
        is_trial = tuning and self._tuned % 4 == 0 and self.tries_groups
        if self._may_stick(beta) and (self.moves_groups or is_trial):
            alone = total_logits(terms, lattice.sites, self.n_labels)
            jump = move_groups(lattice, alone.T, beta, labels, rng)
        before = labels.copy() if tuning and jump is not None else None
        terms = [terms[0], *([neighbour_term(lattice, labels, beta)] if beta else []), *terms[1:]]

        def update(pixels: np.ndarray) -> None:
            if sort_by:
                pixels, _ = kernels.sort_by_label(pixels, *sort_by)
            draw_labels(total_logits(terms, pixels, self.n_labels), pixels, key, labels, kept)

        for_each_colour(lattice, beta != 0, update, threads)
        if jump is not None and before is not None:
            self._jumps.append((jump, int(np.count_nonzero(labels != before))))
            by_groups, by_sites = np.sum(self._jumps, 0)
            self.moves_groups = by_groups > GROUP_MOVE_COST * by_sites


class LabelUpdate(Update):
    """p(z_p = k | rest) ∝ exp(unary + beta × agreeing neighbours) × each child's density."""

    method = "Potts Gibbs"
    tuned = ("moves_groups",)

    def __init__(self, structure: Structure, name: str) -> None:
        super().__init__(structure, name)
        self.field = structure.fields[name]
        self.n_labels, self.lattice = self.field.n_labels, self.field.lattice
        if unknown := set(self.field.options.cut) - {child.name for child in self.children}:
            raise ValueError(f"cut names {sorted(unknown)}, which do not depend on {name!r}.")
        self.children = [c for c in self.children if c.name not in self.field.options.cut]
        for child in self.children:
            if isinstance(child, GenericFactor):
                child.sites(name, self.n_labels)
        how = {True: "its logp for each label", False: "a kernel"}
        sources = [f"{c.name} (by {how[isinstance(c, GenericFactor)]})" for c in self.children]
        self.reason = f"a Potts field, with evidence from {', '.join(sources) or 'nothing else'}"
        linked = [c.name for c in self.children if isinstance(c, PottsFactor) and c.parent == name]
        self._sort_by = self.field.parent or next(iter(linked), None)
        self.moves = FieldMoves(self.lattice, self.n_labels, self.field.options.tune_beta is None)
        self.reset()

    def reset(self) -> None:
        self.moves.reset()
        self.moves_groups = False

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        return cls(structure, name) if name in structure.fields else None

    def evidence(self, state: State, without: str | None = None) -> list[Term]:
        power, children = self.field.options.tempering, self.children
        terms = {
            c: c.evidence(state, self.name, self.n_labels) for c in children if c.name != without
        }
        return [scaled(term, power if child.is_tempered else 1) for child, term in terms.items()]

    def conditionals(self, state: State) -> np.ndarray | None:
        """Room for the probabilities that the sites are drawn from, if the state asks for them."""
        if self.name in state.conditionals:
            state.conditionals[self.name] = np.empty((self.lattice.size, self.n_labels), np.float32)
        return state.conditionals.get(self.name)

    def given(self, state: State, without: str | None = None) -> list[Term]:
        """The unary term and the evidence: all but the neighbours."""
        return [self.field.unary(state), *self.evidence(state, without)]

    def prior(self, state: State, labels: np.ndarray) -> list[Term]:
        beta = self.field.beta(state)
        pull = [neighbour_term(self.lattice, labels, beta)] if beta else []
        return [self.field.unary(state), *pull]

    def logits(self, state: State, sites: np.ndarray | None = None) -> np.ndarray:
        """Each site's conditional log-probabilities, up to a constant, (P, K)."""
        terms = self.prior(state, state.labels(self.name)) + self.evidence(state)
        return total_logits(terms, self.lattice.sites if sites is None else sites, self.n_labels).T

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        labels, other = state.labels(self.name).copy(), None
        if self._sort_by:
            other = state.labels(self._sort_by), self.structure.fields[self._sort_by].n_labels
        terms, kept = self.given(state), self.conditionals(state)
        self.moves.moves_groups = self.moves_groups
        beta = self.field.beta(state)
        self.moves(labels, terms, beta, rng, state.tuning, state.threads, kept, other)
        self.moves_groups = self.moves.moves_groups
        state.set_labels(self.name, labels)


class JointLabelUpdate(Update):
    """A parent field with its child field summed out, then the child given the parent.

    p(ω_p = j | rest but z) ∝ prior × Σ_k Q[j, k] × the density of z's children under k.
    """

    method = "Potts Gibbs, blocked"

    def __init__(self, parent: LabelUpdate, child: LabelUpdate) -> None:
        super().__init__(parent.structure, parent.name)
        self.parent, self.child = parent, child
        self.reason = f"{parent.name} is drawn with {child.name} summed out, then {child.name}"

    def reset(self) -> None:
        self.parent.reset()
        self.child.reset()

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        parent, child = self.parent, self.child
        if child.field.beta(state) != 0:
            child(state, rng)
            parent(state, rng)
            return
        upper, lower = state.labels(parent.name).copy(), state.labels(child.name).copy()
        upper_terms = parent.prior(state, upper) + parent.evidence(state, without=child.name)
        lower_terms, log_table = child.evidence(state), child.field.log_table(state)
        table = np.maximum(np.exp(log_table), 1e-18).astype(np.float32)
        given_parent, keys = table_term(log_table, upper), (new_key(rng), new_key(rng))
        kept = parent.conditionals(state)

        def update(pixels: np.ndarray) -> None:
            lower_logits = total_logits(lower_terms, pixels, child.n_labels)
            weights = lower_logits.copy()
            kernels.exponentiate(weights)
            logits = total_logits(upper_terms, pixels, parent.n_labels)
            kernels.add_log(logits, table @ weights, parent.field.options.tempering)
            draw_labels(logits, pixels, keys[0], upper, kept)
            given_parent(lower_logits, pixels)
            draw_labels(lower_logits, pixels, keys[1], lower)

        for_each_colour(parent.lattice, parent.field.beta(state) != 0, update, state.threads)
        state.set_labels(parent.name, upper)
        state.set_labels(child.name, lower)
