"""The sites of a Potts field, on a grid or any graph: which take part, and which are neighbours."""

import hashlib
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from custom_steps.kernels import graphs
from custom_steps.kernels import labels as kernels

NEIGHBOURS = {1: (2,), 2: (4, 8), 3: (6, 18, 26)}
"""What a pixel may have, by the number of axes."""


def directions_of(ndim: int) -> list[tuple[int, ...]]:
    """Where a pixel's edges go: along the axes from the last to the first, then the diagonals."""
    ahead = [step for step in product((1, 0, -1), repeat=ndim) if step > (0,) * ndim]
    return sorted(ahead, key=lambda step: (np.count_nonzero(step), tuple(map(abs, step))))


DIRECTIONS = directions_of(2)
"""Right, down, down-right and down-left."""


def edge_ends(direction: tuple[int, ...]) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """Indices into a grid of where all edges in one direction start, and where they end."""
    ends = {0: (slice(None),) * 2, 1: (slice(-1), slice(1, None)), -1: (slice(1, None), slice(-1))}
    return tuple(ends[step][0] for step in direction), tuple(ends[step][1] for step in direction)


class Adjacency(NamedTuple):
    """Site p's edges are those from `starts[p]` to `starts[p + 1]`. An end of -1 is no edge."""

    starts: np.ndarray
    ends: np.ndarray
    weights: np.ndarray


class Lattice:
    """A grid of 1 to 3 axes with a free border. Its P unmasked pixels, in order, are its sites.

    See `Potts` for the parameters.
    """

    is_attractive = True
    """Whether no edge has a negative weight."""

    def __init__(
        self,
        shape: tuple[int, ...],
        neighbours: int | None = None,
        mask: ArrayLike | None = None,
        edge_weights: ArrayLike | None = None,
    ) -> None:
        if len(shape) not in NEIGHBOURS:
            raise ValueError(f"A Potts field has 1, 2 or 3 axes, or a graph. Got {shape}.")
        allowed = NEIGHBOURS[len(shape)]
        if neighbours not in (None, *allowed):
            choices = " or ".join(map(str, allowed))
            raise ValueError(
                f"With {len(shape)} axes, neighbours must be {choices}, got {neighbours}."
            )
        self.shape, self.ndim = tuple(map(int, shape)), len(shape)
        self.directions = directions_of(self.ndim)[: (neighbours or allowed[0]) // 2]
        self.active = np.ones(self.shape, bool) if mask is None else ~np.asarray(mask, bool)
        if self.active.shape != self.shape:
            raise ValueError(f"mask must have the shape {self.shape}, got {self.active.shape}.")
        if not self.active.any():
            raise ValueError("mask is true everywhere, which leaves no pixel in the field.")
        self.size = int(np.count_nonzero(self.active))
        self._given_weights = None if edge_weights is None else self._usable_weights(edge_weights)

    def release(self) -> None:
        """Drop the arrays that can be computed again."""
        for name in ("pixels", "sites", "edge_weights", "edges", "adjacency", "colours"):
            vars(self).pop(name, None)

    @cached_property
    def pixels(self) -> np.ndarray:
        """(P,): each site's position in the flattened grid."""
        return np.flatnonzero(self.active)

    @cached_property
    def edge_weights(self) -> np.ndarray:
        return self._usable_weights(None) if self._given_weights is None else self._given_weights

    def _usable_weights(self, given: ArrayLike | None) -> np.ndarray:
        """Weights (directions, *shape), zero for edges that leave the grid or touch the mask."""
        weights = np.zeros((len(self.directions), *self.shape), np.float32)
        values = np.broadcast_to(1.0, weights.shape) if given is None else np.asarray(given, float)
        if values.shape != weights.shape:
            raise ValueError(
                f"edge_weights must have the shape {weights.shape}, got {values.shape}."
            )
        for weight, value, direction in zip(weights, values, self.directions, strict=True):
            start, end = edge_ends(direction)
            weight[start] = np.where(self.active[start] & self.active[end], value[start], 0)
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise ValueError("edge_weights must be finite and not negative.")
        return weights

    def _defining_arrays(self) -> list[np.ndarray]:
        return [self.active, self.edge_weights]

    @cached_property
    def _digest(self) -> bytes:
        return hashlib.sha256(b"".join(x.tobytes() for x in self._defining_arrays())).digest()

    def __eq__(self, other: object) -> bool:
        same_grid = isinstance(other, Lattice) and self.shape == other.shape
        return same_grid and self._digest == other._digest  # type: ignore[attr-defined]

    def __hash__(self) -> int:
        return hash((self.shape, self.size, len(self.directions)))

    def __repr__(self) -> str:
        return f"{type(self).__name__}{self.shape}"

    def same_sites(self, other: "Lattice") -> bool:
        return np.array_equal(self.active, other.active)

    def is_grid(self, shape: tuple[int, ...]) -> bool:
        """Whether an array of this shape starts with the grid's axes."""
        return shape[: self.ndim] == self.shape

    def has_rows(self, shape: tuple[int, ...]) -> bool:
        """Whether an array of this shape has a row for each pixel, or for each site."""
        return self.is_grid(shape) or shape[:1] == (self.size,)

    def to_sites(self, grid: np.ndarray) -> np.ndarray:
        """(*shape, ...) to (P, ...)."""
        flat = grid.reshape(self.active.size, *grid.shape[self.ndim :])
        return flat if self.size == len(flat) else flat.take(self.pixels, axis=0)

    def to_grid(self, sites: np.ndarray, fill: float = 0) -> np.ndarray:
        """(P, ...) to (*shape, ...), with `fill` under the mask."""
        if self.size < self.active.size:
            flat = np.full((self.active.size, *sites.shape[1:]), fill, sites.dtype)
            flat[self.pixels] = sites
            sites = flat
        return sites.reshape(*self.shape, *sites.shape[1:])

    @cached_property
    def sites(self) -> np.ndarray:
        return np.arange(self.size, dtype=np.int32)

    @cached_property
    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Each site's neighbours (P, N), -1 where there is none, and the edges' weights."""
        site = self.to_grid(self.sites, -1)
        neighbours = np.full((*self.shape, 2 * len(self.directions)), -1, np.int32)
        weights = np.zeros(neighbours.shape, np.float32)
        for d, direction in enumerate(self.directions):
            start, end = edge_ends(direction)
            for side, (here, there) in enumerate([(start, end), (end, start)]):
                neighbours[..., 2 * d + side][here] = site[there]
                weights[..., 2 * d + side][here] = self.edge_weights[d][start]
        return self.to_sites(neighbours), self.to_sites(weights)

    @cached_property
    def adjacency(self) -> Adjacency:
        neighbours, weights = self.edges
        starts = np.arange(0, neighbours.size + 1, neighbours.shape[1])
        return Adjacency(starts, neighbours.ravel(), weights.ravel())

    def pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each edge once: the sites at its two ends, and its weight."""
        starts, ends, weights = self.adjacency
        origins = np.repeat(self.sites, np.diff(starts))
        once = (ends > origins) & (weights != 0)
        return origins[once], ends[once], weights[once]

    @cached_property
    def colours(self) -> list[np.ndarray]:
        """The sites in groups that hold no two neighbours, so each can be updated at once."""
        parities = [place % 2 for place in np.unravel_index(self.pixels, self.shape)]
        if len(self.directions) == self.ndim:
            colour = np.sum(parities, 0) % 2
        else:
            colour = np.ravel_multi_index(parities, (2,) * self.ndim)
        return [self.sites[colour == c] for c in range(colour.max() + 1)]

    def add_pull(
        self, logits: np.ndarray, pixels: np.ndarray, labels: np.ndarray, beta: float
    ) -> None:
        """Add to `logits` (K, n) beta times the weight of the edges to each label."""
        kernels.add_neighbours(logits, pixels, labels, *self.edges, beta)

    def agreement(self, grid: np.ndarray) -> float:
        """Total weight of the edges whose ends have the same label in `grid`."""
        offsets = np.array(self.directions) @ np.cumprod([1, *self.shape[:0:-1]])[::-1]
        labels = np.ascontiguousarray(grid, np.int32).ravel()
        return kernels.agreement(labels, offsets, self.edge_weights.reshape(len(offsets), -1))


def _as_matrix(graph: Any) -> sparse.csr_array:
    """libpysal's graphs have `sparse`, and NetworkX's `edges`. Neither library is imported."""
    if hasattr(graph, "edges"):
        index = {node: i for i, node in enumerate(graph)}
        edges = [(index[u], index[v], w) for u, v, w in graph.edges(data="weight", default=1)]
        first, second, weights = np.reshape(np.array(edges, float), (-1, 3)).T
        ends = first.astype(int), second.astype(int)
        matrix = sparse.csr_array((weights, ends), (len(index), len(index)))
        return matrix if graph.is_directed() else matrix + matrix.T
    try:
        return sparse.csr_array(getattr(graph, "sparse", graph), dtype=float, copy=True)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "graph must be a SciPy sparse matrix, or a graph of libpysal or NetworkX, got"
            f" {type(graph).__name__}."
        ) from error


def checked_weights(graph: Any) -> sparse.csr_array:
    matrix = _as_matrix(graph)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"graph must be a square matrix, got the shape {matrix.shape}.")
    matrix.sum_duplicates()
    if not (abs(matrix.data) <= np.finfo(np.float32).max).all():
        raise ValueError("graph has a weight that is not finite.")
    if (loops := np.flatnonzero(matrix.diagonal())).size:
        raise ValueError(f"graph has a self-loop at node {loops[0]}. Set its diagonal to zero.")
    gaps = abs(matrix - matrix.T).tocoo()
    if gaps.nnz and gaps.data.max() > 1e-7 * abs(matrix.data).max():
        i, j = (int(axis[gaps.data.argmax()]) for axis in gaps.coords)
        raise ValueError(
            f"graph is not symmetric: the weight from node {i} to {j} is {matrix[i, j]:g}, and the"
            f" one back is {matrix[j, i]:g}. Weights of nearest neighbours and row-standardised"
            " ones are like that. Give (w + w.T) / 2."
        )
    return (matrix + matrix.T) / 2 if gaps.nnz else matrix


class Network(Lattice):
    """A field of one axis, whose edges are those of `graph` between the unmasked nodes."""

    def __init__(self, graph: Any, mask: ArrayLike | None = None) -> None:
        matrix = checked_weights(graph)
        super().__init__(matrix.shape[:1], mask=mask)
        if self.size < self.active.size:
            matrix = matrix[self.pixels][:, self.pixels]
        starts, ends = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32)
        self._adjacency = Adjacency(starts, ends, matrix.data.astype(np.float32))
        self._pairs = self.pairs()
        self.is_attractive = bool((matrix.data >= 0).all())

    @cached_property
    def adjacency(self) -> Adjacency:
        return self._adjacency

    def _defining_arrays(self) -> list[np.ndarray]:
        return [self.active, *self.adjacency]

    @cached_property
    def colours(self) -> list[np.ndarray]:
        colour = graphs.greedy_colours(*self.adjacency[:2])
        order = np.argsort(colour, kind="stable").astype(np.int32)
        return np.split(order, np.cumsum(np.bincount(colour))[:-1])

    def add_pull(
        self, logits: np.ndarray, pixels: np.ndarray, labels: np.ndarray, beta: float
    ) -> None:
        graphs.add_neighbours(logits, pixels, labels, *self.adjacency, beta)

    def agreement(self, grid: np.ndarray) -> float:
        labels = np.require(self.to_sites(grid), np.int32, ["C", "W"])
        return graphs.agreement(labels, *self._pairs)
