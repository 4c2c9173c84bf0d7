"""Wavelengths: their names in files, and their units."""

import re

import numpy as np
from numpy.typing import ArrayLike

from pymc_hb.io.files import plain

_NAME = re.compile(
    r"(band|central|cent(er|re)|radiation)?"
    r"(wave(length|len|number)s?.*|(wl|wvl|wv|wav|wave|lambda|λ)s?(nm|um|μm)?)"
    r"|bandcent(er|re)s?|nm|um|μm|nanomet(er|re)s?|micromet(er|re)s?|microns?"
    r"|wellenlänge.*|longueurdonde.*|longituddeonda.*"
)
_IN_TEXT = re.compile(r"(\d+(?:\.\d+)?)\s*(nm|nanomet|[uµμ]m|micromet|micron)", re.IGNORECASE)


def is_wavelength_name(name: str) -> bool:
    """Whether a variable or column of this name holds wavelengths."""
    return bool(_NAME.fullmatch(plain(name))) and "unit" not in name.casefold()


def wavelength_in_text(text: str) -> float:
    """The number in a band name such as ``band 8 (0.460 Micrometers)``, or NaN."""
    match = _IN_TEXT.search(text)
    return float(match[1]) if match else np.nan


def to_nanometres(values: ArrayLike, unit: str = "") -> np.ndarray | None:
    """Wavelengths in nanometres, or None if the values are not wavelengths.

    Metres, micrometres and nanometres are told apart by size. Files often omit or misstate the
    unit, and the ranges of optical sensors in these units do not overlap.
    """
    values = np.asarray(values, dtype=float).ravel()
    unit = re.sub(r"[\s^]", "", unit.casefold())
    if not values.size or not np.all(np.isfinite(values) & (values >= 0)) or not values.any():
        return None
    if "wavenumber" in unit or "cm-1" in unit or "1/cm" in unit:
        return 1e7 / values if values.all() else None
    if unit in ("index", "ghz", "mhz") or (not _is_length(unit) and is_counter(values)):
        return None
    if unit.startswith("angstrom"):
        return values / 10
    if unit == "mm" or unit.startswith("millimet"):
        return values * 1e6
    if unit == "cm" or unit.startswith("centimet"):
        return np.round(values * 1e7, 6)
    factor = 1e9 if values.max() < 1e-4 else 1e3 if values.max() < 100 else 1
    return values if factor == 1 else np.round(values * factor, 6)


def widths_in_nanometres(widths: ArrayLike | None, centres: np.ndarray | None) -> np.ndarray | None:
    """Band widths, which files give in nanometres or micrometres, whatever their centres are in."""
    if widths is None or centres is None or np.shape(widths) != centres.shape:
        return None
    values = np.asarray(widths, float)
    # A quality band has neither a centre nor a width.
    known = ~np.isnan(values) & ~np.isnan(centres)
    if not known.any():
        return None
    values = values * 1e3 if np.median(values[known]) < 0.5 else values
    return values if np.all(((values > 0.01) & (values < centres))[known]) else None


def is_counter(values: np.ndarray) -> bool:
    """Whether the values just number things: 0, 1, 2, ... or 1, 2, 3, ..."""
    return values.size > 1 and values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))


def _is_length(unit: str) -> bool:
    return unit.startswith(("nm", "nano", "um", "μm", "micro"))
