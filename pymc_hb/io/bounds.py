"""The window of an image that `bounds` asks for."""

import os
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_hb.errors import InputError
from pymc_hb.io.files import located, reading
from pymc_hb.io.grid import Bounds, Grid, describe_extent
from pymc_hb.io.rasters.raster import Raster, WindowReader

_OPTION = "bounds (--bounds)"
Window = tuple[slice, slice]


def window_of(bounds: Any, grid: Grid) -> Window:
    """The rows and columns of the pixels that the bounds touch."""
    if grid.transform is None:
        raise InputError(f"{_OPTION} needs a georeferenced image. This one is {grid.extent()}.")
    is_numbers = isinstance(bounds, str) and re.fullmatch(r"[-+\d.eE,\s()\[\]]+", bounds)
    if hasattr(bounds, "total_bounds") or (
        isinstance(bounds, str | os.PathLike) and not is_numbers
    ):
        window, extent = _around_shapes(bounds, grid)
    else:
        box = _four_numbers(bounds)
        window, extent = _around_box(box, grid.crs, grid), describe_extent(box, grid.crs)
        if window is None and grid.crs and np.all(np.abs(box) <= (360, 90) * 2):
            window = _around_box(box, type(grid.crs).from_epsg(4326), grid)
        if window is None and box[0] > box[2]:
            raise InputError(f"{_OPTION} is west, south, east, north, but west is past east.")
    if window is None:
        raise InputError(
            f"{_OPTION} lies outside the image. It covers {extent}; the image covers"
            f" {grid.extent()}."
        )
    return window


def _four_numbers(bounds: Any) -> Bounds:
    try:
        words = re.findall(r"[^,\s()\[\]]+", bounds) if isinstance(bounds, str) else bounds
        west, south, east, north = map(float, getattr(words, "bounds", words))
    except (TypeError, ValueError):
        west = south = east = north = np.nan
    if not (np.isfinite([west, south, east, north]).all() and south < north and west != east):
        raise InputError(
            f"{_OPTION} takes four numbers, west, south, east and north, or a file of polygons;"
            f" got {bounds!r}."
        )
    return west, south, east, north


def _around_box(box: Bounds, crs: Any, grid: Grid) -> Window | None:
    import shapely

    west, south, east, north = box
    if west > east:  # Only longitudes may, across the antimeridian.
        if not (turn := Grid(grid.shape, None, crs).turn):
            return None
        east += turn
    edge = shapely.segmentize(
        shapely.box(west, south, east, north), max(east - west, north - south) / 20
    )
    x, y = shapely.get_coordinates(edge).T
    return _around(*grid.to_pixels(x, y, crs, np.zeros(len(x), int)), grid)


def _around_shapes(source: Any, grid: Grid) -> tuple[Window | None, str]:
    import shapely

    from pymc_hb.io.labels import is_raster
    from pymc_hb.io.labels.features import read_shapes

    try:
        path = None if hasattr(source, "total_bounds") else located(source)
        with reading(path or "the shapes"):
            if path and is_raster(path):
                raise InputError(f"{path.name} is not a file of polygons.")
            found = read_shapes(path or source, grid)
    except InputError as error:
        raise InputError(f"{_OPTION} takes four numbers or polygons: {error}") from error
    columns, rows = shapely.get_coordinates(found.shapes).T
    return _around(columns, rows, grid), found.extent


def _around(columns: np.ndarray, rows: np.ndarray, grid: Grid) -> Window | None:
    finite = np.isfinite(columns) & np.isfinite(rows)
    if not finite.any():
        return None
    # An edge that lies on a pixel's edge, but for rounding, does not take in the next pixel.
    down, across = (
        slice(
            max(0, int(np.floor(at[finite].min() + 1e-4))),
            min(size, int(np.ceil(at[finite].max() - 1e-4))),
        )
        for at, size in zip((rows, columns), grid.shape, strict=True)
    )
    return (down, across) if down.start < down.stop and across.start < across.stop else None


def cropped(cube: Raster, window: Window) -> Raster:
    reader = _ShiftedReader(cube.read_stored, window[0].start, window[1].start)
    return replace(cube, grid=cube.grid.window(*window), read_stored=reader)


@dataclass(frozen=True)
class _ShiftedReader:
    read: WindowReader
    top: int
    left: int

    def __call__(self, rows: slice, columns: slice, bands: np.ndarray) -> np.ndarray:
        rows = slice(rows.start + self.top, rows.stop + self.top)
        return self.read(rows, slice(columns.start + self.left, columns.stop + self.left), bands)
