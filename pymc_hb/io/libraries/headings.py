"""What the headings of a library's rows and columns say of them."""

import re

import numpy as np

from pymc_hb.io.files import plain
from pymc_hb.io.wavelengths import is_wavelength_name

# Headings of a column of names, best first.
NAME_HEADINGS = (
    "name", "names", "spectraname", "spectranames", "endmember", "spectrum", "material", "sample",
    "class", "label", "id", "",
)  # fmt: skip
_PERCENT = re.compile(
    r"(?i)\s*([(\[]\s*(%|percent\w*|pct)\s*[)\]]|(?<!\d)(?<!\d )%|_(pct|percent))$"
)
_REFLECTANCE = re.compile(r"(mean)?(refl[a-z]*|rfl|value|y)(pct|percent)?\d*")
# What instruments and averages put beside a reflectance.
_SPREAD = "sd|std|stdd?ev|stderr|standard (deviation|error)|uncertainty"
_BY_PRODUCT = re.compile(rf"(?i)^({_SPREAD})(_|$)|[\W_]({_SPREAD})\)?$")
_MEASUREMENT = re.compile(r"(?i)(?<![a-z])((ir)?rad(iance)?|dn|counts|reference|target)(?![a-z])")
_BAND_PROPERTY = re.compile(
    r"(fwhm|resolution|bandwidth).*|.*channelnumber|(band|channel)s?(number|no|index|id|name)?"
    r"|index|id|unnamed0"
)


def is_percent(unit: str) -> bool:
    return bool(_PERCENT.search(unit.strip()) or re.search(r"(?i)(?<!\d )\bpercent(age)?\b", unit))


def as_fractions(values: np.ndarray, heading: str) -> np.ndarray:
    """People also head fractions with a percent sign, so the values have to bear it out."""
    return values / 100 if is_percent(heading) and np.any(values > 1.5) else values


def is_reflectance_name(name: str) -> bool:
    """Whether a heading says what the values are, and not whose they are."""
    return bool(_REFLECTANCE.fullmatch(plain(re.sub(r"[(\[].*", "", name))))


def is_band_heading(name: str) -> bool:
    """Whether a column of this name holds the bands' names or numbers."""
    return bool(re.fullmatch("(band|channel)s?(name|number|no|id)?", plain(name)))


def is_band_property(name: str) -> bool:
    """Whether a series of this name describes the bands, and so is not a spectrum."""
    return is_wavelength_name(name) or bool(_BAND_PROPERTY.fullmatch(plain(name)))


def without_percent(name: str) -> str:
    return _PERCENT.sub("", name)


def are_by_products(names: list[str]) -> np.ndarray:
    """Which series are a spread, or the measurements that a reflectance beside them came from."""
    is_ratio = np.array(["refl" in name.casefold() for name in names], bool)
    is_spread, is_raw = (
        np.array([bool(pattern.search(name)) for name in names], bool)
        for pattern in (_BY_PRODUCT, _MEASUREMENT)
    )
    return is_spread | (is_raw & ~is_ratio & is_ratio.any())
