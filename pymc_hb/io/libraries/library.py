"""A spectral library, and telling its spectra from the other series, by headings and values."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.bands import is_counter, is_wavelength_name, to_nanometres
from pymc_hb.io.files import listing, plain
from pymc_hb.io.rasters.raster import LARGEST_VALUE

# Headings of a column of names, best first.
NAME_HEADINGS = (
    "name", "names", "spectraname", "spectranames", "endmember", "spectrum", "material", "sample",
    "class", "label", "id", "",
)  # fmt: skip
_PERCENT = re.compile(
    r"(?i)\s*([(\[]\s*(%|percent\w*|pct)\s*[)\]]|(?<!\d)(?<!\d )%|_(pct|percent))$"
)
_REFLECTANCE = re.compile(r"(mean)?(refl[a-z]*|rfl|value|y)(pct|percent)?\d*")
# What instruments and averages put beside a reflectance.
_SPREAD = "sd|std|stdd?ev|stderr|standard (deviation|error)|uncertainty"
_BY_PRODUCT = re.compile(rf"(?i)^({_SPREAD})(_|$)|[\W_]({_SPREAD})\)?$")
_MEASUREMENT = re.compile(r"(?i)(?<![a-z])((ir)?rad(iance)?|dn|counts|reference|target)(?![a-z])")
_BAND_PROPERTY = re.compile(
    r"(fwhm|resolution|bandwidth).*|.*channelnumber|(band|channel)s?(number|no|index|id|name)?"
    r"|index|id|unnamed0"
)


def name_rank(heading: str) -> int:
    """Lower for a heading that is likelier to stand over the spectra's names."""
    return NAME_HEADINGS.index(plain(heading) if plain(heading) in NAME_HEADINGS else "")


def is_percent(unit: str) -> bool:
    return bool(_PERCENT.search(unit.strip()) or re.search(r"(?i)(?<!\d )\bpercent(age)?\b", unit))


def as_fractions(values: np.ndarray, heading: str) -> np.ndarray:
    """People also head fractions with a percent sign, so the values have to bear it out."""
    return values / 100 if is_percent(heading) and np.any(values > 1.5) else values


def is_reflectance_name(name: str) -> bool:
    """Whether a heading says what the values are, and not whose they are."""
    return bool(_REFLECTANCE.fullmatch(plain(re.sub(r"[(\[].*", "", name))))


def is_band_heading(name: str) -> bool:
    """Whether a column of this name holds the bands' names or numbers."""
    return bool(re.fullmatch("(band|channel)s?(name|number|no|id)?", plain(name)))


def is_band_property(name: str) -> bool:
    """Whether a series of this name describes the bands, and so is not a spectrum."""
    return is_wavelength_name(name) or bool(_BAND_PROPERTY.fullmatch(plain(name)))


def without_percent(name: str) -> str:
    return _PERCENT.sub("", name)


def are_by_products(names: list[str]) -> np.ndarray:
    """Which series are a spread, or the measurements that a reflectance beside them came from."""
    is_ratio = np.array(["refl" in name.casefold() for name in names], bool)
    is_spread = np.array([bool(_BY_PRODUCT.search(name)) for name in names], bool)
    is_raw = np.array([bool(_MEASUREMENT.search(name)) for name in names], bool)
    return is_spread | (is_raw & ~is_ratio & is_ratio.any())


_AXIS_WORD = re.compile(r"(?i)(?<![a-z])(wavelengths?|wl|wvl|nm|[uµμ]m|x)(?![a-z])")
_TOTALS = ("total", "totals", "grandtotal", "sum")


@dataclass(frozen=True)
class Library:
    """Spectra (endmember, band), with their names and wavelengths in nanometres if known."""

    spectra: np.ndarray
    names: list[str] | None = None
    wavelengths: np.ndarray | None = None
    band_names: list[str] | None = None


def joined(file_name: str, parts: list[Library]) -> Library:
    """All spectra on all the bands that any has. Each is NaN where it has no value."""
    names = [name for part in parts for name in part.names or [""] * len(part.spectra)]
    has_wavelengths = all(part.wavelengths is not None for part in parts)
    axes: list[Any] = [part.wavelengths if has_wavelengths else part.band_names for part in parts]
    kinds = {(part.spectra.shape[1], part.wavelengths is None) for part in parts}
    if len(kinds) == 1 and all(np.array_equal(axis, axes[0]) for axis in axes):
        return replace(parts[0], spectra=np.vstack([part.spectra for part in parts]), names=names)
    if any(axis is None for axis in axes):
        raise InputError(
            f"{file_name}: the spectra differ in their bands, and some have no wavelengths."
        )
    bands, rows = np.unique(np.concatenate(axes)), []
    for part, axis in zip(parts, axes, strict=True):
        places = bands.searchsorted(np.asarray(axis))
        for values in part.spectra:
            known = np.abs(values) <= LARGEST_VALUE
            # Overlapping detectors measure some wavelengths twice.
            counts = np.bincount(places[known], minlength=len(bands))
            sums = np.bincount(places[known], values[known], len(bands))
            rows.append(sums / np.where(counts, counts, np.nan))
    if has_wavelengths:
        return Library(np.array(rows), names, bands)
    return Library(np.array(rows), names, band_names=bands.tolist())


def is_wavelength_range(values: np.ndarray) -> bool:
    """Whether the values run one way, bar overlaps, through nanometres or micrometres."""
    if values.size < 2 or not np.isfinite(values).all() or is_counter(values):
        return False
    steps = np.diff(values)
    low, high = values.min(), values.max()
    in_range = (low >= 200 and high <= 25_000) or (low >= 0.2 and 0.6 < high <= 25)
    return bool(in_range and max(np.mean(steps > 0), np.mean(steps < 0)) >= 0.9)


def looks_like_wavelengths(values: np.ndarray, others: np.ndarray) -> bool:
    """Whether a series without a name is wavelengths, rather than one more rising spectrum."""
    if values.size < 3 or not is_wavelength_range(values):
        return False
    typical = np.abs(others[np.isfinite(others)])
    is_reflectance = typical.size and np.median(typical) < 1
    if is_reflectance and values.max() > max(2, 2 * np.quantile(typical, 0.99)):
        return True  # It dwarfs the reflectances beside it.
    steps = np.abs(np.diff(values))
    return bool(np.mean(np.abs(steps - np.median(steps)) <= 0.25 * np.median(steps)) >= 0.7)


def _axes(series: np.ndarray, labels: list[str]) -> list[int]:
    """The series that hold wavelengths for those after them. One beside another is its twin."""
    known = [values[np.isfinite(values)] for values in series]
    are_nm = [is_wavelength_range(values) and values.min() >= 200 for values in known]
    rest = [abs(x).max(initial=0) for x, is_nm in zip(known, are_nm, strict=True) if not is_nm]
    found = [
        index
        for index, (values, name) in enumerate(zip(known, labels, strict=True))
        if (is_wavelength_name(name) and not is_counter(values))
        or (is_wavelength_range(values) and _AXIS_WORD.search(name) and values.max() > 1.5)
        # Nanometres dwarf fractions and percentages.
        or (are_nm[index] and not name and 0 < max(rest, default=0) < 150)
    ]
    return [index for index in found if index - 1 not in found]


def _from_pairs(file_name: str, series: np.ndarray, labels: list[str], axes: list[int]) -> Library:
    """Each spectrum has wavelengths of its own, and may end before the others."""
    if stray := [name for name in labels[: axes[0]] if name and not is_band_property(name)]:
        raise InputError(
            f"{file_name} has several series of wavelengths. Each must come before its spectra,"
            f" and none comes before {listing(stray)}."
        )
    parts = []
    for start, stop in zip(axes, [*axes[1:], len(series)], strict=True):
        block = series[start:stop]
        block = block[:, np.isfinite(block).any(axis=0)]
        owner = _AXIS_WORD.sub("", labels[start]).strip(" _-.()[]")
        owner = "" if owner.isdigit() else owner
        names = labels[start + 1 : stop]
        for i in (i for i, name in enumerate(names) if owner and is_reflectance_name(name)):
            names[i] = f"{owner} (%)" if is_percent(names[i]) else owner
        unit = labels[start] if is_wavelength_name(labels[start]) else "wavelength"
        parts.append(from_series(file_name, block, [unit, *names]))
    return joined(file_name, [part for part in parts if part.spectra.size] or parts)


def from_series(file_name: str, series: np.ndarray, names: list[str] | None) -> Library:
    """A library from series (series, band), of which some may describe the bands."""
    labels = names or [""] * len(series)
    if len(axes := _axes(series, labels)) > 1:
        return _from_pairs(file_name, series, labels, axes)
    wavelengths = None
    kept: list[int] = []
    for index, (values, name) in enumerate(zip(series, labels, strict=True)):
        if is_wavelength_name(name) and wavelengths is None:
            wavelengths = to_nanometres(values, name)
            if wavelengths is None and not is_counter(values):
                raise InputError(f"{file_name}: {name!r} has missing or negative wavelengths.")
        elif is_band_property(name) or (not kept and values.size > 2 and is_counter(values)):
            continue
        elif (
            not kept
            and wavelengths is None
            and _may_be_wavelengths(name, values, series[index + 1 :])
            and not any(map(is_wavelength_name, labels))
        ):
            wavelengths = to_nanometres(values)
        elif name or np.isfinite(values).any():
            kept.append(index)
    first = series[0] if len(series) > 1 and kept[:1] == [0] else np.empty(0)
    if wavelengths is None and is_wavelength_range(first) and first.max() > 2:
        warn_input(
            f"{file_name}: the first series rises from {first.min():g} to {first.max():g} and is "
            "taken as a spectrum. If it holds the wavelengths, name it 'wavelength'."
        )
    if wavelengths is not None and len(np.unique(wavelengths)) <= 0.6 * len(wavelengths):
        raise InputError(
            f"{file_name} repeats its wavelengths, as if it held several spectra end to end. Give"
            " it the columns name, wavelength and reflectance, or a column for each spectrum."
        )
    library = Library(series[kept], names and [names[index] for index in kept], wavelengths)
    return without_other_rows(file_name, library)


def without_other_rows(file_name: str, library: Library) -> Library:
    """Drop what a table has beside its spectra, and turn percentages into fractions."""
    if library.names is None:
        return library
    names, keep = np.array(library.names), np.isfinite(library.spectra).any(axis=1)
    if dropped := [name for name in names[~keep].tolist() if name]:
        warn_input(f"{file_name}: left out, for lack of values: {listing(dropped)}.")
    is_total = np.array([plain(name) in _TOTALS for name in library.names], bool)
    for what, found in ("a total", is_total), ("no reflectance", are_by_products(library.names)):
        if (found & keep).any() and (keep & ~found).any():
            warn_input(
                f"{file_name}: left out, as {what}: {listing(names[found & keep].tolist())}."
            )
            keep &= ~found
    spectra, in_percent = library.spectra.copy(), list(map(is_percent, library.names))
    spectra[in_percent] = as_fractions(spectra[in_percent], "%")
    kept = list(map(without_percent, names[keep].tolist()))
    return replace(library, spectra=spectra[keep], names=kept)


def _may_be_wavelengths(name: str, values: np.ndarray, others: np.ndarray) -> bool:
    # A series that has a name and could be a reflectance is taken at its word.
    is_reflectance = bool(name) and not np.any(values > 1)
    return bool(len(others)) and not is_reflectance and looks_like_wavelengths(values, others)


def has_series_in_columns(matrix: np.ndarray, band_counts: set[int]) -> bool:
    """The orientation of a matrix without names: by its wavelengths, the image, or its shape."""
    rows, columns = matrix.shape
    down = columns > 1 and looks_like_wavelengths(matrix[:, 0], matrix[:, 1:])
    across = rows > 1 and looks_like_wavelengths(matrix[0], matrix[1:])
    if down != across:
        return down
    if (rows in band_counts) != (columns in band_counts):
        return rows in band_counts
    return rows > columns
