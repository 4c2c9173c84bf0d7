"""Quality bands: they are no part of a spectrum, and as masks they need decoding."""

import re
from dataclasses import dataclass

import numpy as np

from pymc_hb.errors import InputError, warn_input


def _words(names: str) -> re.Pattern[str]:
    return re.compile(rf"(?i)(?<![a-z])({names})(?![a-z])")


@dataclass(frozen=True)
class Coding:
    """How a quality band marks the pixels to leave out."""

    title: str
    codes: tuple[int, ...] = ()
    bits: tuple[int, ...] = ()
    """Groups of bits. A pixel is left out if all of one group are set."""

    def left_out(self, values: np.ndarray) -> np.ndarray:
        numbers = np.nan_to_num(values).astype(np.int32)
        found = np.isin(numbers, self.codes) | np.isnan(values)
        for group in self.bits:
            found |= numbers & group == group
        return found

    def announce(self, name: str) -> None:
        warn_input(f"{name} is read as {self.title}: fill, cloud and cloud shadow are left out.")


_SCL = Coding("Sentinel-2's scene classes", codes=(0, 1, 3, 8, 9, 10))
_QA_PIXEL = Coding("Landsat's QA_PIXEL bits", bits=(1, 2, 4, 8, 16))
_PIXEL_QA = Coding("the pixel_qa bits of Landsat's Collection 1", bits=(1, 8, 32, 3 << 8))
_BQA = Coding("the BQA bits of Landsat's Collection 1", bits=(1, 16, 3 << 7, 3 << 11))
_FIRST_BQA = Coding("the BQA bits of Landsat 8 before Collection 1", bits=(1, 3 << 12, 3 << 14))
_HLS = Coding("the Fmask bits of HLS", bits=(1, 2, 4, 8))
_FMASK = Coding("the Fmask program's codes (0 land, 1 water, 3 snow)", codes=(2, 4, 255))
_PYTHON_FMASK = Coding("python-fmask's codes (1 land, 4 snow, 5 water)", codes=(0, 2, 3))
_CLEAR = Coding("a mask that is 0 where pixels are unusable", codes=(0,))

_ANY_FMASK = _words("(c|mtl)?fmask")
_KEEPS, _PLANET = _words(r"^clear$|gm_b\d"), _words("udm2")
_NAMED = {
    _words("scl"): _SCL,
    _words("qa_?pixel"): _QA_PIXEL,
    _words("pixel_?qa"): _PIXEL_QA,
    _words("bqa"): _BQA,
}
_OTHER = _words("qa|qa60|qa_?radsat|quality|udm|cloud_?mask|msk")


def is_coded(name: str) -> bool:
    """Whether a band of this name marks clouds in a way that is known."""
    return any(pattern.search(name) for pattern in (*_NAMED, _ANY_FMASK, _KEEPS, _PLANET))


def is_quality_band(name: str) -> bool:
    return is_coded(name) or bool(_OTHER.search(name))


def _fmask(name: str, values: np.ndarray, nodata: float) -> Coding | None:
    """Three products go by this name, and no two of them give a value the same meaning."""
    highest = values[values < 255].max(initial=0)
    if highest > 5 or _words("hls").search(name):
        return _HLS
    if highest == 5 or re.search(r"(?i)oa_fmask|\bga_(ls|s2)", name):
        return _PYTHON_FMASK
    if re.search(r"(?i)(c|mtl)fmask|fmask_?\d", name):
        return _FMASK
    if nodata == 0:
        return _PYTHON_FMASK
    if highest <= 1:
        return None
    if nodata == 255 or np.isin(values, (0, 255)).any():
        return _FMASK
    raise InputError(
        f"{name} has the codes 1 to {highest:g}, which the Fmask program and python-fmask use"
        " differently. Give a mask that is 1 where pixels are left out and 0 elsewhere."
    )


def coding_of(band: str, file: str, values: np.ndarray, nodata: float = np.nan) -> Coding | None:
    """By the name of a band or else of its file. None for a mask that is not 0 where it masks."""
    name = band if is_coded(band) else file
    if values.dtype == bool:
        return None
    if _KEEPS.search(name):
        return _CLEAR
    if _PLANET.search(name) and not band:
        raise InputError(
            f"{file} is one unnamed band of Planet's mask, where 1 may mean clear or cloud. Give"
            " all eight."
        )
    if _ANY_FMASK.search(name):
        return _fmask(f"{file} {band}".strip(), values, nodata)
    found = next((coding for pattern, coding in _NAMED.items() if pattern.search(name)), None)
    if found is _BQA and (values >= 1 << 13).any():
        return _FIRST_BQA
    # What a user has made of a quality band often keeps its name.
    return found if (values > 1).any() else None


def mask_bands(names: list[str], file: str) -> list[int]:
    """Those of several bands that make the mask: Planet's clear and snow, or one quality band."""
    if len(names) == 1:
        return [0]
    lowered = [name.casefold() for name in names]
    if lowered[:2] == ["clear", "snow"] or (len(names) == 8 and _PLANET.search(file)):
        return [0, 1]
    found = [index for index, name in enumerate(names) if is_coded(name)]
    if len(found) != 1:
        raise InputError(f"{file or 'It'} has {len(names)} bands; expected a map with one.")
    return found


def one_layer(values: np.ndarray, band: str) -> tuple[np.ndarray, str]:
    """(H, W) from the values (H, W, band) of `mask_bands`, and the name that it then has."""
    if values.shape[2] == 1:
        return values[..., 0], band
    return np.nan_to_num(values).max(axis=2).astype(np.uint8), "clear"


def masked_by(values: np.ndarray, coding: Coding | None) -> np.ndarray:
    """The pixels that a mask leaves out."""
    return (values != 0) & ~np.isnan(values) if coding is None else coding.left_out(values)
