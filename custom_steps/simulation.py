"""Draws from a Potts field with nothing observed."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import numpy as np

from custom_steps.kernels import labels as kernels
from custom_steps.kernels.chunks import map_chunks
from custom_steps.kernels.graphs import bonded_groups, sum_by_group
from custom_steps.kernels.vector_math import new_key
from custom_steps.lattice import Lattice

Term = Callable[[np.ndarray, np.ndarray], None]
"""Adds its part of the log-probability to `logits` (K, n), for the sites `pixels` (n,)."""


def unary_rows(lattice: Lattice, unary: np.ndarray) -> np.ndarray:
    """A unary term that broadcasts to (*shape, K), as (P, K), or as (1, K) if no pixel differs."""
    if unary.size == unary.shape[-1]:
        return unary.reshape(1, -1)
    return lattice.to_sites(np.broadcast_to(unary, (*lattice.shape, unary.shape[-1])))


def as_logits(values: np.ndarray) -> np.ndarray:
    """Log-probabilities (P, K) as the kernels take them: float32, finite, the highest 0."""
    return kernels.relative_rows(np.require(values, np.result_type(values, np.float32), ["C", "W"]))


def rows_term(rows: np.ndarray) -> Term:
    """The term for logits (P, K) or (1, K)."""
    return lambda logits, pixels: kernels.add_rows(logits, pixels, rows)


def neighbour_term(lattice: Lattice, labels: np.ndarray, beta: float) -> Term:
    """The pull of each site's neighbours. It sees later changes to `labels` (P,)."""
    return lambda logits, pixels: lattice.add_pull(logits, pixels, labels, beta)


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


def move_groups(
    lattice: Lattice, rows: np.ndarray, beta: float, labels: np.ndarray, rng: np.random.Generator
) -> float:
    """A Swendsen-Wang move of `labels` (P,) in place, under logits `rows` (P, K) or (1, K).

    Returns the sum of the squared sizes of the groups that changed their label.
    """
    groups, count = bonded_groups(labels, *lattice.adjacency, beta, new_key(rng))
    logits, chosen = as_logits(sum_by_group(rows, groups, count)), np.empty(count, np.int32)
    draw_labels(logits.T.copy(), np.arange(count, dtype=np.int32), new_key(rng), chosen)
    moved = np.bincount(groups[chosen[groups] != labels]).astype(float)
    labels[:] = chosen[groups]
    return float(moved @ moved)


def prior_chain(
    lattice: Lattice, unary: np.ndarray, beta: float, labels: np.ndarray, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Update `labels` (P,) in place without end: a cluster move, then a Gibbs sweep."""
    rows = as_logits(unary)
    terms = [rows_term(rows), neighbour_term(lattice, labels, beta)]
    while True:
        if lattice.is_attractive:
            move_groups(lattice, rows, beta, labels, rng)

        def update(pixels: np.ndarray) -> None:
            draw_labels(total_logits(terms, pixels, rows.shape[1]), pixels, new_key(rng), labels)

        for_each_colour(lattice, True, update)
        yield labels


def draw_field(
    lattice: Lattice, unary: np.ndarray, beta: float, rng: np.random.Generator, sweeps: int = 100
) -> np.ndarray:
    """One field for `unary` (P, K) or (1, K). Exact if beta is 0, else a chain's end."""
    chain = prior_chain(lattice, unary, beta, np.zeros(lattice.size, np.int32), rng)
    return lattice.to_grid(next(islice(chain, sweeps if beta > 0 else 1, None)))
