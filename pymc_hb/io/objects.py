"""xarray objects, read as files are: by their attributes and their coordinates."""

import os
from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.errors import InputError
from pymc_hb.io.addresses import is_address
from pymc_hb.io.grid import Grid
from pymc_hb.io.rasters.alignment import align
from pymc_hb.io.rasters.named import Layout, describe, find_layout
from pymc_hb.io.rasters.netcdf_grid import inherited
from pymc_hb.io.rasters.packing import decoded
from pymc_hb.io.rasters.raster import Raster, Selection


def _variables(source: xr.DataArray | xr.Dataset) -> dict[str, xr.DataArray]:
    """Two-dimensional coordinates, such as the labels' patches, are never the data."""
    coords = {str(name): source[name] for name, item in source.coords.items() if item.ndim < 2}
    if isinstance(source, xr.Dataset):
        return coords | {str(name): item for name, item in source.data_vars.items()}
    return coords | {"the array": source}


def open_object(
    source: xr.DataArray | xr.Dataset, what: str, request: Selection
) -> tuple[xr.DataArray, Raster, Layout]:
    """The values (y, x, band), lazy if they were, and what is known of their grid and bands."""
    variables = _variables(source)
    layout = find_layout(f"The {what}", variables, request)
    first = variables[layout.names[0]]
    mapping = {k: v for k, v in first.encoding.items() if k == "grid_mapping"}
    attrs = inherited(source.attrs | mapping, first.attrs)
    raster = describe(f"The {what}", layout, variables, attrs, None)
    if raster.band_names == ["the array"]:
        raster.band_names = None
    values = layout.cube([decoded(variables[name].variable) for name in layout.names])
    array = raster.grid.attach(xr.DataArray(values, dims=("y", "x", "band")))
    for axis, dim in (("y", layout.y), ("x", layout.x)):
        # The user's own coordinates stay to the last digit, unless they had to be corrected.
        if dim in first.coords and (
            axis not in array.coords
            or np.allclose(first[dim], array[axis], 0, raster.grid.pixel_size / 4)
        ):
            array = array.assign_coords({axis: (axis, first[dim].values, first[dim].attrs)})
    return array, raster, layout


def _positions(own: xr.DataArray, grid: Grid, like: xr.DataArray, what: str) -> np.ndarray | None:
    """(H, W): the flat position in `own` of each pixel of `like`, or -1. None on one grid."""
    target, axes = Grid.of(like), ("y", "x")
    if grid.transform is not None and target.transform is not None:
        if target.coincides_with(grid):
            return None

        def numbers(rows: slice, columns: slice, _: np.ndarray) -> np.ndarray:
            return np.add.outer(np.r_[rows] * grid.shape[1], np.r_[columns])[..., None]

        aligned = align(Raster(f"The {what}", grid, 1, numbers), target)
        height, width = target.shape
        found = aligned.read(slice(0, height), slice(0, width), np.array([0]), np.float64)
        return np.nan_to_num(found[..., 0], nan=-1).astype(np.int64)
    if not all(axis in item.indexes for item in (own, like) for axis in axes):
        return None
    if all(own.indexes[axis].equals(like.indexes[axis]) for axis in axes):
        return None
    rows, columns = (own.indexes[axis].get_indexer(like.indexes[axis]) for axis in axes)
    if rows.max() < 0 or columns.max() < 0:
        raise InputError(
            f"The coordinates of the {what} do not match the image's. To match them by position,"
            " pass their .values."
        )
    return np.where(
        (rows < 0)[:, None] | (columns < 0), -1, np.add.outer(rows * grid.shape[1], columns)
    )


def on_grid_of(value: Any, like: xr.DataArray, what: str, is_map: bool = True) -> Any:
    """A DataArray on the pixels of `like`, with NaN outside it. Anything else is returned as it is.

    The result is (y, x) if `is_map`, and otherwise (y, x, band).
    """
    if not isinstance(value, xr.DataArray) or value.ndim < 2 or value.dtype.kind not in "buif":
        return value
    array, raster, layout = open_object(value, what, Selection("map" if is_map else "image"))
    if is_map and raster.n_bands > 1:
        raise InputError(f"The {what} must be one map, but the shape is {value.shape}.")
    plane = (layout.y, layout.x)
    layers = {
        str(n): c.transpose(*plane).values
        for n, c in value.coords.items()
        if n in ("patch", "confidence") and c.ndim == 2
    }
    data, positions = array.data, _positions(array, raster.grid, like, what)
    if positions is not None:

        def moved(values: Any, outside: float) -> np.ndarray:
            taken = np.asarray(values).reshape(-1, *values.shape[2:])[positions].T
            return np.where(positions.T >= 0, taken, outside).T

        data = moved(data, np.nan)
        layers = {n: moved(layer, -1 if n == "patch" else np.nan) for n, layer in layers.items()}
    coords: dict[str, Any] = {name: (("y", "x"), layer) for name, layer in layers.items()}
    if "zero_is_class" in value.coords:
        coords["zero_is_class"] = value["zero_is_class"].item()
    attrs = {"class_names": raster.class_names} | {
        k: v for k, v in value.attrs.items() if k.startswith("class_")
    }
    last = str(layout.band) if layout.band == "class_id" else "band"
    if layout.band == "class_id" and last in value.coords:
        coords[last] = value[last].values
    found = xr.DataArray(data, coords, ("y", "x", last), value.name, attrs)
    found = found.squeeze(last) if is_map else found
    found.encoding["sources"] = files_behind(value)
    if raster.grid.crs == Grid.of(like).crs:
        found.encoding["shapes"] = value.encoding.get("shapes", {})
    return found


def files_behind(*inputs: Any) -> list[str]:
    """The files that paths and opened objects came from."""
    found = []
    for item in inputs:
        encoding = item.encoding if isinstance(item, xr.DataArray | xr.Dataset) else {}
        found += [*encoding.get("sources", ()), encoding.get("source"), item]
    paths = (item for item in found if isinstance(item, str | os.PathLike))
    return [os.path.abspath(path) for path in paths if not is_address(path)]
