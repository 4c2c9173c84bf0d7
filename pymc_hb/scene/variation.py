"""What the endmembers leave unexplained, and the smooth random curves that best account for it."""

from typing import NamedTuple

import numpy as np

from pymc_hb.scene.purest import clamped

WHITE_MISFIT = 0.04
"""Of the misfit that was seen, this much is taken to have no direction."""
CURVES = ((2, 2), (2, 4), (5, 4), (4, 8), (10, 8))
"""The kinds of smooth curve to try: the half-waves at which the power falls, and how fast."""


def unit_rows(rows: np.ndarray, order: int = 2) -> np.ndarray:
    """Each pixel then counts the same, however wild its values are."""
    lengths = np.linalg.norm(rows, order, axis=1, keepdims=True) if rows.size else np.ones(1)
    return rows / np.where(lengths > 0, lengths, 1)


def least_squares(endmembers: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """(d, R): generalised least squares, for errors with the covariance `metric`."""
    root = np.linalg.cholesky(metric)
    return np.linalg.solve(root.T, np.linalg.pinv(np.linalg.solve(root, endmembers.T).T))


def seen_misfit(endmembers: np.ndarray, sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The covariance (d, d), of trace 1, of what non-negative amounts leave; and those amounts."""
    metric = white = np.eye(sample.shape[1]) / sample.shape[1]
    floor = WHITE_MISFIT
    for _ in range(2):
        estimator = least_squares(endmembers, metric)
        amounts = clamped(sample @ estimator, estimator.T @ metric @ estimator)
        left = unit_rows(sample - amounts @ endmembers)
        metric = (1 - floor) * left.T @ left / len(left) + floor * white
    return metric, amounts


class Curves(NamedTuple):
    """Material r varies by `sizes[r]` times a random curve with the covariance `kernel`."""

    kernel: np.ndarray
    sizes: np.ndarray
    ratio: float
    """The curves' variance over that of the noise."""
    powers: np.ndarray
    axes: np.ndarray
    """The eigenvalues and eigenvectors of that variation outside the span."""
    fit: float = 0.0
    """From 0 to 1: how well it explains the misfit's covariance."""


def best_curves(
    endmembers: np.ndarray, powers: np.ndarray, outside: np.ndarray, misfits: np.ndarray
) -> Curves:
    """The likeliest kind for `misfits` (n, d - R) of length 1. `powers` (R,) are squared shares."""
    (n_bands, spare), seen = outside.shape, misfits.T @ misfits / len(misfits)
    orders = np.arange(1, max(n_bands, 2))
    waves = np.cos(np.pi * np.outer(orders, np.arange(n_bands) + 0.5) / max(n_bands, 2))
    levels = np.sqrt(np.square(endmembers).mean(1, keepdims=True)) + 0 * endmembers
    best, lowest = None, np.inf
    for sizes in (abs(endmembers), levels):
        products = (sizes.T * powers) @ sizes
        ratios = np.geomspace(1e-2, 1e6, 50) / np.diag(products).mean()
        for corner, slope in CURVES:
            kernel = (waves.T / (1 + (orders / corner) ** slope)) @ waves
            kernel /= np.diag(kernel).mean()
            strengths, axes = np.linalg.eigh(outside.T @ (kernel * products) @ outside)
            strengths, axes = strengths[::-1].clip(0), axes[:, ::-1]
            if spare < 2 or not seen.any():
                return Curves(kernel, sizes, ratios[25], strengths, axes)
            spectrum = 1 + np.outer(ratios, strengths)
            energies = (axes * (seen @ axes)).sum(0)
            losses = np.log(spectrum).sum(1) + spare * np.log((energies / spectrum).mean(1))
            if losses.min() < lowest - 0.003 * np.sqrt(spare):
                lowest, model = losses.min(), spectrum[losses.argmin()]
                # A sample of n adds about 1 / n to the square of its covariance.
                size = max(np.square(seen).sum() - 1 / len(misfits), 1 / spare)
                fit = min((model @ energies) ** 2 / (model @ model) / size, 1) ** 4
                best = Curves(kernel, sizes, ratios[losses.argmin()], strengths, axes, fit)
    assert best is not None
    return best
