"""The grid of a Potts field: which pixels take part, and which are neighbours."""

import hashlib
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from custom_steps.kernels.labels import agreement

DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))
"""Where a pixel's edges go, as (rows, columns): right, down, down-right and down-left."""


def edge_ends(direction: tuple[int, int]) -> tuple[tuple[slice, slice], tuple[slice, slice]]:
    """Indices into a grid of where all edges in one direction start, and where they end."""
    ends = {0: (slice(None),) * 2, 1: (slice(-1), slice(1, None)), -1: (slice(1, None), slice(-1))}
    rows, columns = ends[direction[0]], ends[direction[1]]
    return (rows[0], columns[0]), (rows[1], columns[1])


class Lattice:
    """A grid (H, W) with a free border. Its P unmasked pixels, in row order, are its sites.

    See `Potts` for the parameters.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        neighbours: int = 4,
        mask: ArrayLike | None = None,
        edge_weights: ArrayLike | None = None,
    ) -> None:
        if len(shape) != 2:
            raise ValueError(f"A Potts field has the shape (rows, columns), got {shape}.")
        if neighbours not in (4, 8):
            raise ValueError(f"neighbours must be 4 or 8, got {neighbours}.")
        self.shape = (int(shape[0]), int(shape[1]))
        self.directions = DIRECTIONS[: neighbours // 2]
        self.active = np.ones(self.shape, bool) if mask is None else ~np.asarray(mask, bool)
        if self.active.shape != self.shape:
            raise ValueError(f"mask must have the shape {self.shape}, got {self.active.shape}.")
        if not self.active.any():
            raise ValueError("mask is true everywhere, which leaves no pixel in the field.")
        self.size = int(np.count_nonzero(self.active))
        self._given_weights = None if edge_weights is None else self._usable_weights(edge_weights)

    def release(self) -> None:
        """Drop the arrays that can be computed again."""
        for name in ("pixels", "sites", "edge_weights", "edges", "colours"):
            vars(self).pop(name, None)

    @cached_property
    def pixels(self) -> np.ndarray:
        """(P,): each site's position in the flattened grid."""
        return np.flatnonzero(self.active)

    @cached_property
    def edge_weights(self) -> np.ndarray:
        return self._usable_weights(None) if self._given_weights is None else self._given_weights

    def _usable_weights(self, given: ArrayLike | None) -> np.ndarray:
        """Weights (directions, H, W), zero for edges that leave the grid or touch the mask."""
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

    @cached_property
    def _digest(self) -> bytes:
        return hashlib.sha256(self.active.tobytes() + self.edge_weights.tobytes()).digest()

    def __eq__(self, other: object) -> bool:
        same_grid = isinstance(other, Lattice) and self.shape == other.shape
        return same_grid and self._digest == other._digest  # type: ignore[attr-defined]

    def __hash__(self) -> int:
        return hash((self.shape, self.size, len(self.directions)))

    def __repr__(self) -> str:
        return f"Lattice({self.shape}, neighbours={2 * len(self.directions)})"

    def same_sites(self, other: "Lattice") -> bool:
        return np.array_equal(self.active, other.active)

    def to_sites(self, grid: np.ndarray) -> np.ndarray:
        """(H, W, ...) to (P, ...)."""
        flat = grid.reshape(self.active.size, *grid.shape[2:])
        return flat if self.size == len(flat) else flat.take(self.pixels, axis=0)

    def to_grid(self, sites: np.ndarray, fill: float = 0) -> np.ndarray:
        """(P, ...) to (H, W, ...), with `fill` under the mask."""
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
                neighbours[(*here, 2 * d + side)] = site[there]
                weights[(*here, 2 * d + side)] = self.edge_weights[d][start]
        return self.to_sites(neighbours), self.to_sites(weights)

    @cached_property
    def colours(self) -> list[np.ndarray]:
        """The sites in groups that hold no two neighbours, so each can be updated at once."""
        rows, columns = np.divmod(self.pixels, self.shape[1])
        colour = (rows + columns) % 2 if len(self.directions) == 2 else rows % 2 * 2 + columns % 2
        return [self.sites[colour == c] for c in range(len(self.directions))]

    def agreement(self, grid: np.ndarray) -> float:
        """Total weight of the edges whose ends have the same label in `grid` (H, W)."""
        offsets = np.array([down * self.shape[1] + right for down, right in self.directions])
        labels = np.ascontiguousarray(grid, np.int32).ravel()
        return agreement(labels, offsets, self.edge_weights.reshape(len(offsets), -1))
