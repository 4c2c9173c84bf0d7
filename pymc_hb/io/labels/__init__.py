"""Training labels from rasters, vector files and tables of coordinates."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_hb.errors import MAX_CLASSES, InputError, warn_input
from pymc_hb.io.addresses import Address
from pymc_hb.io.files import PathLike, first_bytes, located, members, plain, reading
from pymc_hb.io.grid import Grid, map_like
from pymc_hb.io.labels.coverage import warn_of_classes_without_data
from pymc_hb.io.maps import read_map
from pymc_hb.io.text.tables import TABLE_SUFFIXES

if TYPE_CHECKING:
    import xarray as xr

    from pymc_hb.io.labels.features import Shapes

_VECTOR_SUFFIXES = (
    ".gpkg", ".shp", ".shx", ".dbf", ".geojson", ".json", ".geojsonl", ".fgb", ".kml", ".kmz",
    ".gml", ".gdb", ".sqlite", ".zip",
)  # fmt: skip
_VARIABLE_OPTION = "variable (--label-variable)"


def open_labels(
    source: PathLike | Any,
    like: xr.DataArray,
    *,
    field: str | None = None,
    variable: str | None = None,
    confidence_field: str | None = None,
    zero_is_class: bool = False,
    name_field: str | None = None,
) -> xr.DataArray:
    """Read class labels onto the grid of an image.

    Parameters
    ----------
    source : path, address, (Geo)DataFrame, or a list of those
        A one-band raster, in which 0 means no label; polygons or points; or a CSV or a workbook of
        coordinates. Several are joined by their classes' names or ids, and a later one wins where
        they overlap. One that lacks a named field does without it.
    like : DataArray (y, x, band) or (y, x)
        The image. With bands, a warning names any class that only lies on pixels without data.
    field : str, optional
        The attribute or column with the classes, as whole numbers or text.
    variable : str, optional
        The array, layer or sheet to take from a file that has several.
    confidence_field : str, optional
        The attribute or column with the probability that each label is right.
    zero_is_class : bool
        Take a raster's 0 as a class. Only its no-data value then means no label.
    name_field : str, optional
        The attribute or column with the names of the classes in `field`.

    Returns
    -------
    DataArray (y, x)
        float64 class ids, NaN where there is no label. Text classes are numbered from 1 in sorted
        order. The attributes ``class_names`` and ``class_colors`` are dictionaries by class id.
        The coordinate ``zero_is_class`` says whether 0 can be a class; ``patch`` (y, x)
        numbers the polygons, with -1 elsewhere; ``confidence`` (y, x) is NaN where no label is.
    """
    from pymc_hb.io.labels.origins import joined

    fields = field, confidence_field, name_field
    if not isinstance(source, list | tuple):
        labels = _open_one(source, like, fields, variable, zero_is_class, True)
    elif source:
        opened = [
            _open_one(x, like, fields, variable, zero_is_class, len(source) == 1) for x in source
        ]
        for name in filter(None, fields):
            if len(source) > 1 and not any(plain(name) in x.encoding["fields"] for x in opened):
                raise InputError(f"None of the files of labels has a field {name!r}.")
        labels = joined(opened) if len(opened) > 1 else opened[0]
    else:
        raise InputError("No file of labels was given.")
    warn_of_classes_without_data(labels, like)
    return labels


def _open_one(
    source: PathLike | Any,
    like: xr.DataArray,
    fields: tuple[str | None, ...],
    variable: str | None,
    zero_is_class: bool,
    is_alone: bool,
) -> xr.DataArray:
    """`fields` name the class, the confidence and the class's name."""
    from pymc_hb.io.labels.origins import Origins

    grid, is_table = Grid.of(like), is_frame(source)
    path = Path("The GeoDataFrame") if is_table else located(source)
    layers: dict[str, np.ndarray] = {}
    colors: dict[int, str] = {}
    with reading(path):
        if is_table or not is_raster(path):
            from pymc_hb.io.labels import features

            found = (
                features.from_frame(source, grid)
                if is_table
                else features.read_features(path, grid, variable, _VARIABLE_OPTION)
            )
            known = {plain(name) for name in found.fields}
            fields = tuple(x if is_alone or plain(x or "") in known else None for x in fields)
            values, names, layers, kept = _from_features(found, grid, *fields)
            kept, zero_is_class = kept | {"fields": known}, True
        elif is_alone and fields[1] is not None:
            raise InputError(
                f"{path.name} is a raster, so it has no confidence_field (--confidence-field)."
            )
        else:
            unused = {"field (--label-field)": fields[0], "name_field (--name-field)": fields[2]}
            for option in filter(unused.get, unused if is_alone else ()):
                warn_input(f"{path.name} is a raster, so {option} is not used.")
            values, names, colors = _from_raster(source, path.name, grid, variable, zero_is_class)
            kept = {"shapes": {}, "fields": (), "origins": Origins.of_raster(path.name, values)}
    present = [int(value) for value in np.unique(values[~np.isnan(values)])]
    labels = map_like(values, like, "labels").assign_coords(
        {"zero_is_class": zero_is_class} | {key: (("y", "x"), item) for key, item in layers.items()}
    )
    labels.attrs["class_names"] = {value: names[value] for value in present if value in names}
    labels.attrs["class_colors"] = {value: colors[value] for value in present if value in colors}
    labels.encoding |= kept | {"sources": [] if is_table else [str(path)]}
    return labels


def is_frame(source: Any) -> bool:
    """A GeoDataFrame, or a DataFrame with named columns. One with numbered columns is a grid."""
    is_named = hasattr(source, "to_csv") and any(
        isinstance(x, str) for x in getattr(source, "columns", ())
    )
    return hasattr(source, "total_bounds") or is_named


def is_raster(path: Path | Address) -> bool:
    if isinstance(path, Path) and path.suffix.lower() == ".zip":
        return not any(
            re.search(r"\.(shp|gpkg|geojson|kml|fgb|gdb/.*)$", name.lower())
            for name in members(path)
        )
    if (
        isinstance(path, Path)
        and path.suffix.lower() == ".gpkg"
        and first_bytes(path, 6) == b"SQLite"
    ):
        import pyogrio

        try:
            return not len(pyogrio.list_layers(path))
        except pyogrio.errors.DataSourceError:  # It has only raster tiles, or is damaged.
            return True
    return path.suffix.lower() not in (*TABLE_SUFFIXES, *_VECTOR_SUFFIXES)


def _from_features(
    found: Shapes,
    grid: Grid,
    field: str | None,
    confidence_field: str | None,
    name_field: str | None,
) -> tuple[np.ndarray, dict[int, str], dict[str, np.ndarray], dict[str, Any]]:
    """The ids (y, x), their names, the labels' other maps, and what their encoding keeps."""
    from pymc_hb.io.labels import attributes, burning
    from pymc_hb.io.labels.origins import CHECKED

    ids, names, about = attributes.classes(found, field, confidence_field, name_field)
    origins, patch, shapes, owner = burning.burn(found, ids, names, grid, about)
    layers = {} if patch is None else {"patch": patch}
    if confidence_field is not None:
        confidence = attributes.confidences(found, confidence_field, ~np.isnan(ids))
        layers["confidence"] = np.where(owner >= 0, confidence[owner], np.nan)
    if CHECKED in found.fields:
        layers["checked"] = (owner >= 0) & (np.array(found.fields[CHECKED]) == "1")[owner]
    kept = {"shapes": shapes, "origins": origins, "has_text_classes": not about["has_ids"]}
    return np.where(owner >= 0, ids[owner], np.nan), names, layers, kept


def _from_raster(
    source: PathLike, file_name: str, grid: Grid, variable: str | None, zero_is_class: bool
) -> tuple[np.ndarray, dict[int, str], dict[int, str]]:
    from pymc_hb.io.labels.attributes import with_small_ids

    values, cube = read_map(source, grid, variable, _VARIABLE_OPTION)
    for value, name in cube.class_names.items():
        if plain(name) == "maskedpixels":  # ENVI's name for what a mask left out.
            values[values == value] = np.nan
    if not zero_is_class:
        nodata = cube.per_band(cube.nodata)[0]
        if not np.isnan(nodata) and (count := np.count_nonzero(values == 0)):
            warn_input(
                f"{file_name}: {count:,} pixels of 0 are taken as no label, though its no-data"
                f" value is {nodata:g}. If 0 is a class, set zero_is_class=True (--zero-is-class)."
            )
        values[values == 0] = np.nan
    distinct = np.unique(values[~np.isnan(values)])
    if distinct.size > MAX_CLASSES:
        raise InputError(
            f"{file_name} is not a class map: it has {distinct.size:,} distinct values, and the "
            f"limit is {MAX_CLASSES} classes."
        )
    if (fractions := distinct[distinct % 1 != 0]).size:
        raise InputError(
            f"{file_name} is not a class map: it has values such as {fractions[0]:.7g}, and class "
            "ids are whole numbers. If it was resampled, use nearest neighbour."
        )
    if not (distinct >= 0).any():
        raise InputError(
            f"{file_name} has no label on the image, only 0 and no-data. It covers "
            f"{cube.grid.extent()}; the image covers {grid.extent()}."
        )
    if distinct[0] < 0:
        warn_input(
            f"{file_name}: negative values, such as {distinct[0]:.0f}, are taken as no label."
        )
        values[values < 0] = np.nan
    ids, names = with_small_ids(file_name, values, cube.class_names)
    return ids, names, cube.class_colors if ids is values else {}
