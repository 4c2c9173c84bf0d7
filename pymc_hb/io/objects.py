"""xarray objects, read as files are: by their attributes and their coordinates."""

import os
import re
from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.errors import InputError
from pymc_hb.io.classes import LAYERS
from pymc_hb.io.files import is_address, is_path
from pymc_hb.io.grid import Grid
from pymc_hb.io.rasters.alignment import align
from pymc_hb.io.rasters.named import Layout, describe, find_layout
from pymc_hb.io.rasters.netcdf import decoded
from pymc_hb.io.rasters.netcdf_grid import inherited
from pymc_hb.io.rasters.raster import Raster, Selection, is_scaled_already


def _variables(source: xr.DataArray | xr.Dataset) -> dict[str, xr.DataArray]:
    """Two-dimensional coordinates, such as the labels' patches, are never the data."""
    coords = {str(name): source[name] for name, item in source.coords.items() if item.ndim < 2}
    if isinstance(source, xr.Dataset):
        return coords | {str(name): item for name, item in source.data_vars.items()}
    return coords | {"the array": source}


def _truly_packed(array: xr.DataArray, layout: Layout, what: str) -> xr.Variable:
    """xarray keeps a scale in the attributes, through the very arithmetic that applies it."""
    variable, attrs = array.variable, array.attrs
    gain, offset = attrs.get("scale_factor", attrs.get("scales", 1)), attrs.get("add_offset", 0)
    if variable.dtype.kind != "f" or np.all(np.equal(gain, 1)):
        return variable
    rows = np.linspace(0, variable.sizes[layout.y] - 1, 5).astype(int)
    if not is_scaled_already(f"The {what}", variable.isel({layout.y: rows}).values, gain, offset):
        return variable
    variable = variable.copy(deep=False)
    packing = re.compile("scale|add_offset|offsets|valid_")
    variable.attrs = {key: value for key, value in attrs.items() if not packing.match(key)}
    if (fill := attrs.get("_FillValue")) is not None:
        variable.attrs["_FillValue"] = float(fill) * np.ravel(gain)[0] + np.ravel(offset)[0]
    return variable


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
    values = layout.cube([decoded(_truly_packed(variables[n], layout, what)) for n in layout.names])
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
    places = np.add.outer(rows * grid.shape[1], columns)
    return np.where((rows < 0)[:, None] | (columns < 0), -1, places)


def on_grid_of(value: Any, like: xr.DataArray, what: str, is_map: bool = True) -> Any:
    """A DataArray on the pixels of `like`, with NaN outside it. Anything else is returned as it is.

    The result is (y, x) if `is_map`, and otherwise (y, x, band).
    """
    if not isinstance(value, xr.DataArray) or value.ndim < 2 or value.dtype.kind not in "buif":
        return value
    array, raster, layout = open_object(value, what, Selection("map" if is_map else "image"))
    if is_map and raster.n_bands > 1:
        raise InputError(f"The {what} must be one map, but the shape is {value.shape}.")
    maps = {str(name): x for name, x in value.coords.items() if name in LAYERS and x.ndim == 2}
    layers = {name: x.transpose(layout.y, layout.x).values for name, x in maps.items()}
    data, positions = array.data, _positions(array, raster.grid, like, what)
    if positions is not None:

        def moved(values: Any, outside: float) -> np.ndarray:
            taken = np.asarray(values).reshape(-1, *values.shape[2:])[positions].T
            return np.where(positions.T >= 0, taken, outside).T

        data = moved(data, np.nan)
        layers = {n: moved(layer, LAYERS[n]) for n, layer in layers.items()}
    coords: dict[str, Any] = {name: (("y", "x"), layer) for name, layer in layers.items()}
    if "zero_is_class" in value.coords:
        coords["zero_is_class"] = value["zero_is_class"].item()
    attrs = {"class_names": raster.class_names}
    attrs |= {key: item for key, item in value.attrs.items() if key.startswith("class_")}
    last = str(layout.band) if layout.band == "class_id" else "band"
    if layout.band == "class_id" and last in value.coords:
        coords[last] = value[last].values
    elif raster.band_names and not is_map:
        coords["band_name"] = last, raster.band_names
    found = xr.DataArray(data, coords, ("y", "x", last), value.name, attrs)
    found = found.squeeze(last) if is_map else found
    found.encoding["sources"] = files_behind(value)
    found.encoding |= {n: x for n, x in value.encoding.items() if n in ("has_text_classes", "cell")}
    origins = value.encoding.get("origins")
    if origins and positions is None and origins.owner.shape == found.shape:
        found.encoding["origins"] = origins
    if raster.grid.crs == Grid.of(like).crs:
        found.encoding["shapes"] = value.encoding.get("shapes", {})
    return found


def files_behind(*inputs: Any) -> list[str]:
    """The files that paths and opened objects came from."""
    found = []
    for item in (x for one in inputs for x in (one if isinstance(one, list | tuple) else [one])):
        encoding = item.encoding if isinstance(item, xr.DataArray | xr.Dataset) else {}
        found += [*encoding.get("sources", ()), encoding.get("source"), item]
    paths = (item for item in found if is_path(item))
    return [os.path.abspath(path) for path in paths if not is_address(path)]
