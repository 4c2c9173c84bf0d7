"""ArviZ's figures for the worst elements of one quantity."""

import warnings

import numpy as np
import xarray as xr

COLUMNS = ("r_hat", "ess_bulk", "ess_tail", "mcse_mean")
SUSPECTS = 16
"""Elements that each screen passes on to ArviZ, which takes about a millisecond for one."""


def _suspects(values: np.ndarray) -> np.ndarray:
    """Of all elements of `values` (chain, draw, element), those that plain moments rank worst."""
    if values.shape[2] <= 4 * SUSPECTS:
        return np.arange(values.shape[2])
    scale = values.std((0, 1))
    scaled, half = (values - values.mean((0, 1))) / scale, values.shape[1] // 2
    halves = scaled[:, : 2 * half].reshape(-1, half, values.shape[2])
    size = max(half // 8, 1)
    batches = halves[:, : half // size * size].reshape(-1, size, values.shape[2]).mean(1)
    screens = [
        halves.mean(1).var(0),
        abs(halves).mean(1).var(0),
        batches.var(0),
        batches.var(0) * scale**2,
    ]
    return np.unique([np.argsort(-screen)[:SUSPECTS] for screen in screens])


def slowness(draws: np.ndarray) -> float:
    """A quick guess, from 0 to 1, at how slowly the worst element of (chain, draw, ...) mixes."""
    values = draws.reshape(*draws.shape[:2], -1).astype(float)
    batches = np.array([batch.mean(1) for batch in np.array_split(values, 4, axis=1)])
    spread = values.var((0, 1))
    return float((batches.var((0, 1))[spread > 0] / spread[spread > 0]).max(initial=0))


def worst_figures(draws: np.ndarray, columns: tuple[str, ...]) -> list[float]:
    """For draws (chain, draw, ...). Elements that are constant or not finite have no figures."""
    import arviz as az

    values = draws.reshape(*draws.shape[:2], -1).astype(float)
    values = values[..., np.isfinite(values).all((0, 1))]
    values = values[..., values.std((0, 1)) > 0]
    if values.size == 0 or values.shape[1] < 8:
        return [np.nan] * len(columns)
    values = values[..., _suspects(values)]
    if len(values) == 1:
        half = values.shape[1] // 2
        values = values[0, : 2 * half].reshape(2, half, -1)
    data = xr.Dataset({"x": (("chain", "draw", "element"), values)})
    figures = {
        "r_hat": lambda: az.rhat(data)["x"].max(),
        "ess_bulk": lambda: az.ess(data, method="bulk")["x"].min(),
        "ess_tail": lambda: az.ess(data, method="tail", prob=(0.05, 0.95))["x"].min(),
        "mcse_mean": lambda: az.mcse(data)["x"].max(),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return [float(figures[name]()) for name in columns]
