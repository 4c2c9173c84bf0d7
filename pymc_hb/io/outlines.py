"""A study area: the image without all that lies outside it, which is then never read."""

import os
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.files import listing, located, reading
from pymc_hb.io.grid import Grid
from pymc_hb.io.labels import is_raster
from pymc_hb.io.maps import as_map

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
    import shapely
    from rasterio.features import rasterize

    from pymc_hb.io.labels.features import read_shapes

    grid, is_path = Grid.of(like), isinstance(source, str | os.PathLike)
    if not (hasattr(source, "total_bounds") or (is_path and not is_raster(located(source)))):
        if not (inside := np.nan_to_num(as_map(source, like, "outline")) != 0).any():
            raise InputError(
                "The outline holds no pixel of the image: it is true inside the study area."
            )
        return inside
    with reading(source if is_path else "The outline"):
        found = read_shapes(located(source) if is_path else source, grid)
    check_placed(f"The outline ({found.name})", found.has_crs, grid)
    areas = found.shapes[
        (shapely.get_dimensions(found.shapes) == 2) & ~shapely.is_empty(found.shapes)
    ]
    if not areas.size:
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
    steps = (
        np.cumsum(data.chunks[1]) if len(data.chunks[1]) > 1 else np.arange(0, data.shape[1], BLOCK)
    )
    columns = np.unique([0, used[0], used[-1] + 1, *steps, data.shape[1]]).tolist()
    blocks = [[[block((slice(*y), slice(*x)))] for x in pairwise(columns)] for y in pairwise(rows)]
    return image.copy(deep=False, data=da.block(blocks))


def labels_inside(labels: Any, inside: np.ndarray) -> Any:
    """Labels on the image's grid, without those outside the study area."""
    if np.shape(labels) != inside.shape or (values := np.asarray(labels)).dtype.kind not in "buif":
        return labels
    is_given = ~np.isnan(values) & (
        (values != 0) | bool(getattr(labels, "coords", {}).get("zero_is_class", False))
    )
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
