"""Training labels from rasters, vector files and tables of coordinates."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pymc_hb.errors import MAX_CLASSES, InputError, warn_input
from pymc_hb.io.files import PathLike, existing_path, first_bytes, reading
from pymc_hb.io.grid import Grid, map_like
from pymc_hb.io.labels.coverage import warn_of_classes_without_data
from pymc_hb.io.maps import read_map

if TYPE_CHECKING:
    import xarray as xr

_TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".xlsx", ".xls", ".ods")
_VECTOR_SUFFIXES = (
    ".gpkg", ".shp", ".shx", ".dbf", ".geojson", ".json", ".geojsonl", ".fgb", ".kml", ".kmz",
    ".gml", ".gdb", ".sqlite", ".zip",
)  # fmt: skip
_VARIABLE_OPTION = "variable (--label-variable)"


def open_labels(
    source: PathLike,
    like: xr.DataArray,
    *,
    field: str | None = None,
    variable: str | None = None,
    confidence_field: str | None = None,
) -> xr.DataArray:
    """Read class labels onto the grid of an image.

    Parameters
    ----------
    source : path
        A one-band raster, in which 0 means no label; polygons or points; or a CSV of coordinates.
    like : DataArray (y, x, band) or (y, x)
        The image. With bands, a warning names any class that only lies on pixels without data.
    field : str, optional
        The attribute or column with the classes, as whole numbers or text.
    variable : str, optional
        The array or layer to take from a file that has several.
    confidence_field : str, optional
        The attribute or column with the probability that each label is right.

    Returns
    -------
    DataArray (y, x)
        float64 class ids, NaN where there is no label. Text classes are numbered from 1 in sorted
        order. The attributes ``class_names`` and ``class_colors`` are dictionaries by class id.
        The coordinate ``zero_is_class`` is true unless the source is a raster; ``patch`` (y, x)
        numbers the polygons, with -1 elsewhere; ``confidence`` (y, x) is NaN where no label is.
    """
    path, grid = existing_path(source), Grid.of(like)
    with reading(path):
        is_raster = _is_raster(path)
        if not is_raster:
            values, names, layers = _from_features(path, grid, field, variable, confidence_field)
            colors: dict[int, str] = {}
        elif confidence_field is not None:
            raise InputError(
                f"{path.name} is a raster, so it has no confidence_field (--confidence-field)."
            )
        else:
            if field is not None:
                warn_input(f"{path.name} is a raster, so field (--label-field) is not used.")
            values, names, colors = _from_raster(path, grid, variable)
            layers = {}
    present = [int(value) for value in np.unique(values[~np.isnan(values)])]
    labels = map_like(values, like, "labels").assign_coords(
        {"zero_is_class": not is_raster} | {key: (("y", "x"), item) for key, item in layers.items()}
    )
    labels.attrs["class_names"] = {value: names[value] for value in present if value in names}
    labels.attrs["class_colors"] = {value: colors[value] for value in present if value in colors}
    warn_of_classes_without_data(labels, like)
    return labels


def _is_raster(path: Path) -> bool:
    if path.suffix.lower() == ".gpkg" and first_bytes(path, 6) == b"SQLite":
        import pyogrio

        try:
            return not len(pyogrio.list_layers(path))
        except pyogrio.errors.DataSourceError:  # It has only raster tiles, or is damaged.
            return True
    return path.suffix.lower() not in (*_TABLE_SUFFIXES, *_VECTOR_SUFFIXES)


def _from_features(
    path: Path, grid: Grid, field: str | None, layer: str | None, confidence_field: str | None
) -> tuple[np.ndarray, dict[int, str], dict[str, np.ndarray]]:
    from pymc_hb.io.labels import attributes, burning, features

    if path.suffix.lower() in _TABLE_SUFFIXES:
        found = features.read_coordinates(path, grid)
    else:
        found = features.read_vector(path, grid, layer, _VARIABLE_OPTION)
    ids, names = attributes.classes(found, field, confidence_field)
    owner, patch = burning.burn(found, ids, names, grid)
    layers = {} if patch is None else {"patch": patch}
    if confidence_field is not None:
        confidence = attributes.confidences(found, confidence_field, ~np.isnan(ids))
        layers["confidence"] = np.where(owner >= 0, confidence[owner], np.nan)
    return np.where(owner >= 0, ids[owner], np.nan), names, layers


def _from_raster(
    path: Path, grid: Grid, variable: str | None
) -> tuple[np.ndarray, dict[int, str], dict[int, str]]:
    values, cube = read_map(path, grid, variable, _VARIABLE_OPTION)
    values[values == 0] = np.nan
    distinct = np.unique(values[~np.isnan(values)])
    if distinct.size > MAX_CLASSES:
        raise InputError(
            f"{path.name} is not a class map: it has {distinct.size:,} distinct values, and the "
            f"limit is {MAX_CLASSES} classes."
        )
    if (fractions := distinct[distinct % 1 != 0]).size:
        raise InputError(
            f"{path.name} is not a class map: it has values such as {fractions[0]:.7g}, and class "
            "ids are whole numbers. If it was resampled, use nearest neighbour."
        )
    if not (distinct > 0).any():
        raise InputError(
            f"{path.name} has no label on the image, only 0 and no-data. It covers "
            f"{cube.grid.extent()}; the image covers {grid.extent()}."
        )
    if distinct[0] < 0:
        warn_input(
            f"{path.name}: negative values, such as {distinct[0]:.0f}, are taken as no label."
        )
        values[values < 0] = np.nan
    return values, cube.class_names, cube.class_colors
