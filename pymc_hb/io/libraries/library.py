"""A spectral library, and telling its spectra from the wavelengths stored among them."""

import re
from dataclasses import dataclass

import numpy as np

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.files import listing, plain
from pymc_hb.io.wavelengths import is_counter, is_wavelength_name, to_nanometres

_TOTALS = ("total", "totals", "grandtotal", "sum")
_BAND_PROPERTY = re.compile(
    r"(fwhm|resolution|bandwidth).*|.*channelnumber|(band|channel)s?(number|no|index|id|name)?"
    r"|index|id|unnamed0"
)


@dataclass(frozen=True)
class Library:
    """Spectra (endmember, band), with their names and wavelengths in nanometres if known."""

    spectra: np.ndarray
    names: list[str] | None = None
    wavelengths: np.ndarray | None = None


def is_band_property(name: str) -> bool:
    """Whether a series of this name describes the bands, and so is not a spectrum."""
    return is_wavelength_name(name) or bool(_BAND_PROPERTY.fullmatch(plain(name)))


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
    if (
        typical.size
        and np.median(typical) < 1
        and values.max() > max(2, 2 * np.quantile(typical, 0.99))
    ):
        return True  # It dwarfs the reflectances beside it.
    steps = np.abs(np.diff(values))
    return bool(np.mean(np.abs(steps - np.median(steps)) <= 0.25 * np.median(steps)) >= 0.7)


def from_series(file_name: str, series: np.ndarray, names: list[str] | None) -> Library:
    """A library from series (series, band), of which some may describe the bands."""
    labels = names or [""] * len(series)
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
    library = Library(series[kept], names and [names[index] for index in kept], wavelengths)
    return without_other_rows(file_name, library)


def without_other_rows(file_name: str, library: Library) -> Library:
    """Drop what a spreadsheet has beside its spectra: notes without values, and their total."""
    if library.names is None:
        return library
    names, keep = np.array(library.names), np.isfinite(library.spectra).any(axis=1)
    if dropped := [name for name in names[~keep].tolist() if name]:
        warn_input(f"{file_name}: left out, for lack of values: {listing(dropped)}.")
    is_total = np.array([plain(name) in _TOTALS for name in library.names], bool) & keep
    if is_total.any() and (keep & ~is_total).any():
        warn_input(f"{file_name}: left out, as a total: {listing(names[is_total].tolist())}.")
        keep &= ~is_total
    return Library(library.spectra[keep], names[keep].tolist(), library.wavelengths)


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
