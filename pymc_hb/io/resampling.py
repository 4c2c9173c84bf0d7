"""Putting spectra on the bands of an image."""

import re
from collections.abc import Iterable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.bands import comparable

# A step this many times the usual one, and this wide, is a hole (a water absorption band, say).
_GAP_STEPS, _GAP_NM = 5, 60.0
# A band may lie one usual step past the last sample, within these bounds.
_REACH_NM = (2.0, 20.0)


def resampling_matrix(
    source_nm: ArrayLike, target_nm: ArrayLike, widths: np.ndarray | None = None
) -> np.ndarray:
    """The matrix that interpolates spectra linearly from some wavelengths to others.

    Parameters
    ----------
    source_nm : array (n_source,)
        In any order, as where two spectrometers overlap. Repeated wavelengths are averaged.
    target_nm : array (n_target,)
    widths : array (n_target,), optional
        Full widths at half maximum. A band wider than the source's steps is a Gaussian average.

    Returns
    -------
    array (n_target, n_source)
        Each row sums to one. Equal wavelengths give the identity.

    Raises
    ------
    InputError
        If a target lies beyond the source's range, or in a hole in it.
    """
    source, target = _as_wavelengths(source_nm), _as_wavelengths(target_nm)
    if _are_equal(source, target):
        return np.eye(source.size)
    if (uncovered := _uncovered(source, target)).any():
        raise InputError(_lack_of_coverage("The source bands cover", source, target, uncovered))
    knots, knot_of_band, repeats = np.unique(source, return_inverse=True, return_counts=True)
    position = np.interp(target, knots, np.arange(knots.size))
    matrix = np.maximum(0, 1 - np.abs(position[:, None] - np.arange(knots.size)))
    if widths is not None and knots.size > 2:
        steps = np.diff(knots)
        # Beside a hole, a sample stands for no more than its usual step.
        nearest = np.minimum(np.r_[steps, np.inf], np.r_[np.inf, steps])
        spans = np.minimum(np.gradient(knots), 2 * nearest)
        for band in np.flatnonzero(widths > 1.5 * np.interp(target, knots, spans)):
            offsets = (knots - target[band]) / widths[band]
            response = 16.0 ** -(offsets**2) * (abs(offsets) < 1.5) * spans
            matrix[band] = response / response.sum() if response.any() else matrix[band]
    return matrix[:, knot_of_band] / repeats[knot_of_band]


def match_bands(spectra: xr.DataArray | ArrayLike, like: xr.DataArray) -> xr.DataArray:
    """Put spectra on the bands of an image.

    They are resampled if both have a ``wavelength`` coordinate, across any missing values.
    Otherwise bands are paired by name. Without names, the spectra need as many bands as the image
    has, or as its file had before any were dropped.

    Parameters
    ----------
    spectra : DataArray (..., band) or array (endmember, band)
    like : DataArray with a ``band`` dimension

    Returns
    -------
    DataArray (..., band)
        float64, with the ``band`` and ``wavelength`` coordinates of `like`.
    """
    spectra = _as_spectra(spectra)
    if "band" not in getattr(like, "dims", ()):
        raise InputError("like must be a DataArray with a band dimension, as open_image gives.")
    rows = spectra.values.astype(float).reshape(-1, spectra.sizes["band"])
    is_listed = spectra.dims == ("endmember", "band")
    names = spectra["endmember"].values if is_listed else range(len(rows))
    numbers = band_numbers(like)
    if "wavelength" in spectra.coords and "wavelength" in like.coords:
        known = np.isfinite(like["wavelength"].values)
        found = _resample(rows, spectra["wavelength"].values, like, known, list(map(str, names)))
        rows = np.full((len(rows), len(known)), np.nan)
        rows[:, known] = found
    else:
        by_name = _bands_by_name(spectra, like, numbers)
        rows = rows[:, _bands_by_count(spectra, like, numbers) if by_name is None else by_name]
        if (missing := ~np.isfinite(rows)).any():
            raise InputError(
                f"Spectrum {names[missing.any(axis=1).argmax()]} has missing values. "
                + _advice(numbers[missing.any(axis=0)])
            )
    coords = {key: item.variable for key, item in spectra.coords.items() if "band" not in item.dims}
    coords |= {key: item.variable for key, item in like.coords.items() if item.dims == ("band",)}
    values = rows.reshape(*spectra.shape[:-1], like.sizes["band"])
    return xr.DataArray(values, coords, spectra.dims, spectra.name, spectra.attrs)


def format_band_numbers(numbers: ArrayLike) -> str:
    """Band numbers in the form that ``--exclude-bands`` takes, such as ``1-5,108``."""
    ordered = np.unique(numbers)
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    return ",".join(f"{run[0]}-{run[-1]}" if run.size > 1 else f"{run[0]}" for run in runs)


def _as_spectra(spectra: xr.DataArray | ArrayLike) -> xr.DataArray:
    if not (isinstance(spectra, xr.DataArray) and "band" in spectra.dims):
        try:
            values = np.asarray(spectra, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"Spectra must be an array of numbers: {error}") from error
        if values.ndim != 2:
            raise InputError(f"Spectra must have shape (endmember, band), got {values.shape}.")
        coords = {"band": list(spectra.columns)} if hasattr(spectra, "columns") else {}
        spectra = xr.DataArray(values, coords, ("endmember", "band"))
    if spectra.size == 0:
        raise InputError(f"There are no spectra: their shape is {spectra.shape}.")
    return spectra.transpose(..., "band")


def _as_wavelengths(values: ArrayLike) -> np.ndarray:
    wavelengths = np.asarray(values, dtype=float)
    if wavelengths.ndim != 1 or not wavelengths.size or not np.isfinite(wavelengths).all():
        raise InputError("Wavelengths must be a list of finite numbers, one for each band.")
    return wavelengths


def _are_equal(source: np.ndarray, target: np.ndarray) -> bool:
    """Equal but for rounding, as between a header's digits and single precision."""
    return source.shape == target.shape and np.allclose(source, target, rtol=0, atol=0.01)


def band_numbers(like: xr.DataArray) -> np.ndarray:
    if "band" in like.coords and like["band"].dtype.kind in "iu":
        return like["band"].values
    return np.arange(1, like.sizes["band"] + 1)


def _uncovered(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Which targets could only be invented: those far from any sample, outside or in a hole."""
    knots = np.unique(source)
    step = float(np.median(np.diff(knots))) if knots.size > 1 else 0.0
    padded = np.concatenate([[-np.inf], knots, [np.inf]])
    index = np.searchsorted(padded, target)
    below, above = target - padded[index - 1], padded[index] - target
    in_hole = below + above > max(_GAP_STEPS * step, _GAP_NM)
    return in_hole & (np.minimum(below, above) > np.clip(step, *_REACH_NM))


def _lack_of_coverage(
    subject: str, source: np.ndarray, target: np.ndarray, uncovered: np.ndarray
) -> str:
    indices = np.flatnonzero(uncovered)
    runs = [target[run] for run in np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)]
    spans = [f"{run.min():.0f}" + (f" to {run.max():.0f}" if run.size > 1 else "") for run in runs]
    return (
        f"{subject} {source.min():.0f} to {source.max():.0f} nm, with nothing near {indices.size} "
        f"of the {target.size} wavelengths needed: {', '.join(spans[:8])} nm."
    )


def _advice(numbers: np.ndarray) -> str:
    return (
        "Leave those bands of the image out, by adding "
        f"{format_band_numbers(numbers)} to exclude_bands (--exclude-bands)."
    )


def _resample(
    rows: np.ndarray, source: np.ndarray, like: xr.DataArray, bands: np.ndarray, names: list[str]
) -> np.ndarray:
    """Spectra `rows` at the wavelengths `source`, on those `bands` of `like`."""
    source, target = map(_as_wavelengths, (source, like["wavelength"].values[bands]))
    widths = like["fwhm"].values[bands] if "fwhm" in like.coords else None
    numbers = band_numbers(like)[bands]
    result = np.empty((len(rows), target.size))
    # Spectra that lack the same samples share a matrix.
    patterns, pattern_of_row = np.unique(np.isfinite(rows), axis=0, return_inverse=True)
    for index, known in enumerate(patterns):
        members = np.flatnonzero(pattern_of_row == index)
        name = names[members[0]]
        if not known.any():
            raise InputError(f"Spectrum {name} has no values.")
        if (uncovered := _uncovered(source[known], target)).any():
            subject = "The spectra cover" if len(patterns) == 1 else f"Spectrum {name} covers"
            cause = _lack_of_coverage(subject, source[known], target, uncovered)
            raise InputError(cause if uncovered.all() else f"{cause} {_advice(numbers[uncovered])}")
        matrix = resampling_matrix(source[known], target, widths)
        result[members] = rows[members][:, known] @ matrix.T
    return result


def _names(axis: xr.DataArray) -> np.ndarray | None:
    found = (axis[key].values for key in ("band_name", "band") if key in axis.coords)
    return next((names for names in found if names.dtype.kind in "OUT"), None)


def names_its_bands(spectra: object, like: xr.DataArray) -> bool:
    """Whether wavelengths or names, and not positions, pair the spectra's bands with `like`'s."""
    if not isinstance(spectra, xr.DataArray):
        return False
    if "wavelength" in spectra.coords and "wavelength" in like.coords:
        return bool(spectra["wavelength"].notnull().all())
    have, want = (None if x is None else comparable(x) for x in map(_names, (spectra, like)))
    return bool(have and want and set(want) <= set(have))


def _bands_by_name(
    spectra: xr.DataArray, like: xr.DataArray, numbers: np.ndarray
) -> np.ndarray | None:
    """The position in the spectra of each band of the image. None if names do not settle it."""
    given, wanted = _names(spectra), _names(like)
    if given is None or (have := comparable(given)) is None:
        return None
    want = [] if wanted is None else comparable(wanted) or []
    if want and set(want) <= set(have):
        return np.array([have.index(name) for name in want])
    counted = [f"b{number + ('b0' not in have)}" for number in range(len(have))]
    shown = ", ".join(map(str, given[:20]))
    if set(have) == set(counted):  # These only number the bands, perhaps sorted as text.
        order = np.array([have.index(name) for name in counted])
        return order[_bands_by_count(spectra, like, numbers)]
    if wanted is not None and set(want) & set(have):
        lacks = ~np.isin(want, have)
        raise InputError(
            f"The spectra lack the image's bands {', '.join(map(str, wanted[lacks][:20]))}. They"
            f" have {shown}. {_advice(numbers[lacks])}"
        )
    positions = _bands_by_count(spectra, like, numbers)
    warn_input(
        f"The image has no bands with the names in the library, so they are taken in this order:"
        f" {shown}."
    )
    return positions


def _bands_by_count(spectra: xr.DataArray, like: xr.DataArray, numbers: np.ndarray) -> np.ndarray:
    count, in_source = spectra.sizes["band"], like.attrs.get("source_bands", numbers.size)
    # When all of the file's bands are there, the numbers also follow any reordering of them.
    is_whole = count == in_source and "source_bands" in like.attrs
    if is_whole and 1 <= numbers.min() <= numbers.max() <= count:
        return numbers - 1
    if count == numbers.size:
        return np.arange(count)
    lacking = "the image has" if "wavelength" in spectra.coords else "the spectra have"
    before = f" ({in_source} in its file)" if in_source != numbers.size else ""
    transposed = spectra.ndim == 2 and spectra.shape[0] in (numbers.size, in_source)
    raise InputError(
        f"The spectra have {count} bands and the image has {numbers.size}{before}. They cannot be "
        f"resampled, because {lacking} no wavelengths."
        + (" The array looks transposed: expected one spectrum a row." if transposed else "")
    )


def parse_band_numbers(bands: str | Iterable[int] | None, n_bands: int, option: str) -> np.ndarray:
    """Which bands the user named, as booleans (band,)."""
    named = np.zeros(n_bands, bool)
    if bands is None:
        return named
    items = [bands] if isinstance(bands, str) or not isinstance(bands, Iterable) else bands
    text = re.sub(r"\s*[-–]\s*", "-", ",".join(map(str, items)))
    for item in re.findall(r"[^,;\s]+", text):
        match = re.fullmatch(r"(\d+)(?:\.0)?(?:-(\d+))?", item)
        first, last = (int(match[1]), int(match[2] or match[1])) if match else (0, 0)
        if not 1 <= first <= last <= n_bands:
            raise InputError(
                f"{option} takes band numbers from 1 to {n_bands}, or ranges such as "
                f"1-5; got {item!r}."
            )
        named[first - 1 : last] = True
    return named
