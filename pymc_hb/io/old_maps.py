"""An old land-cover map, the size of its cells, and the table of its legend."""

import os
import re
from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.errors import InputError
from pymc_hb.io.files import existing_path
from pymc_hb.io.grid import Grid, apply_affine
from pymc_hb.io.labels import is_raster, open_labels
from pymc_hb.io.objects import on_grid_of
from pymc_hb.io.rasters import open_cube
from pymc_hb.io.rasters.raster import Selection
from pymc_hb.io.text.tables import read_table

_CLASS_COLUMN = re.compile(r"(new[ _]?)?class(es|[ _]?(id|name))?|new|to", re.IGNORECASE)


def opened_old_map(source: Any, like: xr.DataArray, zero_is_code: bool) -> tuple[Any, float]:
    """Its codes on the grid of `like`, and the side of its own pixels in those of `like`."""
    target, grid = Grid.of(like), None
    if isinstance(source, str | os.PathLike) or hasattr(source, "total_bounds"):
        codes = open_labels(source, like, zero_is_class=zero_is_code)
    else:
        is_placed = isinstance(source, xr.DataArray) and {"y", "x"} <= set(source.dims)
        grid = Grid.of(source) if is_placed else None
        codes = on_grid_of(source, like, "old map")
        if zero_is_code:
            if not isinstance(codes, xr.DataArray):
                codes = xr.DataArray(codes, dims=("y", "x") if np.ndim(codes) == 2 else None)
            codes = codes.assign_coords(zero_is_class=True)
    if isinstance(source, str | os.PathLike) and is_raster(path := existing_path(source)):
        grid = open_cube(path, Selection("map", None, "", target.shape)).grid
    if grid is None or grid.transform is None or target.transform is None:
        return codes, 1.0
    corners = np.array([[0, 1, 0], [0, 0, 1]]) + np.array(target.shape)[::-1, None] / 2
    steps = np.diff(grid.to_pixels(*apply_affine(target.transform, *corners), target.crs))
    return codes, max(float(abs(np.linalg.det(steps)) ** -0.5), 1.0)


def read_legend(source: str | os.PathLike) -> dict[Any, list]:
    """From a table whose first column holds codes, and whose last a class, several or none.

    Several classes go on rows of their own, or in one cell with ``|`` between them.
    """
    path = existing_path(source)
    rows = [row for row in read_table(path).rows if not row.is_comment]
    if rows and len(first := rows[0].cells) > 1 and first[-1].casefold() == "code":
        raise InputError(f"{path.name}: a legend has its codes first, and its classes last.")
    header = next((row for row in rows if _CLASS_COLUMN.fullmatch(row.cells[-1])), None)
    column = 1 if header is None or len(header.cells) < 2 else len(header.cells) - 1
    legend: dict[Any, list] = {}
    for row in rows:
        if header and row.line <= header.line:
            continue
        if len(row.cells) > column + 1:
            raise InputError(
                f"{path.name}, line {row.line}: a legend needs a code and a class on each line."
                ' With more columns, put the classes last, under the header "class".'
            )
        classes = [_code(cell) for cell in row[column].split("|") if cell.strip()]
        legend.setdefault(_code(row[0]), []).extend(classes)
    return legend


def _code(text: str) -> int | str:
    whole = re.fullmatch(r"\s*([-+]?\d+)([.,]0*)?\s*", text)
    return int(whole[1]) if whole else text.strip()
