"""Quality bands: they are no part of a spectrum, and as masks they need decoding."""

import re

import numpy as np

from pymc_hb.errors import warn_input

_LANDSAT, _FMASK, _SCL = (
    re.compile(rf"(?i)(?<![a-z])({names})(?![a-z])") for names in ("qa_?pixel", "fmask", "scl")
)
_OTHER = re.compile(
    r"(?i)(?<![a-z])(b?qa|qa60|qa_?radsat|pixel_?qa|quality|udm2?|cloud_?mask|msk)(?![a-z])"
)


def is_quality_band(name: str) -> bool:
    return any(pattern.search(name) for pattern in (_LANDSAT, _FMASK, _SCL, _OTHER))


def masked_by(values: np.ndarray, name: str) -> np.ndarray:
    """(H, W): the pixels that a mask leaves out. A plain one is not 0 there."""
    if not (any(p.search(name) for p in (_LANDSAT, _FMASK, _SCL)) and (values > 1).any()):
        return (values != 0) & ~np.isnan(values)
    codes = np.nan_to_num(values).astype(np.int32)
    if _SCL.search(name):
        kind, left_out = "Sentinel-2's scene classes", np.isin(codes, (0, 1, 3, 8, 9, 10))
    elif _LANDSAT.search(name):
        kind, left_out = "Landsat's QA_PIXEL bits", (codes & 0b11111 != 0) | np.isnan(values)
    else:
        kind, left_out = "the Fmask bits of HLS", (codes & 0b1111 != 0) | np.isnan(values)
    warn_input(f"{name} is read as {kind}: fill, cloud, cirrus and cloud shadow are left out.")
    return left_out
