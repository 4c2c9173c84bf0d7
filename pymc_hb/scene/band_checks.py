"""Whether endmembers fit an image, and which bands would spoil the unmixing."""

import numpy as np
from scipy import ndimage
from scipy.optimize import nnls

from pymc_hb.errors import warn_input

PIXELS, ROUNDS, FEWEST_BANDS = 150, 5, 20
OUTLYING, OF_SIGNAL = 5, 0.25
"""A band is suspect if its misfit is so many times the usual one, and that share of the signal."""
MOVED = 0.05
"""Suspect bands spoil the unmixing if they move this share of a pixel's abundances."""
UNFIT = 0.2
"""Endmembers do not fit an image if they leave this share of a usual pixel's signal."""


def _amounts(spectra: np.ndarray, pixels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    design = (spectra * weights).T
    return np.array([nnls(design, pixel * weights, maxiter=999)[0] for pixel in pixels])


def _shares(amounts: np.ndarray) -> np.ndarray:
    return amounts / (amounts.sum(1, keepdims=True) + 1e-300)


def suspect_bands(spectra: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """(d,): where no mixture of `spectra` (R, d) comes near the `pixels` (n, d).

    Each band's noise is learnt in turn with the amounts, so that bad bands cannot hide in the fit.
    """
    signal, is_bad = np.sqrt(np.median(np.square(pixels).mean(1))), np.zeros(len(pixels.T), bool)
    weights = np.ones(len(is_bad))
    for _ in range(ROUNDS if len(is_bad) >= FEWEST_BANDS and signal > 0 else 0):
        errors = pixels - _amounts(spectra, pixels, weights) @ spectra
        misfit = np.sqrt(np.median(np.square(errors), 0)) / signal
        if misfit.max() < OF_SIGNAL:
            return np.zeros_like(is_bad)
        limit = max(OUTLYING * np.median(misfit), OF_SIGNAL)
        # The flanks of an absorption band are less wrong than its middle, but still wrong.
        is_flank = misfit > max(OUTLYING / 2 * np.median(misfit), limit / 5)
        is_bad = ndimage.binary_propagation(misfit > limit, mask=is_flank)
        weights = 1 / np.hypot(misfit, np.median(misfit) + 1e-6)
    return is_bad


def spoiling_bands(spectra: np.ndarray, sample: np.ndarray, is_given: bool) -> np.ndarray:
    """(d,), for `spectra` (R, d) that are NaN in other bands, and a `sample` (n, d) of pixels."""
    used, found = np.isfinite(spectra[0]), np.zeros(spectra.shape[1], bool)
    pixels = sample[np.linspace(0, len(sample) - 1, min(PIXELS, len(sample))).astype(int)][:, used]
    unit = abs(pixels).max() or 1
    spectra, pixels = spectra[:, used] / abs(spectra[:, used]).max(), pixels / unit
    is_bad, plain = suspect_bands(spectra, pixels), _amounts(spectra, pixels, np.ones(used.sum()))
    amounts = _amounts(spectra, pixels, ~is_bad) if is_bad.any() else plain
    moved = abs(_shares(amounts) - _shares(plain)).sum(1).mean() / 2
    if moved > MOVED and (~is_bad).sum() > len(spectra):
        found[used] = is_bad
    left = np.linalg.norm((pixels - amounts @ spectra)[:, ~is_bad], axis=1)
    share = np.median(left / (np.linalg.norm(pixels[:, ~is_bad], axis=1) + 1e-300))
    if is_given:
        _warn_of_offset(spectra[:, ~is_bad], pixels[:, ~is_bad], unit)
    if is_given and share > UNFIT:
        warn_input(
            f"The library does not fit the image: its best mixtures leave {share:.0%} of a usual"
            " pixel's signal unexplained, so the abundances mean little. Check that both have the"
            " same bands and unit, and that it holds the scene's materials."
        )
    return found


def _warn_of_offset(spectra: np.ndarray, pixels: np.ndarray, unit: float) -> None:
    """A constant in every band would pass for more of the flattest endmember."""
    if len(spectra) + 1 >= len(flat := np.ones(len(spectra.T))):
        return
    misfits = []
    for each in (spectra, np.r_[spectra, [flat, -flat]]):
        amounts = _amounts(each, pixels, flat)
        misfits.append(np.median(np.linalg.norm(pixels - amounts @ each, axis=1)))
    low, offset, high = np.quantile(amounts[:, -2] - amounts[:, -1], [0.1, 0.5, 0.9])
    if misfits[1] < misfits[0] / 2 and abs(offset) > max(high - low, 0.1 * np.median(abs(pixels))):
        warn_input(
            f"The image seems to have an offset of about {offset * unit:.3g} in every band, which"
            " the library lacks, and which distorts the abundances. Sentinel-2's stored numbers"
            " have one of 1000 since 2022. Take it off the image."
        )
