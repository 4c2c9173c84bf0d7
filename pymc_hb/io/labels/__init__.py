"""Training labels from rasters, vector files and tables of coordinates."""

from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.errors import MAX_CLASSES, InputError, warn_input
from pymc_hb.io.files import PathLike, located, plain, reading
from pymc_hb.io.grid import Grid, map_like
from pymc_hb.io.labels.attributes import classes, confidences, with_small_ids
from pymc_hb.io.labels.burning import burn
from pymc_hb.io.labels.origins import CHECKED, Origins, joined
from pymc_hb.io.layers import is_frame, is_raster
from pymc_hb.io.maps import read_map
from pymc_hb.io.resampling import band_numbers, format_band_numbers
from pymc_hb.io.shapes import Shapes, read_shapes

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
    fields = field, confidence_field, name_field
    if not isinstance(source, list | tuple):
        labels = _open_one(source, like, fields, variable, zero_is_class, True)
    elif source:
        opened = [
            _open_one(x, like, fields, variable, zero_is_class, not source[1:]) for x in source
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
    grid, is_table = Grid.of(like), is_frame(source)
    path = Path("The GeoDataFrame") if is_table else located(source)
    layers: dict[str, np.ndarray] = {}
    colors: dict[int, str] = {}
    with reading(path):
        if is_table or not is_raster(path):
            found = read_shapes(source if is_table else path, grid, variable, _VARIABLE_OPTION)
            known = {plain(name) for name in found.fields}
            fields = tuple(x if is_alone or plain(x or "") in known else None for x in fields)
            values, names, layers, kept = _from_features(found, grid, fields)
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
    coords = {"zero_is_class": zero_is_class} | {n: (("y", "x"), x) for n, x in layers.items()}
    labels = map_like(values, like, "labels").assign_coords(coords)
    labels.attrs["class_names"] = {value: names[value] for value in present if value in names}
    labels.attrs["class_colors"] = {value: colors[value] for value in present if value in colors}
    labels.encoding |= kept | {"sources": [] if is_table else [str(path)]}
    return labels


def _from_features(
    found: Shapes, grid: Grid, fields: tuple[str | None, ...]
) -> tuple[np.ndarray, dict[int, str], dict[str, np.ndarray], dict[str, Any]]:
    """The ids (y, x), their names, the labels' other maps, and what their encoding keeps."""
    field, confidence_field, name_field = fields
    ids, names, about = classes(found, field, confidence_field, name_field)
    origins, patch, shapes, owner = burn(found, ids, names, grid, about)
    layers = {} if patch is None else {"patch": patch}
    if confidence_field is not None:
        confidence = confidences(found, confidence_field, ~np.isnan(ids))
        layers["confidence"] = np.where(owner >= 0, confidence[owner], np.nan)
    if CHECKED in found.fields:
        layers["checked"] = (owner >= 0) & (np.array(found.fields[CHECKED]) == "1")[owner]
    kept = {"shapes": shapes, "origins": origins, "has_text_classes": not about["has_ids"]}
    return np.where(owner >= 0, ids[owner], np.nan), names, layers, kept


def _from_raster(
    source: PathLike, file_name: str, grid: Grid, variable: str | None, zero_is_class: bool
) -> tuple[np.ndarray, dict[int, str], dict[int, str]]:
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


def warn_of_classes_without_data(labels: xr.DataArray, image: xr.DataArray) -> None:
    """Warn of each class without one complete pixel, and name the bands that are to blame.

    Only chunks with a class that is still in doubt are read.
    """
    if set(image.dims) != {"y", "x", "band"}:
        return
    image, ids = image.transpose("y", "x", "band"), labels.values
    # For each class in doubt, the missing bands of its most complete pixel so far.
    present = np.unique(ids[~np.isnan(ids)]).astype(int).tolist()
    missing = {value: np.ones(image.sizes["band"], bool) for value in present}
    edges = np.cumsum([0, *image.chunksizes.get("y", [image.sizes["y"]])])
    for top, bottom in pairwise(edges):
        rows, columns = np.nonzero(np.isin(ids[top:bottom], list(missing)))
        if not rows.size:
            continue
        gaps = np.isnan(image[top:bottom].values[rows, columns])
        classes = ids[top + rows, columns].astype(int)
        for value in np.unique(classes).tolist():
            candidates = np.vstack([missing[value], gaps[classes == value]])
            missing[value] = candidates[candidates.sum(axis=1).argmin()]
            if not missing[value].any():
                del missing[value]
    numbers = band_numbers(image)
    for value, bands in missing.items():
        name = labels.attrs["class_names"].get(value)
        count, said = np.count_nonzero(ids == value), f"Class {value}{f' ({name})' if name else ''}"
        if bands.all():
            warn_input(
                f"{said} loses all of its {count} labelled pixels: the image has no data there."
            )
            continue
        warn_input(
            f"{said} lacks some bands at all of its {count} labelled pixels. It is lost, unless you"
            f" add {format_band_numbers(numbers[bands])} to exclude_bands (--exclude-bands), or"
            ' missing_bands is "use".'
        )
