"""Draws from a Potts field with nothing observed, and its normaliser."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import islice

import numpy as np
from scipy.integrate import cumulative_trapezoid

from custom_steps.kernels import labels as kernels
from custom_steps.kernels.chunks import map_chunks
from custom_steps.kernels.swendsen_wang import bonded_groups, sum_by_group
from custom_steps.kernels.vector_math import IMPOSSIBLE, new_key
from custom_steps.lattice import Lattice

Term = Callable[[np.ndarray, np.ndarray], None]
"""Adds its part of the log-probability to `logits` (K, n), for the sites `pixels` (n,)."""

FORWARD_SWEEPS = 100


def as_logits(values: np.ndarray) -> np.ndarray:
    """Log-probabilities (..., K) as the kernels take them: float32, finite, the highest 0."""
    with np.errstate(invalid="ignore"):
        relative = values - values.max(-1, keepdims=True)
    return np.ascontiguousarray(np.fmax(relative, IMPOSSIBLE), np.float32)


def rows_term(rows: np.ndarray) -> Term:
    """The term for logits (P, K) or (1, K)."""
    return lambda logits, pixels: kernels.add_rows(logits, pixels, rows)


def neighbour_term(lattice: Lattice, labels: np.ndarray, beta: float) -> Term:
    """The pull of each site's neighbours. It sees later changes to `labels` (P,)."""
    edges = lattice.edges
    return lambda logits, pixels: kernels.add_neighbours(logits, pixels, labels, *edges, beta)


def total_logits(terms: Sequence[Term], pixels: np.ndarray, n_labels: int) -> np.ndarray:
    logits = np.zeros((n_labels, len(pixels)), np.float32)
    for term in terms:
        term(logits, pixels)
    return logits


def draw_labels(
    logits: np.ndarray,
    pixels: np.ndarray,
    key: np.uint64,
    out: np.ndarray,
    probabilities: np.ndarray | None = None,
) -> None:
    """Draw `out[pixels]` from `logits` (K, n), which are overwritten."""
    kernels.exponentiate(logits)
    if probabilities is not None:
        kernels.store_probabilities(logits, pixels, probabilities)
    kernels.draw(logits, pixels, key, out)


def for_each_colour(
    lattice: Lattice, coupled: bool, update: Callable[[np.ndarray], None], threads: int = 1
) -> None:
    """Call `update` on chunks of sites that are independent given all the other sites."""
    for sites in lattice.colours if coupled else [lattice.sites]:
        map_chunks(lambda chunk, sites=sites: update(sites[chunk]), len(sites), threads)  # type: ignore[misc]


def prior_chain(
    lattice: Lattice, unary: np.ndarray, beta: float, labels: np.ndarray, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Update `labels` (P,) in place without end: a cluster move, then a Gibbs sweep."""
    rows = as_logits(unary)
    terms = [rows_term(rows), neighbour_term(lattice, labels, beta)]
    while True:
        groups, count = bonded_groups(labels, *lattice.edges, beta, rng)
        logits = as_logits(sum_by_group(rows, groups, count))
        chosen = np.empty(count, np.int32)
        draw_labels(logits.T.copy(), np.arange(count, dtype=np.int32), new_key(rng), chosen)
        labels[:] = chosen[groups]

        def update(pixels: np.ndarray) -> None:
            draw_labels(total_logits(terms, pixels, rows.shape[1]), pixels, new_key(rng), labels)

        for_each_colour(lattice, True, update)
        yield labels


def draw_field(
    lattice: Lattice,
    unary: np.ndarray,
    beta: float,
    rng: np.random.Generator,
    sweeps: int = FORWARD_SWEEPS,
) -> np.ndarray:
    """One field (H, W) for `unary` (P, K) or (1, K). Exact if beta is 0, else a chain's end."""
    chain = prior_chain(lattice, unary, beta, np.zeros(lattice.size, np.int32), rng)
    return lattice.to_grid(next(islice(chain, sweeps if beta > 0 else 1, None)))


class Normaliser:
    """log Z(beta) of a field with a fixed unary term, by thermodynamic integration.

    d log Z / d beta is the expected agreement, which is simulated on a grid of betas, once.
    """

    def __init__(self, lattice: Lattice, unary: np.ndarray) -> None:
        self.lattice, self.unary = lattice, unary

    @cached_property
    def table(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Betas (N,), and the expected agreement and log Z at each."""
        lattice = self.lattice
        weights = lattice.edge_weights[lattice.edge_weights > 0]
        # The grid is fine up to twice the critical value, and coarse where the field is frozen.
        critical = np.log1p(np.sqrt(self.unary.shape[1])) * 2 / len(lattice.directions)
        steps = np.r_[np.linspace(0, 2, 81), np.geomspace(2.1, 20, 16)]
        betas = steps * critical / (weights.mean() if weights.size else 1)
        sweeps = int(np.clip(200_000 // lattice.size, 30, 500))
        # A fixed seed makes the density the same function in every process.
        rng, labels = np.random.default_rng(0), np.zeros(lattice.size, np.int32)
        slopes = np.empty(len(betas))
        for i, beta in enumerate(betas):
            kept = islice(prior_chain(lattice, self.unary, beta, labels, rng), 10, 10 + sweeps)
            slopes[i] = np.mean([lattice.agreement(lattice.to_grid(field)) for field in kept])
        return betas, slopes, cumulative_trapezoid(slopes, betas, initial=0)
