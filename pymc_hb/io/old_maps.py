"""An old land-cover map, the size of its cells, and the table of its legend."""

import os
import re
from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.errors import InputError
from pymc_hb.io.files import existing_path, located
from pymc_hb.io.grid import Grid, apply_affine, map_like
from pymc_hb.io.labels import is_frame, is_raster, open_labels
from pymc_hb.io.maps import aligned_map
from pymc_hb.io.objects import on_grid_of
from pymc_hb.io.rasters import open_cube
from pymc_hb.io.rasters.alignment import mosaic
from pymc_hb.io.rasters.raster import Selection
from pymc_hb.io.text.numbers import is_missing
from pymc_hb.io.text.tables import read_table

_CLASS_COLUMN = re.compile(r"(new[ _]?)?class(es|[ _]?(id|name))?|new|to", re.IGNORECASE)


def _from_files(sources: list, like: xr.DataArray) -> tuple[xr.DataArray, Grid | None]:
    # This loads a second GDAL, which `predict` has no use for.
    from pymc_hb.io.labels.attributes import with_small_ids

    if any(is_frame(x) or not is_raster(located(x)) for x in sources):
        try:
            return open_labels(sources, like), None
        except InputError as error:
            advice = "open_labels(..., field=) (--old-map-field)"
            raise InputError(str(error).replace("field (--label-field)", advice)) from error
    target = Grid.of(like)
    tiles = [open_cube(x, Selection("map", None, "a file with one", target.shape)) for x in sources]
    cube = mosaic(tiles, None) if len(tiles) > 1 else tiles[0]
    values = aligned_map(cube, target)
    ids, names = (
        with_small_ids(cube.name, values, cube.class_names)
        if np.isfinite(values).any()
        else (values, {})
    )
    present = np.unique(ids[~np.isnan(ids)]).tolist()
    codes = map_like(ids, like, "old map").assign_attrs(
        class_names={code: name for code, name in names.items() if code in present},
        class_colors={
            code: x for code, x in cube.class_colors.items() if code in present and ids is values
        },
    )
    codes.encoding["no_data"] = float(tiles[0].per_band(tiles[0].nodata)[0])
    return codes, cube.grid


def opened_old_map(source: Any, like: xr.DataArray) -> tuple[Any, float]:
    """Its codes on the grid of `like`, and the side of its own pixels in those of `like`."""
    target, sources = Grid.of(like), list(source) if isinstance(source, list | tuple) else [source]
    if sources and all(isinstance(x, str | os.PathLike) or is_frame(x) for x in sources):
        codes, grid = _from_files(sources, like)
    else:
        is_placed = isinstance(source, xr.DataArray) and {"y", "x"} <= set(source.dims)
        codes, grid = on_grid_of(source, like, "old map"), Grid.of(source) if is_placed else None
    if grid is None or grid.transform is None or target.transform is None:
        return codes, 1.0
    if cell := getattr(source, "encoding", {}).get("cell"):
        return codes, cell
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
        classes = [_code(cell) for cell in row[column].split("|") if not is_missing(cell.strip())]
        legend.setdefault(_code(row[0]), []).extend(classes)
    return legend


def _code(text: str) -> int | str:
    whole = re.fullmatch(r"\s*([-+]?\d+)([.,]0*)?\s*", text)
    return int(whole[1]) if whole else text.strip()
