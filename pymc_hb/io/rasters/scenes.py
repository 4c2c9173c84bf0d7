"""Several files or items as one image: scenes of one overpass side by side, and dates in turn."""

import re
from dataclasses import replace
from functools import reduce

import numpy as np
import xarray as xr

from pymc_hb.errors import warn_input
from pymc_hb.io.bands import by_date
from pymc_hb.io.rasters import landsat, sentinel
from pymc_hb.io.rasters.alignment import mosaic, stack
from pymc_hb.io.rasters.raster import Raster

OVERPASS = np.timedelta64(20, "m")
"""A satellite passes over any image within this time, and needs longer to come round again."""


def _overpasses(times: np.ndarray) -> np.ndarray:
    """For each of the times, the first of those that belong to its overpass."""
    order = np.sort(times)
    starts = order[np.r_[True, np.diff(order) > OVERPASS]]
    return starts[np.searchsorted(starts, times, "right") - 1]


def _dates(starts: np.ndarray) -> np.ndarray:
    days = np.datetime_as_string(starts, "D")
    return days if len(set(days)) == len(set(starts)) else np.datetime_as_string(starts, "s")


def with_known_band(cube: Raster) -> Raster:
    """A band file of Landsat or Sentinel-2 says by its name what it measures."""
    if cube.n_bands > 1 or cube.wavelengths is not None:
        return cube
    known = None
    if files := landsat.band_files([cube.name]):
        known = landsat.bands_of(files[0]["scene"]).get(f"B{files[0]['band']}")
    elif file := sentinel.BAND_FILE.search(cube.name):
        known = sentinel.BANDS.get(f"B{file['band']}")
    if known is None:
        return cube
    centres, widths = np.array([known], float).T
    return replace(cube, wavelengths=centres, widths=widths)


def joined(cubes: list[Raster], pixel_size: float | None) -> Raster:
    """Their bands, stacked. Items with the same bands are a series, of a mosaic for each date."""
    names = {frozenset(cube.band_names or ()) for cube in cubes}
    if len(cubes) < 2 or len(names) > 1 or any(cube.time is None for cube in cubes):
        return stack(cubes, pixel_size)
    starts, dates = _overpasses(np.array([cube.time for cube in cubes])), []
    has_dates = None not in by_date([cube.name for cube in cubes])
    for date in dict.fromkeys(days := _dates(starts)):
        own = [cube for cube, day in zip(cubes, days, strict=True) if day == date]
        if len(own) > 1:
            warn_input(
                f"{len(own)} items are of one overpass, on {date}, and are joined as a mosaic."
            )
        cube = mosaic(own, pixel_size) if len(own) > 1 else own[0]
        dates.append(cube if has_dates and len(own) == 1 else replace(cube, name=str(date)))
    return stack(dates, pixel_size) if len(dates) > 1 else dates[0]


def with_overpasses_joined(image: xr.DataArray) -> xr.DataArray:
    """A stack has each tile as a time of its own. Those of one overpass fill each other's gaps."""
    names = image["band_name"].values if "band_name" in image.coords else [""]
    found = [re.fullmatch(r"(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)_(.*)", name) for name in names]
    if not all(found):
        return image
    times, variables = zip(*(match.groups() for match in found if match), strict=True)
    starts, groups = _overpasses(np.array(times, "datetime64[s]")), dict[tuple, list[int]]()
    for band, key in enumerate(zip(_dates(starts), variables, strict=True)):
        groups.setdefault(key, []).append(band)
    if len(groups) == len(names):
        return image
    warn_input("Times that belong to one overpass are joined as a mosaic.")
    turns = range(max(map(len, groups.values())))
    layers = [image.isel(band=[x[min(i, len(x) - 1)] for x in groups.values()]) for i in turns]
    values = reduce(lambda first, other: first.fillna(other), (x.variable for x in layers))
    shown = [f"{day}_{name}" if len(set(starts)) > 1 else name for day, name in groups]
    image = layers[0].copy(data=values.data).assign_coords(band_name=("band", shown))
    image = image.assign_coords(band=np.arange(1, len(shown) + 1))
    return image.assign_attrs(source_bands=len(shown))
