"""Bands that are not spectra, such as heat, radar or an index. They stay out of the mixing."""

import re
from itertools import combinations
from typing import Any

import numpy as np

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.cube import Cube, names_of_bands
from pymc_hb.io.resampling import parse_band_numbers

_INDICES = r"nd[a-z]{2}|evi2?|savi|nbr"
_OTHER_SENSORS = (
    r"dem|dsm|dtm|ndsm|chm|srtm|elev\w*|altitude|height|slope|aspect|hillshade|tpi|twi"
    r"|therm[a-z]*|\w*temperat\w*|tirs?\d*|lwir\d*|lst|bt\d*|st_?b\d+|vcid"
    r"|[vh]{2}(db)?|(sigma|gamma|beta)0\w*|backscatter|coherence|radar"
)
THERMAL_NM = 3000
FAR = 50
"""Spectra's bands do not differ by this factor from their nearest in size."""


def _named(cube: Cube, words: str) -> np.ndarray:
    """(d,): the bands that have one of the words in their name."""
    pattern = re.compile(rf"(.*[\W_])?({words})([\W_].*)?")
    names = names_of_bands(cube.band_axis)
    return np.array([bool(pattern.fullmatch(str(name).casefold())) for name in names])


def _of_other_sensors(cube: Cube, sample: np.ndarray) -> np.ndarray:
    """(d,): thermal, radar and terrain bands, if they leave a spectrum of three bands or more."""
    found, axis = _named(cube, _OTHER_SENSORS), cube.band_axis
    if "wavelength" in axis.coords:
        is_thermal = axis["wavelength"].values > THERMAL_NM
        found |= is_thermal & (is_thermal.mean() < 0.5)
    else:
        # Backscatter in decibels is negative nearly everywhere, which light is not.
        low, middle, high = np.quantile(sample, [0.1, 0.5, 0.9], 0)
        is_decibel = (high < 0) & (middle > -40) & (middle < -3)
        if not is_decibel.all() and np.mean(low[~is_decibel] >= 0) > 0.5:
            found |= is_decibel
    return found & ((~found).sum() >= 3)


def _obvious(cube: Cube, sample: np.ndarray) -> np.ndarray:
    axis, sample = cube.band_axis, sample[:: len(sample) // 2000 + 1]
    found = _named(cube, f"{_INDICES}|{_OTHER_SENSORS}")
    if "wavelength" in axis.coords:
        return found | np.isnan(axis["wavelength"].values)
    sizes = np.quantile(abs(sample), 0.9, 0)
    found |= sizes > FAR * np.median(sizes)
    # Absorption bands are small too, but lie among others of all sizes.
    ordered = np.sort(sizes)
    below = ordered[:-1][(ordered[1:] > FAR * ordered[:-1]) & (ordered[:-1] < np.median(sizes))]
    found |= (sizes <= below.max(initial=-1)) & (sizes > 0) & (sizes <= 1)
    if sample.shape[1] <= 20:
        with np.errstate(all="ignore"):
            for first, second in combinations(sample.T, 2):
                index = ((first - second) / (first + second))[:, None]
                gaps = np.nanmedian(np.minimum(abs(sample - index), abs(sample + index)), 0)
                found |= gaps < 1e-3 * sample.std(0)
    return found


def other_bands(given: Any, cube: Cube, sample: np.ndarray) -> np.ndarray:
    """(d,): the bands that the user named, by number or name, or else those that are obvious."""
    axis, option = cube.band_axis, "other_bands (--other-bands)"
    if given is None:
        found = _obvious(cube, sample)
        found &= found.sum() < len(found) / 2
        found |= _of_other_sensors(cube, sample[:: len(sample) // 2000 + 1])
        if found.any():
            warn_input(
                f"These bands do not look like part of a spectrum: {cube.band_names(found)}. They"
                " inform the classes, and stay out of the mixing. To choose them yourself, give"
                f" {option}."
            )
        return found
    names = [str(n) for n in axis["band_name"].values] if "band_name" in axis.coords else []
    own = axis["band"].values
    items = (
        str(x).strip() for x in (given.split(",") if isinstance(given, str) else np.ravel(given))
    )
    numbers = ",".join(str(own[names.index(x)]) if x in names else x for x in items if x != "none")
    count = max(axis.attrs["source_bands"], own.max())
    found = parse_band_numbers(numbers or None, count, option)[own - 1]
    if found.all():
        raise InputError(f"{option} names every band, which leaves no spectrum to unmix.")
    return found
