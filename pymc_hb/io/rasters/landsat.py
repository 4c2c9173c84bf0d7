"""Landsat products of every age: their band files, and what makes their numbers reflectance."""

import datetime
import re
from collections.abc import Iterable

import numpy as np

from pymc_hb.errors import InputError, warn_input

_SCENES = (
    # LT05_L2SP_090084_19980308_20200909_02_T1, up to the name of a layer.
    r"L[COTEM]0[1-9]_(?:L[12]|CU|AK|HI)(?:(?!_(?i:SR|ST|GM|QA|MTL|TOA|BT|B\d))\w)*",
    r"L[COTEM][1-8]\d{13}[A-Z]{3}\d\d",  # LT52240631988227CUB02, since 2012.
    r"L[457]\d{6,7}_\d{11}",  # L5224063_06319880814, whose band 1 is B10.
)
_SCENE = re.compile("|".join(_SCENES))
_BAND_FILE = re.compile(
    rf"(?:^|/)(?P<scene>{_SCENE.pattern})_(?P<surface>SR_B|sr_band|(?=B))B?(?P<band>[1-7])"
    r"(?P<zero>0?)\.(?:TIF|tif)$"
)
METADATA = re.compile(r"_MTL\.(txt|json|xml)$", re.IGNORECASE)
SURFACE_SCALING = (2.75e-5, -0.2)
"""The gain and offset of all surface reflectance in Collection 2."""

# Nominal centres and widths in nanometres.
_OLI = {
    "B1": (443, 16), "B2": (482, 60), "B3": (561, 57), "B4": (655, 37), "B5": (865, 28),
    "B6": (1609, 85), "B7": (2201, 187),
}  # fmt: skip
_TM = {
    "B1": (485, 70), "B2": (560, 80), "B3": (660, 60), "B4": (830, 140), "B5": (1650, 200),
    "B7": (2215, 270),
}  # fmt: skip
_MSS = ((550, 100), (650, 100), (750, 100), (950, 300))
# The sun's irradiance in TM's bands, in W/m²/µm (Chander, Markham and Helder 2009).
_SUN = {
    4: (1983, 1795, 1539, 1028, 219.8, 83.49),
    5: (1983, 1796, 1536, 1031, 220.0, 83.44),
    7: (1997, 1812, 1533, 1039, 230.8, 84.90),
}


def scene_of(name: str) -> str:
    """The scene that a file belongs to. The oldest names of Landsat 7 differ between bands."""
    found = _SCENE.search(name.rpartition("/")[2])
    return re.sub("^L72", "L71", found[0]) if found else ""


def band_files(names: Iterable[str]) -> list[re.Match[str]]:
    """Those of bands 1 to 7. B10 is band 1 in the oldest names, and thermal in the others."""
    found = filter(None, map(_BAND_FILE.search, names))
    return [file for file in found if bool(file["zero"]) == file["scene"][1].isdigit()]


def _mission(scene: str) -> int:
    return int(re.findall("[1-9]", scene)[0])


def bands_of(scene: str) -> dict[str, tuple[int, int]]:
    """The centre and width of each reflective band."""
    if scene[1] == "M":
        return {f"B{i}": band for i, band in enumerate(_MSS, 4 if _mission(scene) < 4 else 1)}
    return _OLI if _mission(scene) > 7 else _TM


def _stated(text: str, *keys: str) -> float:
    # A level 2 file goes on to repeat the keys of the level 1 product that it was made from.
    match = re.search(rf'\b(?:{"|".join(keys)})["\s=:>]+([-+\d.eE]+)', text)
    return float(match[1]) if match else np.nan


def _from_radiance(text: str, scene: str, band: str) -> tuple[float, float]:
    """Before Collection 1, the MTL of TM and ETM+ gives radiance alone."""
    date = re.search(r'(?:DATE_ACQUIRED|ACQUISITION_DATE)["\s=:]+(\d{4}-\d\d-\d\d)', text)
    if bands_of(scene) is not _TM or date is None:
        return np.nan, np.nan
    n = band[1:]
    high, low, most, least = (
        _stated(text, f"{new}_BAND_{n}", f"{old}_BAND{n}")
        for new, old in (
            ("RADIANCE_MAXIMUM", "LMAX"),
            ("RADIANCE_MINIMUM", "LMIN"),
            ("QUANTIZE_CAL_MAX", "QCALMAX"),
            ("QUANTIZE_CAL_MIN", "QCALMIN"),
        )
    )
    gain = (high - low) / (most - least)
    offset = low - gain * least
    if np.isnan(gain):  # These come second, because they have only three decimals.
        gain, offset = (_stated(text, f"RADIANCE_{kind}_BAND_{n}") for kind in ("MULT", "ADD"))
    day = datetime.date.fromisoformat(date[1]).timetuple().tm_yday
    distance = 1 - 0.01672 * np.cos(np.radians(0.9856 * (day - 4)))
    factor = np.pi * distance**2 / _SUN[_mission(scene)][list(_TM).index(band)]
    return gain * factor, offset * factor


def is_dead(text: str, band: str) -> bool:
    return bool(re.search(rf'REFLECTANCE_MULT_BAND_{band[1:]}["\s=:>]+NULL', text))


def calibration(
    name: str, text: str, file: re.Match[str], bands: list[str]
) -> list[dict[str, float]]:
    """The fields of each band's `Raster`. `text` is the MTL, and `file` any of the band files."""
    scene = file["scene"]
    if file["surface"] == "sr_band":
        return [{"gain": 1e-4, "offset": 0, "nodata": -9999, "saturated": 20_000}] * len(bands)
    scaling = np.array(
        [[_stated(text, f"REFLECTANCE_{k}_BAND_{b[1:]}") for k in ("MULT", "ADD")] for b in bands]
    )
    if is_surface := file["surface"] or "_L2" in scene:
        scaling = np.where(np.isnan(scaling), SURFACE_SCALING, scaling)
    else:
        if np.isnan(scaling).any():
            scaling = np.array([_from_radiance(text, scene, band) for band in bands])
        if (elevation := _stated(text, "SUN_ELEVATION")) <= 0:
            raise InputError(
                f"{name} was taken at night, with the sun at {elevation:.0f} degrees, so it has no"
                " reflectance. List the band files to use their stored numbers."
            )
        scaling /= np.sin(np.radians(elevation))
    if np.isnan(scaling).any():
        problem = f"{name} has no _MTL file that gives SUN_ELEVATION and the bands' gains."
        if scene[4] == "_":
            raise InputError(
                f"{problem} Give the whole product, or list the band files to use their stored"
                " numbers."
            )
        warn_input(f"{problem} Its values are the stored numbers, and not reflectance.")
        scaling[:] = 1, 0
    saturated = 65535 if is_surface or _mission(scene) > 7 else 255
    return [{"gain": g, "offset": o, "nodata": 0, "saturated": saturated} for g, o in scaling]
