"""One-band rasters on an image's grid: masks, confidence maps, labels, zones and edited maps."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.errors import InputError
from pymc_hb.io.files import PathLike, is_path, reading
from pymc_hb.io.grid import Grid, map_like
from pymc_hb.io.objects import on_grid_of
from pymc_hb.io.rasters import open_cube
from pymc_hb.io.rasters.alignment import align
from pymc_hb.io.rasters.raster import Raster, Selection

STRIP = 256
ONE_ARRAY = "a file that holds only that array"


def open_map(source: PathLike, like: xr.DataArray) -> xr.DataArray:
    """Read a one-band raster onto the grid of an image.

    Parameters
    ----------
    source : path
        A raster in any format that `open_image` reads. On another grid, each pixel of the image
        takes the value at its centre.
    like : DataArray (y, x, band) or (y, x)
        The image.

    Returns
    -------
    DataArray (y, x)
        float64, with NaN for no data and outside the raster.
    """
    values, _ = read_map(source, Grid.of(like))
    found = map_like(values, like, "map")
    found.encoding["sources"] = [str(source)]
    return found


def read_map(
    source: PathLike, grid: Grid, variable: str | None = None, option: str = ONE_ARRAY
) -> tuple[np.ndarray, Raster]:
    """The values (y, x) of a one-band raster on `grid`, and the raster as it was opened."""
    cube = open_cube(source, Selection("map", variable, option, grid.shape))
    return aligned_map(cube, grid), cube


def aligned_map(cube: Raster, grid: Grid) -> np.ndarray:
    bands = np.flatnonzero(cube.per_band(cube.good) | (cube.n_bands == 1))
    if len(bands) != 1:
        raise InputError(f"{cube.name} has {cube.n_bands} bands; expected a map with one.")
    return read_aligned(cube, grid, bands, np.float64)[..., 0]


def read_aligned(cube: Raster, grid: Grid, bands: np.ndarray, dtype: type) -> np.ndarray:
    """(y, x, band) on `grid`, read in chunks."""
    with reading(cube.name):
        aligned = align(cube, grid)
    values: np.ndarray = np.empty((*grid.shape, len(bands)), dtype)
    for rows in aligned.row_slices(2 * len(bands)):  # A float64 band takes the room of two.
        values[rows] = aligned.read(rows, slice(0, grid.shape[1]), bands, dtype)
    return values


def as_map(source: Any, like: xr.DataArray, what: str) -> np.ndarray:
    """The values (y, x) of a raster file or an array on the grid of `like`. NaN is no data."""
    grid = Grid.of(like)
    if is_path(source):
        return read_map(source, grid)[0]
    placed = on_grid_of(source, like, what)
    values = np.asarray(placed)
    if values.shape != grid.shape or values.dtype.kind not in "buif":
        raise InputError(
            f"The {what} must be a file, or an array of numbers with the map's shape {grid.shape}."
            f" Got {type(source).__name__} of {values.dtype} with the shape {values.shape}."
        )
    blank = np.ma.getmask(source) | (values == getattr(source, "attrs", {}).get("no_data", np.nan))
    return np.where(blank, np.nan, values) if blank.any() else values


def strips(n_rows: int) -> Iterator[slice]:
    """Runs of rows, so that a large map is never held whole."""
    return (slice(top, min(top + STRIP, n_rows)) for top in range(0, n_rows, STRIP))


def values_at(values: xr.DataArray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    found = np.empty((len(rows), *values.shape[2:]), values.dtype)
    for strip in strips(len(values)):
        if (here := (rows >= strip.start) & (rows < strip.stop)).any():
            found[here] = values[strip].values[rows[here] - strip.start, columns[here]]
    return found
