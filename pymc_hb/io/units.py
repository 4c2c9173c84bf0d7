"""A declared scale and offset, checked against the values. Every reader of images ends here."""

from typing import Any

import numpy as np

from pymc_hb.errors import warn_input


def is_scaled_already(name: str, stored: np.ndarray, gain: Any, offset: Any) -> bool:
    """Whether some `stored` floats are values that kept the scale of the numbers they came from.

    Packed numbers are whole, unless they were resampled, and the gain spreads them out.
    """
    stored = stored[np.isfinite(stored)]
    if np.all(np.equal(gain, 1)) or not (fractions := stored[stored % 1 != 0]).size:
        return False
    if abs(fractions).max() * np.max(np.abs(gain)) > 0.02 * max(np.max(np.abs(offset)), 1):
        return False
    warn_input(
        f"{name} declares the scale {np.ravel(gain)[0]:g}, but its values have been scaled already,"
        " so they are taken as they are."
    )
    return True


def check_reflectance(name: str, spectra: np.ndarray, wavelengths: np.ndarray | None) -> None:
    """Warn if some `spectra` (n, d) look like reflectance, but a band is mostly below zero."""
    if wavelengths is None:
        return
    spectra = spectra[:, wavelengths < 2500]
    if not (spectra := spectra[np.isfinite(spectra).all(1)]).size or abs(spectra).max() > 2:
        return
    if (lowest := np.median(spectra, 0).min()) < -0.01:
        warn_input(
            f"{name}: a band's reflectance is mostly negative, about {lowest:.2f}. An offset may"
            " have been taken off twice, as happens where a catalogue misstates it."
        )
