"""Features of pixels: leading components of the spectra, and their smoothing along the image."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from custom_steps.toolkit import DIRECTIONS, edge_ends, f32, kernel
from pymc_hb.saved import Saved
from pymc_hb.scene.survey import Survey

CONTRAST_COMPONENTS = 12
"""The whitened components on which the contrast between neighbours is measured. Runs rely on it."""

OWN_WEIGHT = 0.37
"""A pixel's weight in its own smoothing, against 0.6 for a neighbour of median contrast."""


def component_axes(
    survey: Survey, count: int, other: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Matrices (d, n) that give the noise-whitened components, and the principal ones.

    The first are the minimum noise fraction transform (Green et al. 1988), scaled to noise of
    unit variance. Constant and duplicate bands lower n, which is at most `count`.
    """
    sd, gain = np.sqrt(np.diag(survey.covariance)), np.ones(len(survey.covariance))
    if other is not None:
        # In their own unit, the bands that are not spectra would swamp the rest or be lost.
        gain[other & (sd > 0)] = np.median(sd[~other]) / sd[other & (sd > 0)]
    variances, axes = linalg.eigh(survey.covariance * np.outer(gain, gain))
    axes = gain[:, None] * axes
    usable = variances > 1e-10 * variances[-1]
    principal = (axes[:, usable] / np.sqrt(variances[usable]))[:, ::-1]
    noise, rotation = linalg.eigh(principal.T @ survey.noise_covariance @ principal)
    whitened = principal @ rotation / np.sqrt(np.maximum(noise, 0) + 1e-9)
    return signed(whitened[:, :count]), signed(principal[:, :count])


def signed(axes: np.ndarray) -> np.ndarray:
    """An eigenvector's sign is arbitrary; fixing it makes runs in other units comparable."""
    return axes * np.sign(axes[abs(axes).argmax(0), range(axes.shape[1])])


def on_grid(rows: np.ndarray, valid: np.ndarray) -> np.ndarray:
    grid = np.zeros((*valid.shape, rows.shape[1]), rows.dtype)
    grid[valid] = rows
    return grid


def contrasts(whitened: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Squared distances (4, H, W) along each pixel's edges, infinite where there is no edge."""
    grid = on_grid(whitened[:, :CONTRAST_COMPONENTS], valid)
    squares = np.full((len(DIRECTIONS), *valid.shape), np.inf, np.float32)
    for square, (start, end) in zip(squares, map(edge_ends, DIRECTIONS), strict=True):
        step = grid[start] - grid[end]
        square[start] = np.where(valid[start] & valid[end], np.vecdot(step, step), np.inf)
    return squares


def typical_contrast(squares: np.ndarray) -> float:
    usable = squares[np.isfinite(squares) & (squares > 0)]
    return float(np.median(usable)) if usable.size else 1.0


def edge_weights(whitened: np.ndarray, valid: np.ndarray, contrast: float) -> np.ndarray:
    """(4, H, W): near 1 between like neighbours, 0.6 at the typical `contrast`, 0 for no edge."""
    return np.exp(contrasts(whitened, valid) / np.float32(-2 * contrast))


@kernel
def _smoothing_pass(grid: np.ndarray, weights: np.ndarray, own: float, out: np.ndarray) -> None:
    """`grid` and `out` (H, W, D) have a border of zeros, as `weights` (4, H, W) has."""
    for y in range(1, len(grid) - 1):
        up, here, down = grid[y - 1], grid[y], grid[y + 1]
        for x in range(1, grid.shape[1] - 1):
            east, south = weights[0, y, x], weights[1, y, x]
            south_east, south_west = weights[2, y, x], weights[3, y, x]
            west, north = weights[0, y, x - 1], weights[1, y - 1, x]
            north_west, north_east = weights[2, y - 1, x - 1], weights[3, y - 1, x + 1]
            mass = f32(own) + east + south + west + north
            mass = mass + south_east + south_west + north_west + north_east
            for d in range(grid.shape[2]):
                above = north_west * up[x - 1, d] + north * up[x, d] + north_east * up[x + 1, d]
                level = west * here[x - 1, d] + f32(own) * here[x, d] + east * here[x + 1, d]
                below = south_west * down[x - 1, d] + south * down[x, d]
                out[y, x, d] = (above + level + (below + south_east * down[x + 1, d])) / mass


def smooth(
    rows: np.ndarray, valid: np.ndarray, weights: np.ndarray, passes: int, own_weight: float
) -> np.ndarray:
    """Average `rows` (P, D) with their 8 neighbours by edge `weights` (4, H, W), `passes` times."""
    inside, weights = np.pad(valid, 1), np.pad(weights, [(0, 0), (1, 1), (1, 1)]).astype(f32)
    # Tiny weights would breed denormal numbers, on which arithmetic is very slow.
    weights[weights < 1e-12] = 0
    grid = on_grid(rows.astype(f32, copy=False), inside)
    other = np.zeros_like(grid)
    for _ in range(passes):
        _smoothing_pass(grid, weights, own_weight, other)
        grid, other = other, grid
    return grid[inside]


@dataclass
class Features(Saved):
    """The rule from components to features, which also holds for another image or a tile."""

    whiten: bool
    count: int
    passes: int
    contrast: float
    centre: np.ndarray | float = 0.0
    spread: np.ndarray | float = 1.0
    own_weight: float = OWN_WEIGHT

    def __call__(
        self, whitened: np.ndarray, principal: np.ndarray, valid: np.ndarray
    ) -> np.ndarray:
        """Features (P, D), from both kinds of components (P, n) of the valid pixels (H, W)."""
        rows = (whitened if self.whiten else principal)[:, : self.count]
        if self.passes:
            weights = edge_weights(whitened, valid, self.contrast)
            rows = smooth(rows, valid, weights, self.passes, self.own_weight)
        rows = np.subtract(rows, self.centre, dtype=float)
        return np.divide(rows, self.spread, out=rows)

    def standardise(self, rows: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Take the centre and spread from the `reference` (P,) among `rows` that had none."""
        # Where the reference barely varies, its rounding errors must not become a feature.
        chosen = rows[reference]
        sd = np.maximum(chosen.std(0), 1e-3 * rows.std(0))
        self.centre, self.spread = chosen.mean(0), np.where(sd > 0, sd, 1)
        return (rows - self.centre) / self.spread


@kernel
def _blur(grid: np.ndarray, taps: np.ndarray, depth: int) -> np.ndarray:
    """Convolve `grid` (H, W × `depth`) with the `taps` along both axes. Beyond it are zeros."""
    reach, width = len(taps) // 2, grid.shape[1]
    out, padded = np.zeros_like(grid), np.zeros(width + 2 * reach * depth, grid.dtype)
    line = padded[reach * depth : reach * depth + width]
    for y in range(len(grid)):
        line[:] = 0
        for other in range(max(y - reach, 0), min(y + reach + 1, len(grid))):
            row, tap = grid[other], taps[other - y + reach]
            for i in range(width):
                line[i] += tap * row[i]
        for k in range(len(taps)):
            total, row, tap = out[y], padded[k * depth :], taps[k]
            for i in range(width):
                total[i] += tap * row[i]
    return out


def blurred(rows: np.ndarray, valid: np.ndarray, sigma: float, reach: int = 8) -> np.ndarray:
    """`rows` (P, D) under a Gaussian blur that leaves out the pixels with no data."""
    grid = on_grid(np.hstack([np.ones((len(rows), 1), np.float32), rows]), valid)
    reach = min(reach, int(4 * sigma))
    taps = np.exp(-np.square(np.arange(-reach, reach + 1) / sigma) / 2).astype(grid.dtype)
    sums = _blur(grid.reshape(len(grid), -1), taps, grid.shape[2]).reshape(grid.shape)[valid]
    return sums[:, 1:] / sums[:, :1]


def unit_scale(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the gain (D,) that standardise `rows` (n, D)."""
    # Where the rows barely vary, rounding errors must not become a feature.
    sd = np.maximum(rows.std(0, dtype=float), 1e-4 * abs(rows).max(0))
    return rows.mean(0, dtype=float).astype("f4"), (1 / np.where(sd > 0, sd, np.inf)).astype("f4")
