"""Endmember spectra from spectral libraries."""

import difflib
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.errors import InputError
from pymc_hb.io.files import PathLike, existing_path, find_name, listing, reading
from pymc_hb.io.libraries.containers import (
    read_array_library,
    read_columns,
    read_envi_library,
    read_profiles,
)
from pymc_hb.io.libraries.delimited import read_table_library
from pymc_hb.io.libraries.instruments import USGS_AXES, is_asd, read_asd, read_instrument_text
from pymc_hb.io.libraries.library import Library, is_reflectance_name, joined
from pymc_hb.io.rasters.arrays import container_format
from pymc_hb.io.rasters.envi import Header, find_pair
from pymc_hb.io.rasters.raster import LARGEST_VALUE
from pymc_hb.io.resampling import match_bands
from pymc_hb.io.tables import is_workbook, read_table, read_text, split_text

_SELECT_OPTION = "select (--select-endmembers)"
_SHEET_OPTION = "variable (--endmember-variable)"
_SPECTRUM_SUFFIXES = re.compile(r"\.(asd|sed|sig|txt|asc|csv|tsv|sli|xlsx?|\d{3})", re.IGNORECASE)
_NO_SPECTRUM = re.compile(r"(^|/)(\.|readme|errorbars)|\.ancillary\.txt$", re.IGNORECASE)


def open_endmembers(
    source: PathLike | Sequence[PathLike],
    like: xr.DataArray | None = None,
    *,
    select: str | int | Iterable[str | int] | None = None,
    variable: str | None = None,
) -> xr.DataArray:
    """Read spectra from a library.

    Parameters
    ----------
    source : path or list of paths
        An ENVI spectral library, a MATLAB or NumPy file, EnMAP-Box's GeoJSON, a text table or a
        workbook, the file of a field spectrometer, of USGS or of ECOSTRESS, or a folder of those.
    like : DataArray (y, x, band), optional
        An image to put the spectra on the bands of: by wavelength if both have them, else by the
        bands' names, else by count.
    select : list of str or int, optional
        Names, or indices counted from 0, in the order wanted. One string may list them with commas.
    variable : str, optional
        The array or sheet to take from a file that has several.

    Returns
    -------
    DataArray (endmember, band)
        float64, scaled as the file declares. The coordinate ``endmember`` holds unique names, and
        ``wavelength`` is in nanometres where it is known.
    """
    spectra = read_library(source, like, select, variable)
    if like is None:
        return spectra
    try:
        matched = match_bands(spectra, like)
    except InputError as error:
        raise InputError(f"{Path(spectra.encoding['source']).name}: {error}") from error
    matched.encoding = spectra.encoding
    return matched


def read_library(
    source: PathLike | Sequence[PathLike],
    like: xr.DataArray | None,
    select: str | int | Iterable[str | int] | None = None,
    variable: str | None = None,
) -> xr.DataArray:
    """The spectra on their own bands. `like` only helps to tell rows from columns."""
    sources: Any = source if isinstance(source, list | tuple) else [source]
    paths = list(map(existing_path, sources))
    files = [file for path in paths for file in _files_of(path)]
    if not files:
        raise InputError(f"No file of spectra is in: {listing(paths)}.")
    path = paths[0]
    band_counts = set()
    if like is not None and "band" in getattr(like, "dims", ()):
        band_counts = {like.sizes["band"], like.attrs.get("source_bands", like.sizes["band"])}
    parts = []
    for file in files:
        with reading(file):
            part = _read(file, variable, band_counts)
        if not part.spectra.size:
            raise InputError(f"{file.name} holds no spectra.")
        is_nameless = len(part.spectra) == 1 and is_reflectance_name((part.names or [""])[0] or "y")
        parts.append(replace(part, names=[file.stem]) if is_nameless and files[1:] else part)
    library = joined(path.name, parts)
    given = library.names or [""] * len(library.spectra)
    # Our own tables put an apostrophe before a name that looks like a formula.
    given = [re.sub(r"^'(?=\s*[-+=@])", "", name) for name in given]
    given = [" ".join(name.split()) or f"endmember {index}" for index, name in enumerate(given)]
    values = np.where(np.abs(library.spectra) <= LARGEST_VALUE, library.spectra, np.nan)
    names = _unique(given)
    spectra = xr.DataArray(values, {"endmember": names}, ("endmember", "band"), "endmembers")
    if library.wavelengths is not None:
        spectra = spectra.assign_coords(wavelength=("band", library.wavelengths, {"units": "nm"}))
    if library.band_names is not None:
        spectra = spectra.assign_coords(band_name=("band", library.band_names))
    if select is not None:
        spectra = spectra.isel(endmember=_selection(path.name, select, names, given))
    spectra.encoding |= {"source": str(path), "sources": list(map(str, files))}
    spectra.encoding |= {"names": dict(zip(names, given, strict=True)), "sheet": variable}
    return spectra


def library_column(spectra: xr.DataArray, column: str) -> list[str]:
    """What `column` says of each spectrum: a coordinate, or a column in or beside its file."""
    if column in getattr(spectra, "coords", ()) and column != "endmember":
        return list(map(str, spectra[column].values))
    encoding = getattr(spectra, "encoding", {})
    if "names" not in encoding:
        raise InputError(
            f"materials={column!r} needs a library from a file, or one with that coordinate. Give"
            " a list of one material for each spectrum instead."
        )
    path, names = Path(encoding["source"]), encoding["names"]
    with reading(path):
        given = list(names.values())
        columns = {"name": given} | read_columns(path, given, encoding.get("sheet"))
    key = find_name(column, list(columns), where=path.name, option="materials (--materials)")
    by_name = dict(zip(names, columns[key], strict=True))
    return [by_name[name] for name in spectra["endmember"].values]


def _files_of(path: Path) -> list[Path]:
    if not path.is_dir() or container_format(path):
        return [path]
    # Three levels reach the chapters of USGS, without walking a whole disk.
    found = (file for depth in range(3) for file in sorted(path.glob("*/" * depth + "*.*")))
    spectra = (file for file in found if _SPECTRUM_SUFFIXES.fullmatch(file.suffix))
    listed = (f for f in spectra if not _NO_SPECTRUM.search(f.relative_to(path).as_posix()))
    return [file for file in listed if not USGS_AXES.match(file.name)]


def _read(path: Path, variable: str | None, band_counts: set[int]) -> Library:
    if container := container_format(path):
        return read_array_library(path, container, variable, band_counts)
    if pair := find_pair(path):
        return read_envi_library(Header.read(pair[0]), pair[1])
    if path.suffix.lower() in (".geojson", ".json"):
        return read_profiles(path)
    if path.suffix.lower() in (".sli", ".hdr"):
        raise InputError(f"{path.name}: the header {path.stem}.hdr is missing, or is not ENVI's.")
    if is_asd(path):
        return read_asd(path)
    if is_workbook(path):
        return read_table_library(read_table(path, variable, _SHEET_OPTION), band_counts)
    known = read_instrument_text(path, text := read_text(path))
    return known or read_table_library(split_text(path.name, text), band_counts)


def _unique(names: list[str]) -> list[str]:
    """Number the spectra that share a name: soil (1), soil (2)."""
    counts, taken, result = Counter(names), set(names), []
    for name in names:
        unique, number = name, 0
        while counts[name] > 1 and unique in taken:
            number += 1
            unique = f"{name} ({number})"
        taken.add(unique)
        result.append(unique)
    return result


def _selection(
    file_name: str, select: str | int | Iterable[str | int], names: list[str], given: list[str]
) -> list[int]:
    if isinstance(select, str):
        items: list[str | int] = [select] if select in (*names, *given) else [*select.split(",")]
    else:
        items = list(select) if isinstance(select, Iterable) else [select]
    indices = [index for item in items for index in _find(file_name, item, names, given)]
    if not indices:
        raise InputError(f"{_SELECT_OPTION} names no spectrum.")
    if repeated := [names[index] for index, count in Counter(indices).items() if count > 1]:
        raise InputError(f"{_SELECT_OPTION} names a spectrum twice: {listing(repeated)}.")
    return indices


def _find(file_name: str, item: str | int, names: list[str], given: list[str]) -> list[int]:
    """The spectra that one item stands for: a name that several share stands for all of them."""
    text = " ".join(str(item).split())
    if isinstance(item, str):
        for fold in (str, str.casefold):
            pairs = enumerate(zip(names, given, strict=True))
            if matches := [index for index, pair in pairs if fold(text) in map(fold, pair)]:
                return matches
    if text.isdecimal() and int(text) < len(names):
        return [int(text)]
    similar = [name for name in names if text.casefold() in name.casefold()]
    similar = similar or difflib.get_close_matches(text, names)
    raise InputError(
        f"{file_name} has no spectrum {item!r}. Give {_SELECT_OPTION} indices from 0 to "
        f"{len(names) - 1}, or names such as: {listing(similar or names, limit=10)}."
    )
