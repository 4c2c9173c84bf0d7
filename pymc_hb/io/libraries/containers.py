"""Libraries in ENVI, MATLAB, NumPy and HDF5 files or in EnMAP-Box's GeoJSON, with their columns."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.bands import is_wavelength_name, to_nanometres
from pymc_hb.io.files import find_name, listing, obvious_name, plain
from pymc_hb.io.libraries.library import Library, from_series, has_series_in_columns, joined
from pymc_hb.io.rasters import envi
from pymc_hb.io.rasters.array_cubes import Arrays, find_wavelengths
from pymc_hb.io.rasters.arrays import describe_arrays, list_arrays
from pymc_hb.io.rasters.envi import Header
from pymc_hb.io.tables import TABLE_SUFFIXES, is_number, read_table, read_text, usual_width

_OPTION = "variable (--endmember-variable)"
_USUAL_NAMES = ("m", "e", "m0", "endmembers", "endmember", "spectra", "library", "lib", "datalib")
_NAME_VARIABLES = ("names", "name", "cood", "labels", "materials", "endmembernames", "endmember")
_LARGEST_LIBRARY = 10**8


def read_envi_library(header: Header, data: Path) -> Library:
    """Read an ENVI library: a one-band image with a spectrum in each line."""
    reader, (count, n_bands, depth) = envi.open_data(header, data)
    if depth != 1:
        raise InputError(f"{header.path.name} is an image with {depth} bands, not a library.")
    if not count * n_bands:
        return Library(np.empty((0, 0)))
    stored = reader(slice(0, count), slice(0, n_bands), np.array([0]))[..., 0]
    spectra = stored.astype(float)
    if (nodata := header.per_band("data ignore value", n_bands)) is not None:
        with np.errstate(over="ignore"):
            nodata = nodata.astype(stored.dtype) if stored.dtype.kind == "f" else nodata
        spectra[stored == nodata] = np.nan
    if (flags := header.per_band("bbl", n_bands)) is not None:
        spectra = np.where(flags != 0, spectra, np.nan)
    gain, offset = envi.scaling(header, n_bands) or (1.0, 0.0)
    names = header.words("spectra names")
    if names and len(names) != count:
        counts = f"{len(names)} names for {count} spectra"
        warn_input(f"{header.path.name} lists {counts}; they are ignored.")
        names = []
    return Library(spectra * gain + offset, names or None, envi.wavelengths(header, n_bands))


def read_array_library(
    path: Path, container: str, variable: str | None, band_counts: set[int]
) -> Library:
    """Read a matrix of spectra, with the names and wavelengths stored beside it."""
    arrays = list_arrays(path, container)
    name = _choose(path, arrays, None if container == "npy" else variable, band_counts)
    array = arrays[name]
    if not array.is_numeric or len(array.lengths) not in (1, 2) or array.size > _LARGEST_LIBRARY:
        (found,) = describe_arrays({name: array})
        raise InputError(f"{path.name}: {found} is not a matrix of spectra.")
    matrix = np.atleast_2d(array.load().squeeze()).astype(float)
    rows, columns = matrix.shape
    name_lists = _name_lists(arrays)
    down, across = (find_wavelengths(arrays, count) is not None for count in (rows, columns))
    if rows == columns:
        in_columns = container.startswith("mat")
    elif down != across:
        in_columns = down
    elif (rows in name_lists) != (columns in name_lists):
        in_columns = columns in name_lists
    else:
        in_columns = has_series_in_columns(matrix, band_counts)
    series = matrix.T if in_columns else matrix
    names, wavelengths = name_lists.get(len(series)), find_wavelengths(arrays, series.shape[1])
    if wavelengths is not None:
        return Library(series, names, wavelengths)
    return from_series(path.name, series, names)


def _choose(path: Path, arrays: Arrays, variable: str | None, band_counts: set[int]) -> str:
    if variable is not None:
        return find_name(variable, list(arrays), where=path.name, option=_OPTION)
    numeric = {name: array.lengths for name, array in arrays.items() if array.is_numeric}
    for name in list(numeric) if len(arrays) > 1 else ():
        if plain(name) in _NAME_VARIABLES[:-1] or is_wavelength_name(name):
            del numeric[name]
    matrices, vectors = ([n for n in numeric if len(numeric[n]) == rank] for rank in (2, 1))
    candidates = matrices or vectors
    if not candidates:
        found = listing(describe_arrays(arrays))
        raise InputError(f"{path.name} holds no matrix of spectra; found {found}.")
    if not any(plain(name) in _USUAL_NAMES for name in candidates):
        candidates = [name for name in candidates if band_counts & {*numeric[name]}] or candidates
    return obvious_name(candidates, _USUAL_NAMES, where=path.name, option=_OPTION)


def _name_lists(arrays: Arrays) -> dict[int, list[str]]:
    """Lists of text by their length. Those with a usual name come last, and so prevail."""
    lists = {}
    for key, array in sorted(arrays.items(), key=lambda item: plain(item[0]) in _NAME_VARIABLES):
        is_usual = plain(key) in _NAME_VARIABLES
        if array.dtype.kind in "UST" and (is_usual or array.size > 1):
            items = array.load().ravel().tolist()
            names = [item.decode("latin-1") if isinstance(item, bytes) else item for item in items]
        elif is_usual and array.is_numeric and len(array.lengths) == 2 and "name" in plain(key):
            # The USGS library keeps its names as a matrix of character codes.
            names = [row.astype(np.uint8).tobytes().decode("latin-1") for row in array.load()]
        else:
            continue
        lists[len(names)] = [name.replace("\0", " ").strip() for name in names]
    return lists


def _profile(properties: dict[str, Any]) -> dict[str, Any] | None:
    for value in properties.values():
        found = json.loads(value) if isinstance(value, str) and value.startswith("{") else value
        if isinstance(found, dict) and "y" in found:
            return found
    return None


def _records(path: Path) -> list[dict[str, Any]]:
    document = json.loads(read_text(path))
    features = document.get("features", ()) if isinstance(document, dict) else ()
    records = (feature.get("properties") or {} for feature in features)
    return [record for record in records if _profile(record)]


def read_profiles(path: Path) -> Library:
    """Each feature's profile has wavelengths in `x`, values in `y` and good bands in `bbl`."""
    records = _records(path)
    profiles = [profile for record in records if (profile := _profile(record))]
    if not profiles:
        raise InputError(f"{path.name} holds no spectra: no feature has a profile with x and y.")
    parts = [
        Library(
            np.where(profile.get("bbl") or True, np.array([profile["y"]], float), np.nan),
            [str({plain(k): v for k, v in record.items()}.get("name") or "")],
            to_nanometres(profile.get("x") or [], profile.get("xUnit") or ""),
        )
        for record, profile in zip(records, profiles, strict=True)
    ]
    return joined(path.name, parts)


def read_columns(path: Path, names: list[str], sheet: str | None) -> dict[str, list[str]]:
    """Attributes of the spectra `names`, from the library itself or a CSV of the same name."""
    if path.suffix.lower() in (".geojson", ".json"):
        records = _records(path)
        return {key: [str(record.get(key) or "") for record in records] for key in records[0]}
    table = path if path.suffix.lower() in TABLE_SUFFIXES else path.with_suffix(".csv")
    if not table.is_file():
        return {}
    rows = read_table(table, sheet if table == path else None).rows
    width = usual_width(rows)
    start = next(i for i, row in enumerate(rows) if len(row.cells) >= width)
    header, rows = rows[start], [row for row in rows[start + 1 :] if not row.is_comment]
    named = ((i, key) for i, key in enumerate(header.cells) if not is_number(key))
    columns = {key: [" ".join(row[i].split()) for row in rows] for i, key in named}
    # The table may be sorted otherwise than the library, list more spectra, or be in long form.
    for cells in columns.values():
        if set(names) <= set(cells) and len(set(cells)) == len(cells):
            order = [cells.index(name) for name in names]
            return {key: [column[i] for i in order] for key, column in columns.items()}
    if len(rows) == len(names):
        return columns
    for cells in (cells for cells in columns.values() if set(names) == set(cells)):
        pairs = {key: {*zip(cells, column, strict=True)} for key, column in columns.items()}
        own = {key: dict(found) for key, found in pairs.items() if len(dict(found)) == len(found)}
        return {key: [by_name[name] for name in names] for key, by_name in own.items()}
    return {}
