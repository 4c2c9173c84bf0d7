"""The user's own features, such as elevation or an embedding. They are a view, and no spectrum."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.arguments import opened_layers
from pymc_hb.io.cube import Cube
from pymc_hb.saved import Saved
from pymc_hb.scene.features import signed, unit_scale

MOST_COMPONENTS, SAMPLE = 32, 20_000
MOST_MISSING = 0.05
"""Of the image's pixels. They take the features' means."""


def _stretched(values: np.ndarray, shape: tuple[int, int]) -> Any:
    """A plain array on a grid of its own is taken to span the image, as an embedding does."""
    import dask.array as da

    sides = np.divide(shape, values.shape[:2])
    if abs(sides[0] * values.shape[1] - shape[1]) > max(sides.max(), 1):
        raise InputError(
            f"The features, {values.shape[:2]}, do not cover the image, {shape}: an array without"
            " coordinates must span the same ground, with its features on the last axis."
        )
    rows, columns = (((np.arange(shape[i]) + 0.5) / sides[i]).astype(int) for i in (0, 1))
    height = max(1, int(4e6 / shape[1] / values.shape[2] / sides[0]))
    return da.from_array(values, (height, -1, -1), name=False)[rows][:, columns]


def feature_cube(features: Any, like: xr.DataArray) -> Cube:
    """From a raster, a DataArray or an array (y, x) or (y, x, feature), on the grid of `like`."""
    has_grid = isinstance(features, xr.DataArray) and {"y", "x"} <= set(features.indexes)
    try:
        is_placed = has_grid or isinstance(features, str | os.PathLike)
        values = opened_layers(features, like, "features") if is_placed else features
    except InputError as error:
        raise InputError(f"The features cannot be put on the image. {error}") from error
    if isinstance(values, xr.DataArray) and {"y", "x"} <= set(values.dims):
        values = values.transpose("y", "x", ...).data
    values = np.ma.filled(values.astype("f4"), np.nan) if np.ma.isMaskedArray(values) else values
    values = values if hasattr(values, "dask") else np.asarray(values)
    if values.ndim not in (2, 3) or values.dtype.kind not in "buif" or not values.size:
        raise InputError(
            f"features must be a raster, or numbers (y, x, feature). Got the shape {values.shape}."
        )
    values = values if values.ndim == 3 else values[..., None]
    if values.shape[:2] != like.shape[:2]:
        values = _stretched(values, like.shape[:2])  # type: ignore[arg-type]
    return Cube(xr.DataArray(values, dims=("y", "x", "band")), np.arange(values.shape[2]))


def has_data(cube: Cube) -> np.ndarray:
    return np.concatenate([np.isfinite(block).all(-1) for _, block in cube.blocks()])


def covered_sample(cube: Cube, valid: np.ndarray) -> np.ndarray:
    """(n, F): the features of some `valid` pixels. It refuses features that leave many out."""
    step, parts, missing = int(valid.sum()) // SAMPLE + 1, [], 0
    for rows, block in cube.blocks():
        is_known = np.isfinite(block).all(-1)
        missing += int((valid[rows] & ~is_known).sum())
        parts.append(block[valid[rows] & is_known][::step].astype(np.float32))
    if (share := missing / valid.sum()) > MOST_MISSING:
        raise InputError(
            f"The features do not cover the image: {share:.0%} of its pixels lack some. Fill them"
            " in, or map only the part that they cover, with outline (--outline)."
        )
    if missing:
        warn_input(f"{missing:,} pixels lack some features, and take their means.")
    return np.concatenate(parts)


@dataclass(frozen=True)
class FeatureRule(Saved):
    """It standardises the features, and keeps their leading components if there are many."""

    centre: np.ndarray
    axes: np.ndarray

    @classmethod
    def of(cls, sample: np.ndarray) -> "FeatureRule":
        centre, gain = unit_scale(sample)
        if not (gain * sample.std(0) > 0.5).any():
            raise InputError("The features have the same values on every pixel.")
        axes = np.diag(gain)
        if len(gain) > MOST_COMPONENTS:
            variances, directions = np.linalg.eigh(np.cov(((sample - centre) * gain).T))
            kept = slice(-1, -MOST_COMPONENTS - 1, -1)
            axes = axes @ signed(directions[:, kept]) / np.sqrt(variances[kept].mean())
        return cls(centre, axes.astype("f4"))

    def check(self, cube: Cube) -> Cube:
        if (given := len(cube.bands)) != len(self.centre):
            raise InputError(f"The run has {len(self.centre)} features, and these are {given}.")
        return cube

    def __call__(self, cube: Cube, valid: np.ndarray) -> np.ndarray:
        """(P, n), for the `valid` pixels."""
        gaps = (block[valid[rows]].astype("f4") - self.centre for rows, block in cube.blocks())
        return np.concatenate([np.where(np.isfinite(x), x, 0) @ self.axes for x in gaps])
