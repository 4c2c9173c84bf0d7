"""Where a netCDF variable lies: its coordinates and CRS."""

import re
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from rasterio import Affine
from rasterio.crs import CRS

from pymc_hb.errors import warn_input
from pymc_hb.io.files import plain
from pymc_hb.io.grid import Grid, as_stated, stated_transform

_LONGITUDES, _LATITUDES = ("lon", "long", "longitude"), ("lat", "latitude")
_AXIS_NAMES = {
    "x": r"n?x(dim)?|easting|crosstrack|col(umn)?s?|samples|r?lon|long(itude)?"
    r"|projectionxcoordinate|gridlongitude",
    "y": r"n?y(dim)?|northing|downtrack|rows?|lines?|r?lat|latitude"
    r"|projectionycoordinate|gridlatitude",
}
_CRS_KEYS = ("crs_wkt", "spatial_ref", "crs", "epsg", "epsg_code", "proj4", "proj:epsg")


def spatial_axis(variable: xr.DataArray, dim: str) -> str | None:
    """Whether a dimension runs along "x" or "y", or None if nothing says so."""
    attrs = variable[dim].attrs if dim in variable.coords else {}
    words = [plain(str(word)) for word in (attrs.get("axis"), attrs.get("standard_name"), dim)]
    found = (x for word in words for x, names in _AXIS_NAMES.items() if re.fullmatch(names, word))
    return next(found, None)


def is_geolocation(name: str) -> bool:
    """Whether a variable of this name holds the pixels' positions."""
    return plain(name) in (*_LONGITUDES, *_LATITUDES, "gltx", "glty", "xc", "yc")


def inherited(outer: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """A variable's attributes over its dataset's, but for the CRS.

    The coordinates are the dataset's. Xee leaves on each band the CRS that it was resampled from.
    """
    if stated_crs(outer) is None:
        return outer | own
    return outer | {key: value for key, value in own.items() if key not in _CRS_KEYS}


def _crs_of_coordinates(
    source: str, crs: CRS | None, axes: list[xr.DataArray], others: list[CRS | None]
) -> CRS | None:
    """`crs`, unless the coordinates (y, x) cannot be in it: attributes outlive a reprojection."""
    y, x = axes
    may_be_angles = abs(y.values).max() <= 100 and abs(x.values).max() <= 400
    are_degrees = may_be_angles and (
        (plain(str(x.name)) in _LONGITUDES and plain(str(y.name)) in _LATITUDES)
        or re.fullmatch("degrees?_?e(ast)?", str(x.attrs.get("units")).lower()) is not None
    )
    if crs is None:
        return CRS.from_epsg(4326) if are_degrees else None
    # A grid of the whole Earth may overshoot the poles, but not by much.
    if not (abs(y.values).max() > 1000 if crs.is_geographic else are_degrees):
        return crs
    fitting = (other for other in others if other and other.is_geographic == are_degrees)
    found = next(fitting, CRS.from_epsg(4326) if are_degrees else None)
    warn_input(
        f"{source} states the CRS {crs.to_string()[:60]}, which its coordinates {x.name} and"
        f" {y.name} cannot be in. "
        + (f"{found.to_string()[:60]} is used." if found else "Set the right one with write_crs.")
    )
    return found


def find_grid(
    source: str,
    variable: xr.DataArray,
    dims: tuple[str, str],
    variables: dict[str, xr.DataArray],
    attrs: dict[str, Any],
) -> Grid:
    """The grid of a variable with the dimensions (y, x). `attrs` include the file's."""
    y, x = dims
    shape = (variable.sizes[y], variable.sizes[x])
    mapping_names = (str(attrs.get("grid_mapping", "")).split(":")[0], "spatial_ref", "crs")
    by_name = {name.rpartition("/")[2]: item for name, item in variables.items()}
    mapping = next((by_name[name].attrs for name in mapping_names if name in by_name), {})
    # GDAL's Zarr driver keeps the CRS in an attribute of its own.
    in_zarr = {"crs": attrs.get("_CRS", {}).get("wkt", "")}
    crs = stated_crs(mapping) or stated_crs(attrs) or stated_crs(in_zarr)
    if crs is None and "epsg" in by_name and by_name["epsg"].ndim == 0:
        crs = stated_crs({"epsg": by_name["epsg"].item()})
    stated = stated_transform(mapping, attrs)
    axes = [by_name[dim] for dim in dims if dim in by_name and by_name[dim].ndim == 1]
    is_metric = crs is None or crs.linear_units in ("metre", "meter")
    in_km = [is_metric and re.fullmatch("km|kilomet.*", str(x.attrs.get("units"))) for x in axes]
    pairs = zip(axes, in_km, strict=True)
    centres = [x.values * (1000 if km else 1) for x, km in pairs if x.dtype.kind in "uif"]
    if len(centres) < 2 or min(shape) == 1:
        return Grid(shape) if stated is None or stated.is_identity else Grid(shape, stated, crs)
    crs = _crs_of_coordinates(source, crs, axes, [stated_crs(attrs), stated_crs(variable.attrs)])
    if crs is None and all(v[0] in (0, 0.5, 1) and np.all(np.diff(v) == 1) for v in centres):
        return Grid(shape)  # The coordinates only count pixels.
    # Longitudes may jump at the antimeridian.
    if (turn := Grid(shape, None, crs).turn) and shape[1] > 2:
        centres[1] = np.unwrap(centres[1].astype(float), period=turn)
    y_step, x_step = (_step(values) for values in centres)
    if y_step is None or x_step is None:
        warn_input(f"{source}: {y} and {x} are not evenly spaced, so it is not georeferenced.")
        return Grid(shape)
    west, north = float(centres[1][0]) - x_step / 2, float(centres[0][0]) - y_step / 2
    transform = as_stated(Affine(x_step, 0, west, 0, y_step, north), shape, mapping, attrs)
    if turn == 360 and centres[1].min() > 180:
        transform = Affine(transform.a, 0, transform.c - 360, *transform[3:6])
    return Grid(shape, transform, crs)


def _step(centres: np.ndarray) -> float | None:
    step = (float(centres[-1]) - float(centres[0])) / (centres.size - 1)
    even = float(centres[0]) + step * np.arange(centres.size)
    # Coordinates in single precision are off by a fair part of a small pixel.
    return step if step and np.allclose(centres, even, rtol=0, atol=abs(step) / 4) else None


def stated_crs(attrs: dict[str, Any]) -> CRS | None:
    for key in (*_CRS_KEYS, "grid_mapping_name"):
        if not str(attrs.get(key, "")):
            continue
        text = str(attrs[key]).removeprefix("+init=")
        try:
            if key == "grid_mapping_name":
                return CRS.from_wkt(pyproj.CRS.from_cf(attrs).to_wkt())
            return CRS.from_user_input(f"EPSG:{text}" if text.isdigit() else text)
        except (ValueError, KeyError, pyproj.exceptions.CRSError):
            continue  # Files often state the CRS in several ways; another may be readable.
    return None
