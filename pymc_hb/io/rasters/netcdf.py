"""netCDF files and Zarr stores with named dimensions, and the attributes that unpack them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr
from rasterio import Affine
from rasterio.crs import CRS

from pymc_hb.errors import InputError
from pymc_hb.io.grid import Grid
from pymc_hb.io.rasters.arrays import hdf5_datasets, list_arrays
from pymc_hb.io.rasters.named import Layout, describe, find_layout
from pymc_hb.io.rasters.netcdf_grid import inherited, stated_crs
from pymc_hb.io.rasters.raster import Raster, Selection

_ENGINES: dict[str, dict[str, Any]] = {
    "hdf5": {"engine": "h5netcdf", "phony_dims": "sort"},
    "netcdf3": {"engine": "scipy"},
    "zarr": {"engine": "zarr", "consolidated": False},
}
_DECODING: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}
_SWATH_ROWS_AT_ONCE = 32
_EMIT_AGGREGATE_FLAG = 7


def has_named_dimensions(path: Path, container: str) -> bool:
    """Whether a file follows the netCDF data model, rather than holding bare arrays."""
    if container == "hdf5":
        with h5py.File(path, "r") as file:
            return any("DIMENSION_LIST" in item.attrs for item in hdf5_datasets(file).values())
    if container == "zarr":
        arrays = list_arrays(path, container)
        named = ["_ARRAY_DIMENSIONS" in array.attrs for array in arrays.values() if array.shape]
        return bool(named) and all(named) and any((path / name).is_dir() for name in arrays)
    return container == "netcdf3"


def open_netcdf(path: Path, container: str, request: Selection) -> Raster:
    """Open the image or map of a netCDF file or Zarr store."""
    with _open_groups(path, container) as groups:
        # A store lists its variables in any order, and a band's place must not depend on it.
        order = sorted if path.is_dir() else list
        variables = {
            f"{group}/{name}".lstrip("/"): dataset[name]
            for group, dataset in groups.items()
            for name in order(map(str, dataset.variables))
        }
        layout = find_layout(path.name, variables, request)
        first, group = variables[layout.names[0]], layout.names[0].rpartition("/")[0]
        attrs = inherited(groups["/"].attrs | groups[f"/{group}"].attrs, first.attrs)
        # GDAL writes the last row first, also where no coordinate says so.
        is_placed = any("GeoTransform" in variable.attrs for variable in variables.values())
        is_bottom_up = "GDAL" in attrs and layout.y not in first.coords and not is_placed
        reader = _VariableReader(path, container, group or None, layout, is_bottom_up)
        cube = describe(path.name, layout, variables, attrs, reader)
        cube.block_rows = first.encoding.get("preferred_chunks", {}).get(layout.y, 1)
        if layout.names == ("mask",) and layout.y == "downtrack" and request.kind == "map":
            cube.good = np.arange(cube.n_bands) == min(_EMIT_AGGREGATE_FLAG, cube.n_bands - 1)
        return _apply_lookup_table(cube, reader, variables, attrs)


@contextmanager
def _open_groups(path: Path, container: str) -> Iterator[dict[str, xr.Dataset]]:
    options = _ENGINES[container] | _DECODING
    if container == "netcdf3":
        groups = {"/": xr.open_dataset(path, **options)}
    else:
        groups = xr.open_groups(path, **options)
    try:
        yield {"/" + name.strip("/."): dataset for name, dataset in groups.items()}
    finally:
        for dataset in groups.values():
            dataset.close()


@dataclass(frozen=True)
class _VariableReader:
    """Reads windows of the variables of one group. No file stays open."""

    path: Path
    container: str
    group: str | None
    layout: Layout
    is_bottom_up: bool

    def __call__(self, rows: slice, columns: slice, bands: np.ndarray) -> np.ndarray:
        with self.open() as dataset:
            return self.read(dataset, rows, columns, bands)

    def open(self) -> xr.Dataset:
        """Open the group, for one or more calls of `read`."""
        options: dict[str, Any] = {**_ENGINES[self.container], **_DECODING, "mask_and_scale": False}
        return xr.open_dataset(self.path, group=self.group, create_default_indexes=False, **options)

    def read(
        self, dataset: xr.Dataset, rows: slice, columns: slice, bands: np.ndarray
    ) -> np.ndarray:
        """A window (row, column, band) of the open group."""
        layout, height = self.layout, dataset.sizes[self.layout.y]
        if self.is_bottom_up:
            rows = slice(height - rows.stop, height - rows.start)
        window, names = {layout.y: rows, layout.x: columns}, list(layout.names)
        if layout.time is None and layout.band is None:
            names, bands = [names[i] for i in bands], np.arange(len(bands))
        elif layout.time is None and layout.band:
            window[layout.band], bands = slice(int(bands[0]), int(bands[-1]) + 1), bands - bands[0]
        stored = (dataset.variables[name.rpartition("/")[2]].isel(window).load() for name in names)
        values = layout.cube([decoded(part, self.container != "zarr") for part in stored])
        return values[::-1, :, bands] if self.is_bottom_up else values[..., bands]


@dataclass(frozen=True)
class _LookupReader:
    """Reads a swath onto a map grid, given each map pixel's swath row and column (-1 for none)."""

    swath: _VariableReader
    rows: np.ndarray
    columns: np.ndarray

    def __call__(self, rows: slice, columns: slice, bands: np.ndarray) -> np.ndarray:
        swath_rows, swath_columns = self.rows[rows, columns], self.columns[rows, columns]
        values = np.full((*swath_rows.shape, len(bands)), np.nan, np.float32)
        # A map row crosses the swath diagonally. Strips keep the boxes around it small.
        is_seen = (swath_rows >= 0) & (swath_columns >= 0)
        strips = np.where(is_seen, swath_rows // _SWATH_ROWS_AT_ONCE, -1)
        with self.swath.open() as dataset:
            for strip in np.unique(strips[strips >= 0]):
                inside = strips == strip
                y, x = swath_rows[inside], swath_columns[inside]
                box = (slice(int(index.min()), int(index.max()) + 1) for index in (y, x))
                read = self.swath.read(dataset, next(box), next(box), bands)
                values[inside] = read[y - y.min(), x - x.min()]
        return values


def _apply_lookup_table(
    cube: Raster, reader: _VariableReader, variables: dict[str, xr.DataArray], attrs: dict[str, Any]
) -> Raster:
    """Put an EMIT swath on the map grid that its file describes. Other cubes pass unchanged."""
    names = ("location/glt_y", "location/glt_x")
    has_table = "geotransform" in attrs and all(name in variables for name in names)
    is_swath = has_table and reader.layout.y not in variables[names[0]].dims
    if not is_swath or cube.grid.transform is not None:
        return cube
    # The table counts from one, and has zero where the map lies outside the swath.
    rows, columns = (np.nan_to_num(variables[name].values).astype(np.int32) - 1 for name in names)
    if rows.max() >= cube.grid.shape[0] or columns.max() >= cube.grid.shape[1]:
        raise InputError(f"{cube.name}: its geometry lookup table points outside the image.")
    transform = Affine.from_gdal(*map(float, attrs["geotransform"]))
    grid = Grid(rows.shape, transform, stated_crs(attrs) or CRS.from_epsg(4326))
    return replace(cube, grid=grid, read_stored=_LookupReader(reader, rows, columns), block_rows=1)


# What netCDF holds where nothing was written. Bytes have none, and that of floats is huge.
_DEFAULT_FILL = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_FILLS = ("_FillValue", "missing_value", "nodata", "nodatavals", "data_ignore_value")


def decoded(variable: xr.Variable, has_default_fill: bool = False) -> xr.Variable:
    """Scaled, with NaN for no data. The variable itself if its attributes ask for nothing."""
    attrs, stored = variable.attrs, variable
    if stored.dtype.kind not in "uif":
        return variable
    fills = [float(x) for key in _FILLS for x in np.ravel(attrs.get(key, [])) if x is not None]
    if has_default_fill and "_FillValue" not in attrs and stored.dtype.str[1:] in _DEFAULT_FILL:
        fills.append(_DEFAULT_FILL[stored.dtype.str[1:]])
    if str(attrs.get("_Unsigned")).lower() == "true" and stored.dtype.kind == "i":
        stored = stored.astype(f"u{stored.dtype.itemsize}")
        fills = [fill % 256**stored.dtype.itemsize for fill in fills]
    fills = [fill for fill in fills if not np.isnan(fill)]
    gain, offset = (
        np.ravel(attrs.get("scale_factor", 1))[0],
        np.ravel(attrs.get("add_offset", 0))[0],
    )
    if len(attrs.get("scales", ())) == variable.sizes.get("band"):  # rioxarray's, a band each.
        gain = xr.Variable("band", np.float32(attrs["scales"]))
    if len(attrs.get("offsets", ())) == variable.sizes.get("band"):
        offset = xr.Variable("band", np.float32(attrs["offsets"]))
    limits = _valid_range(variable)
    if not (fills or limits or np.any(gain != 1) or np.any(offset != 0)):
        return variable if stored is variable else stored
    kind = np.result_type(stored.dtype, np.float32)
    # A declared -999.9 only equals the stored value at the stored precision.
    with np.errstate(over="ignore"):
        values, marks = stored.astype(kind), np.array(fills).astype(kind)
    is_data = values.copy(data=~np.isin(values.data, marks))
    if limits:
        is_data &= (values >= limits[0]) & (values <= limits[1])
    return (values * gain + offset).astype(kind).where(is_data)


def _valid_range(variable: xr.Variable) -> tuple[float, float] | None:
    """In the units of the variable as it is, which xarray may have scaled already."""
    attrs = variable.attrs
    ends = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
    if np.size(ends) != 2 or all(end is None for end in ends):
        return None
    is_whole = all(end is None or np.asarray(end).dtype.kind in "iu" for end in ends)
    low = -np.inf if ends[0] is None else float(ends[0])
    high = np.inf if ends[1] is None else float(ends[1])
    if low > high:  # Unsigned limits in a signed type.
        high %= 256**variable.dtype.itemsize
    if is_whole and "scale_factor" in variable.encoding:
        gain, offset = variable.encoding["scale_factor"], variable.encoding.get("add_offset", 0)
        return (low - 0.5) * gain + offset, (high + 0.5) * gain + offset
    if not is_whole and variable.dtype.kind in "iu" and "scale_factor" in attrs:
        gain, offset = attrs["scale_factor"], attrs.get("add_offset", 0)
        return (low - offset) / gain - 0.5, (high - offset) / gain + 0.5
    return low, high
