"""The part of an image that bounds or an outline ask for. The rest is never read."""

import re
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import shapely
import xarray as xr
from rasterio.features import rasterize

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.files import is_path, listing, located
from pymc_hb.io.grid import Bounds, Grid, Window, describe_extent
from pymc_hb.io.layers import holds_shapes
from pymc_hb.io.maps import as_map
from pymc_hb.io.rasters.raster import Raster, WindowReader
from pymc_hb.io.shapes import read_shapes

_OPTION = "bounds (--bounds)"
_ROUNDING = -1e-4
"""An edge that lies on a pixel's edge, but for rounding, does not take in the next pixel."""


def window_of(bounds: Any, grid: Grid) -> Window:
    """The rows and columns of the pixels that the bounds touch."""
    if grid.transform is None:
        raise InputError(f"{_OPTION} needs a georeferenced image. This one is {grid.extent()}.")
    is_numbers = isinstance(bounds, str) and re.fullmatch(r"[-+\d.eE,\s()\[\]]+", bounds)
    if hasattr(bounds, "total_bounds") or (is_path(bounds) and not is_numbers):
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
    west, south, east, north = box
    if west > east:  # Only longitudes may, across the antimeridian.
        if not (turn := Grid(grid.shape, None, crs).turn):
            return None
        east += turn
    edge = shapely.box(west, south, east, north)
    x, y = shapely.get_coordinates(shapely.segmentize(edge, max(east - west, north - south) / 20)).T
    return grid.around(*grid.to_pixels(x, y, crs, np.zeros(len(x), int)), _ROUNDING)


def _around_shapes(source: Any, grid: Grid) -> tuple[Window | None, str]:
    try:
        if not holds_shapes(source):
            raise InputError(f"{located(source).name} is not a file of polygons.")
        found = read_shapes(source, grid)
    except InputError as error:
        raise InputError(f"{_OPTION} takes four numbers or polygons: {error}") from error
    columns, rows = shapely.get_coordinates(found.shapes).T
    return grid.around(columns, rows, _ROUNDING), found.extent


def cropped(cube: Raster, window: Window) -> Raster:
    reader = partial(_shifted, cube.read_stored, window)
    return replace(cube, grid=cube.grid.window(*window), read_stored=reader)


def _shifted(read: WindowReader, by: Window, rows: slice, columns: slice, bands: np.ndarray) -> Any:
    rows = slice(rows.start + by[0].start, rows.stop + by[0].start)
    return read(rows, slice(columns.start + by[1].start, columns.stop + by[1].start), bands)


BLOCK = 256


def check_placed(name: str, has_crs: bool, grid: Grid) -> None:
    """Refuse shapes that would land on the image only by a guess."""
    if grid.crs is not None and not has_crs:
        raise InputError(
            f"{name} has no coordinate system, and the image has one. Set its CRS in your GIS, or"
            " with set_crs."
        )


def read_outline(source: Any, like: xr.DataArray) -> np.ndarray:
    """(y, x): true inside polygons, or where a raster or an array is neither 0 nor missing."""
    grid = Grid.of(like)
    if not holds_shapes(source):
        if (inside := np.nan_to_num(as_map(source, like, "outline")) != 0).any():
            return inside
        raise InputError(
            "The outline holds no pixel of the image: it is true inside the study area."
        )
    found = read_shapes(source, grid)
    check_placed(f"The outline ({found.name})", found.has_crs, grid)
    if not (areas := found.polygons()).size:
        raise InputError(f"The outline ({found.name}) holds no polygons.")
    if not (inside := rasterize(areas, out_shape=grid.shape, dtype="uint8") > 0).any():
        raise InputError(
            f"The outline misses the image. It covers {found.extent}; the image covers"
            f" {grid.extent()}."
        )
    return inside


def outlined(image: xr.DataArray, inside: np.ndarray) -> xr.DataArray:
    """`image` (y, x, band) with NaN outside. A lazy block that lies outside depends on no file."""
    data, kind = image.data, np.result_type(image.dtype, np.float32)
    blank = kind.type("nan")
    if not hasattr(data, "dask"):
        return image.copy(deep=False, data=np.where(inside[..., None], data, blank))
    import dask.array as da

    def block(window: tuple[slice, slice]) -> Any:
        if not (own := inside[window]).any():
            return da.full((*own.shape, data.shape[2]), blank, dtype=kind, chunks=-1)
        return da.where(own[..., None], data[window], blank).astype(kind).rechunk(-1)

    rows = np.cumsum([0, *data.chunks[0]]).tolist()
    used = np.flatnonzero(inside.any(0))
    is_cut = len(data.chunks[1]) > 1
    steps = np.cumsum(data.chunks[1]) if is_cut else np.arange(0, data.shape[1], BLOCK)
    columns = np.unique([0, used[0], used[-1] + 1, *steps, data.shape[1]]).tolist()
    blocks = [[[block((slice(*y), slice(*x)))] for x in pairwise(columns)] for y in pairwise(rows)]
    return image.copy(deep=False, data=da.block(blocks))


def labels_inside(labels: Any, inside: np.ndarray) -> Any:
    """Labels on the image's grid, without those outside the study area."""
    if np.shape(labels) != inside.shape or (values := np.asarray(labels)).dtype.kind not in "buif":
        return labels
    has_zero = bool(getattr(labels, "coords", {}).get("zero_is_class", False))
    is_given = ~np.isnan(values) & ((values != 0) | has_zero)
    if not (lost := int((is_given & ~inside).sum())):
        return labels
    gone = np.setdiff1d(values[is_given], values[is_given & inside]).astype(int)
    warn_input(
        f"{lost:,} labelled pixels lie outside the outline, and are left out."
        + (f" These classes have no others: {listing(gone.tolist())}." if gone.size else "")
        + " To learn from them, fit without the outline, and give it as zones for the areas."
    )
    values = np.where(inside, values, np.nan)
    return labels.copy(data=values) if isinstance(labels, xr.DataArray) else values
