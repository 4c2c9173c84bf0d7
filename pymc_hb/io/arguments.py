"""The arguments of `fit`, `predict` and `evaluate`, each of which may be a path or an object."""

import os
import re
from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.errors import InputError
from pymc_hb.io.cube import as_image
from pymc_hb.io.files import existing_path, is_path, located
from pymc_hb.io.grid import Grid, apply_affine, map_like
from pymc_hb.io.images import lazy_image, open_image, origin
from pymc_hb.io.labels import open_labels
from pymc_hb.io.labels.attributes import with_small_ids
from pymc_hb.io.layers import is_frame, is_raster
from pymc_hb.io.maps import aligned_map
from pymc_hb.io.objects import on_grid_of
from pymc_hb.io.rasters import open_cube
from pymc_hb.io.rasters.alignment import align, mosaic
from pymc_hb.io.rasters.raster import Selection
from pymc_hb.io.rasters.stac import as_sources, is_item_object
from pymc_hb.io.tables import is_missing, read_table


def opened_image(image: Any) -> xr.DataArray:
    """(y, x, band), from whatever `open_image` takes, or from an array."""
    are_files = all(is_path(part) or is_item_object(part) for part in as_sources(image))
    is_array = isinstance(image, xr.DataArray) and image.dtype.kind in "buif"
    is_cube = is_array and image.ndim > 2 and image.size
    if are_files or is_cube or isinstance(image, xr.Dataset):
        known, image = getattr(image, "encoding", {}).get("origin"), open_image(image)
        image.encoding |= {"origin": known} if known else {}
    return as_image(image)


def opened_labels(labels: Any, like: xr.DataArray) -> Any:
    parts = labels if isinstance(labels, list | tuple) and labels else [labels]
    if all(is_path(part) or is_frame(part) for part in parts):
        return open_labels(labels, like)
    return on_grid_of(labels, like, "labels")


def opened_layers(layers: Any, like: xr.DataArray, what: str = "evidence") -> Any:
    """Probabilities or features (y, x, band). A band that is 0 throughout is kept."""
    if not is_path(layers):
        return on_grid_of(layers, like, what, is_map=False)
    cube = align(open_cube(layers, Selection("image")), Grid.of(like))
    image = lazy_image(cube, np.arange(cube.n_bands), None)
    return image.assign_coords(band_name=("band", cube.band_names or [""] * cube.n_bands))


def origin_of(value: Any) -> dict[str, Any] | None:
    """How to open an input again. It has no ``source`` if it was made in memory."""
    if value is None:
        return None
    if is_path(value):
        return origin([value], {})
    return getattr(value, "encoding", {}).get("origin") or {}


_CLASS_COLUMN = re.compile(r"(new[ _]?)?class(es|[ _]?(id|name))?|new|to", re.IGNORECASE)


def _from_files(sources: list, like: xr.DataArray) -> tuple[xr.DataArray, Grid | None]:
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
    has_codes = np.isfinite(values).any()
    ids, names = with_small_ids(cube.name, values, cube.class_names) if has_codes else (values, {})
    present = np.unique(ids[~np.isnan(ids)]).tolist()
    colors = {code: x for code, x in cube.class_colors.items() if code in present and ids is values}
    names = {code: name for code, name in names.items() if code in present}
    codes = map_like(ids, like, "old map").assign_attrs(class_names=names, class_colors=colors)
    codes.encoding["no_data"] = float(tiles[0].per_band(tiles[0].nodata)[0])
    return codes, cube.grid


def opened_old_map(source: Any, like: xr.DataArray) -> tuple[Any, float]:
    """Its codes on the grid of `like`, and the side of its own pixels in those of `like`."""
    target, sources = Grid.of(like), list(source) if isinstance(source, list | tuple) else [source]
    if sources and all(is_path(x) or is_frame(x) for x in sources):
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
