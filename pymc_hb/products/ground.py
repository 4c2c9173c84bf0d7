"""The area of pixels on the ground, which a geographic or Mercator grid does not state."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from pymc_hb.errors import InputError
from pymc_hb.io.grid import Grid, apply_affine

Hectares = Callable[..., np.ndarray]


def any_map(maps: xr.Dataset) -> xr.DataArray:
    """One value for each pixel, to take the grid from. A result may lack any one map."""
    for name in ("clusters", "classes"):
        if name in maps:
            return maps[name]
    for values in maps.values():
        if values.dims[:2] == ("y", "x"):
            return values.isel(dict.fromkeys(values.dims[2:], 0), drop=True)
    raise InputError("This result has no maps.")


def _on_ellipsoid(grid: Grid) -> tuple[Any, Callable] | None:
    """The ellipsoid, and a function from columns and rows to degrees. None without a CRS."""
    crs = None if grid.crs is None else pyproj.CRS.from_wkt(grid.crs.to_wkt())
    if crs is None or crs.geodetic_crs is None:
        return None
    to_angles = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True).transform
    # Some datums count in grads.
    unit = np.degrees(crs.geodetic_crs.axis_info[0].unit_conversion_factor)

    def to_degrees(columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return unit * np.array(to_angles(*apply_affine(grid.transform, columns, rows)))

    return crs.get_geod(), to_degrees


def pixel_hectares(like: xr.DataArray) -> Hectares | None:
    """From rows and columns to those pixels' areas on the ellipsoid. None without a CRS.

    Without columns, it gives the whole rows, (rows, x).
    """
    grid = Grid.of(like)
    if (earth := _on_ellipsoid(grid)) is None:
        return None
    geod, to_degrees = earth

    def area(row: float, column: float) -> float:
        corners = to_degrees(column + np.array([0, 1, 1, 0]), row + np.array([0, 0, 1, 1]))
        return abs(geod.polygon_area_perimeter(*corners)[0]) / 1e4

    # The area changes slowly from pixel to pixel, and mostly with the latitude.
    counts = np.clip(grid.shape, 2, (129, 17))
    down, across = map(np.linspace, (0, 0), np.subtract(grid.shape, 1.0).clip(1e-6), counts)
    areas = np.array([[area(row, column) for column in across] for row in down])
    areas = np.where(np.isfinite(areas), areas, np.nanmedian(areas))
    lines = np.array([np.interp(np.arange(grid.shape[1]), across, line) for line in areas])
    return partial(_between, lines, down[1])


def _between(
    lines: np.ndarray, step: float, rows: np.ndarray, columns: np.ndarray | None = None
) -> np.ndarray:
    """Linear interpolation of `lines` (line, x), which lie `step` rows apart."""
    above = np.minimum(rows // step, len(lines) - 2).astype(int)
    part = rows / step - above
    if columns is None:
        return lines[above] + part[:, None] * np.diff(lines, axis=0)[above]
    return (1 - part) * lines[above, columns] + part * lines[above + 1, columns]


def pixel_metres(like: xr.DataArray) -> float | None:
    """The width on the ground of the pixel in the middle. None without a CRS."""
    grid = Grid.of(like)
    if (earth := _on_ellipsoid(grid)) is None:
        return None
    ends = earth[1](grid.shape[1] / 2 + np.array([-0.5, 0.5]), np.full(2, grid.shape[0] / 2))
    width = earth[0].line_length(*ends)
    return width if 0 < width < np.inf else None


def places(maps: xr.Dataset, rows: np.ndarray, columns: np.ndarray) -> dict[str, np.ndarray]:
    """The `x` and `y` of pixels' centres."""
    if (transform := Grid.of(any_map(maps)).transform) is not None:
        return dict(zip("xy", apply_affine(transform, columns + 0.5, rows + 0.5), strict=True))
    return {"x": maps["x"].values[columns], "y": maps["y"].values[rows]}
