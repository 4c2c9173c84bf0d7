"""What tells bands apart: their wavelengths, in any unit, and their names and dates."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, timedelta
from itertools import takewhile

import numpy as np
from numpy.typing import ArrayLike

from pymc_hb.errors import InputError, warn_input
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


_DATE = re.compile(r"(?<!\d)((?:19|20)\d\d)([-_./]?)(\d\d)\2(\d\d)(?:T[\d:]+)?(?!\d)")
_MONTH = re.compile(r"(?<!\d)((?:19|20)\d\d)([-_])(\d\d)()(?!\d)")
_DAY_OF_YEAR = re.compile(r"(?i)(?:doy_?|(?<![a-z\d])a?)((?:19|20)\d\d)[-_]?([0-3]\d\d)(?!\d)")
_SYNONYMS = {"swir1": "swir16", "swir2": "swir22", "nir8": "nir", "nearinfrared": "nir"}
# Dates are the same time of year within half their usual spacing, and within these many days.
_TOLERANCE_DAYS = (10, 31)


def _shared(lists: list[list[str]]) -> int:
    """How many words all the `lists` start with."""
    return len(list(takewhile(lambda words: len(set(words)) == 1, zip(*lists, strict=False))))


def comparable(names: Iterable[object]) -> list[str] | None:
    """Names in one spelling, if each band has its own. B2, b02, SR_B2 and Band 2 are the same."""
    found = [re.sub(r"(?<!\d)0+(?=\d)", "", str(name).casefold().strip()) for name in names]
    # What all of them share, such as the site or the scene, tells no band from another.
    words = [re.split(r"[\s_.-]+", name) for name in found]
    start, end = map(_shared, (words, [own[::-1] for own in words]))
    if len(words) > 1 and all(len(own) > start + end for own in words):
        found = ["_".join(own[start : len(own) - end]) for own in words]
    found = [_SYNONYMS.get(name.replace("_", ""), name) for name in found]
    found = [re.sub(r"^(?:sr_)?(?:band|b)?[ _]?(\d+a?)$", r"b\1", name) for name in found]
    return found if all(found) and len(set(found)) == len(found) else None


def _dated(name: str) -> tuple[date | None, str]:
    """The date in a name, and the rest of it."""
    if match := _DATE.search(name) or _MONTH.search(name):
        with suppress(ValueError):
            day = date(int(match[1]), int(match[3]), int(match[4] or 15))
            return day, (name[: match.start()] + name[match.end() :]).strip("_-. ")
    if match := _DAY_OF_YEAR.search(name):
        day = date(int(match[1]), 1, 1) + timedelta(int(match[2]) - 1)
        return day, (name[: match.start()] + name[match.end() :]).strip("_-. ")
    return None, name


def by_date(names: Iterable[object]) -> dict[date | None, dict[int, str]]:
    found: dict[date | None, dict[int, str]] = {}
    for index, name in enumerate(names):
        day, rest = _dated(str(name))
        found.setdefault(day, {})[index] = (comparable([rest]) or [""])[0]
    return found


def _paired(wanted: list[date], given: list[date]) -> dict[date, date]:
    """Each wanted date's counterpart, after the shift by whole years that pairs the most."""
    ours, theirs = (np.array([day.toordinal() for day in days]) for days in (wanted, given))
    tolerance = np.clip(np.median(np.diff(ours)) / 2, *_TOLERANCE_DAYS)
    best: dict[date, date] = {}
    shifts = range(given[0].year - wanted[-1].year - 1, given[-1].year - wanted[0].year + 2)
    for years in sorted(shifts, key=abs):
        gaps, pairs = abs(theirs - ours[:, None] - 365.25 * years), {}
        while gaps.min() <= tolerance:
            row, column = np.unravel_index(gaps.argmin(), gaps.shape)
            pairs[wanted[row]] = given[column]
            gaps[row], gaps[:, column] = np.inf, np.inf
        best = max(best, pairs, key=len)
    return best


def _same_bands(want: dict[int, str], have: dict[int, str]) -> dict[int, int]:
    """The positions of one date's bands: by name, or in order if their names all differ."""
    places = {name: index for index, name in have.items()}
    if len(places) == len(have) and set(want.values()) & set(places):
        return {index: places[name] for index, name in want.items() if name in places}
    return dict(zip(want, have, strict=True)) if len(want) == len(have) else {}


def positions_by_date(have: np.ndarray, want: np.ndarray, may_lack: bool) -> np.ndarray | None:
    """Where each band of a time series is among the names `have`, or -1. None without dates."""
    ours, theirs = by_date(want), by_date(have)
    wanted, given = (sorted(filter(None, groups)) for groups in (ours, theirs))
    if len(wanted) < 2 or not given:
        return None
    pairs = _paired(wanted, given)
    lacking = ", ".join(str(day) for day in wanted if day not in pairs)
    problem = f"The image has no date near the time of year of these of the run: {lacking}."
    if lacking and not (may_lack and len(pairs) >= len(wanted) / 2):
        raise InputError(
            f"{problem} Its dates are {', '.join(map(str, given))}. Fit again on the dates that"
            ' both have. If it has at least half, missing_bands="use" (--missing-bands use) fills'
            " in the others."
        )
    if moved := ", ".join(f"{new} for {old}" for old, new in sorted(pairs.items()) if new != old):
        warn_input(f"The image's dates stand for the run's by their time of year: {moved}.")
    if lacking:
        warn_input(f"{problem} Their values are filled in from the other dates.")
    found = _same_bands(ours.get(None, {}), theirs.get(None, {}))
    for old, new in pairs.items():
        found |= _same_bands(ours[old], theirs[new])
    return np.array([found.get(index, -1) for index in range(len(want))])
