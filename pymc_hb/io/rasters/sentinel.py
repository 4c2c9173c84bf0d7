"""Sentinel-2 products: their band files, and what turns their numbers into reflectance."""

import re
from pathlib import Path

from pymc_hb.errors import InputError, warn_input

BAND_FILE = re.compile(
    r"(?:^|/)(?:L2A_)?(?P<scene>T\d\d[A-Z]{3}_\d{8}T\d{6})_B(?P<band>\d[\dA])"
    r"(?:_(?P<size>\d\d)m)?\.(?:jp2|tiff?)$"
)
METADATA = re.compile(r"MTD_MSIL\w\w\.xml$")
SATURATED = 65535
# Nominal centres and widths in nanometres, in the order of the product's band ids.
BANDS = {
    "B01": (443, 20), "B02": (490, 65), "B03": (560, 35), "B04": (665, 30), "B05": (705, 15),
    "B06": (740, 15), "B07": (783, 20), "B08": (842, 115), "B8A": (865, 20), "B09": (945, 20),
    "B10": (1375, 30), "B11": (1610, 90), "B12": (2190, 180),
}  # fmt: skip


def usual_scaling(baseline: str) -> tuple[float, float]:
    """The gain and offset under a processing baseline such as 0510. The offset came with 0400."""
    return 1e-4, -0.1 if baseline >= "0400" else 0.0


def calibration(path: Path, text: str, member: str, bands: list[str]) -> list[dict[str, float]]:
    """The fields of each band's `Raster`. `text` is the XML, and `member` any file's name."""
    special = {"nodata": 0, "saturated": SATURATED}
    if not text:
        baseline = re.search(r"_N(\d{4})_", f"{path} {member}")
        if baseline is None:
            raise InputError(
                f"{path.name} lacks its MTD_MSIL*.xml, which holds the bands' offset. Give the"
                " whole product, or list the band files to use their stored numbers."
            )
        gain, offset = usual_scaling(baseline[1])
        warn_input(
            f"{path.name} lacks its MTD_MSIL*.xml. The offset {offset / gain:.0f} is taken from the"
            f" processing baseline in its name, N{baseline[1]}."
        )
        return [{"gain": gain, "offset": offset, **special}] * len(bands)
    stated = re.search(r"<(?:L2A_)?(?:BOA_)?QUANTIFICATION_VALUE[^>]*>\s*([\d.]+)", text)
    unit = float(stated[1]) if stated else 10_000
    shifts = dict(re.findall(r'_ADD_OFFSET band_id="(\d+)"\s*>\s*(-?[\d.]+)', text))
    offsets = [float(shifts.get(str(list(BANDS).index(band)), 0)) / unit for band in bands]
    return [{"gain": 1 / unit, "offset": offset, **special} for offset in offsets]
