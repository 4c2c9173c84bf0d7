"""Districts to report areas by, from polygons or from a raster of ids."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.files import existing_path, find_name, listing, plain, reading
from pymc_hb.io.grid import Grid
from pymc_hb.io.labels import is_raster
from pymc_hb.io.maps import as_map

MAX_ZONES = 10_000
_OPTION = "zone_field (--zone-field)"
_USUAL_FIELDS = ("zone", "district", "name", "zonename", "districtname", "region", "id", "code")


@dataclass(frozen=True, eq=False)
class Zones:
    """`index` (y, x) holds each pixel's position in `names`, or their number if it is in none."""

    index: np.ndarray
    names: list


def read_zones(source: Any, like: xr.DataArray, field: str | None) -> Zones | None:
    """Zones on the grid of `like`, from a file, a GeoDataFrame or an array (y, x)."""
    from pymc_hb.io.labels.features import from_frame, read_features

    grid = Grid.of(like)
    if hasattr(source, "total_bounds"):
        zones = _from_polygons(from_frame(source, grid), grid, field)
    elif isinstance(source, str | os.PathLike) and not is_raster(path := existing_path(source)):
        with reading(path):
            found = read_features(path, grid, None, "a file with one layer")
        zones = _from_polygons(found, grid, field)
    elif field is not None:
        raise InputError(f"{_OPTION} needs zones (--zones) that are polygons.")
    elif source is None:
        return None
    else:
        zones = _from_ids(as_map(source, like, "zones"))
    if not 0 < len(zones.names) <= MAX_ZONES:
        raise InputError(f"There are {len(zones.names):,} zones; expected 1 to {MAX_ZONES:,}.")
    return zones


def _from_ids(values: np.ndarray) -> Zones:
    ids = np.sort(pd.unique(values.ravel()))
    ids = ids[ids >= 0]
    if (fractions := ids[ids % 1 != 0]).size:
        raise InputError(f"Zones are whole numbers, but the raster has {fractions[0]:.7g}.")
    index = np.empty(values.shape, np.int32)
    for line, row in zip(index, values, strict=True):
        line[:] = np.where(row >= 0, np.searchsorted(ids, row), len(ids))
    return Zones(index, ids.astype(np.int64).tolist())


def _naming_field(found: Any) -> str | None:
    fields = [name for name, cells in found.fields.items() if any(cells)]
    if len(fields) < 2:
        return fields[0] if fields else None
    usual = [name for word in _USUAL_FIELDS for name in fields if plain(name) == word]
    if not usual:
        raise InputError(
            f"{found.name} has several fields: {listing(fields)}. Name the one with the zones"
            f" with {_OPTION}."
        )
    if len({len(set(found.fields[name])) for name in usual}) > 1:
        warn_input(f"{found.name}: the zones are those of {usual[0]!r}. See {_OPTION}.")
    return usual[0]


def _from_polygons(found: Any, grid: Grid, field: str | None) -> Zones:
    """A polygon has the pixels whose centres it holds. Polygons of one name are one zone."""
    import shapely
    from rasterio.features import rasterize

    if field is None:
        field = _naming_field(found)
    else:
        field = find_name(field, list(found.fields), where=found.name, option=_OPTION)
    cells = found.fields[field] if field else [str(i + 1) for i in range(len(found.shapes))]
    is_area = (shapely.get_dimensions(found.shapes) == 2) & (shapely.area(found.shapes) > 0)
    kept = np.flatnonzero(is_area & np.array(list(map(bool, cells))))
    if not kept.size:
        raise InputError(f"{found.name} holds no polygons, so it cannot give the zones.")
    if lost := len(cells) - kept.size:
        warn_input(f"{found.name}: left out {lost} features that are no polygons, or have no name.")
    keys: list = [cells[i] for i in kept]
    # A code such as 01 stays text.
    if all(key.isdecimal() and str(int(key)) == key for key in keys):
        keys = list(map(int, keys))
    position, names = pd.factorize(pd.Series(keys), sort=True)
    shapes = list(zip(found.shapes[kept], position.tolist(), strict=True))
    index, rival = (
        rasterize(order, out_shape=grid.shape, fill=len(names), dtype="int32")
        for order in (shapes[::-1], shapes)
    )
    if (index == len(names)).all():
        raise InputError(
            f"No zone of {found.name} falls on the map. The zones cover {found.extent}; the map"
            f" covers {grid.extent()}."
        )
    if shared := np.count_nonzero(index != rival):
        warn_input(f"{found.name}: {shared:,} pixels lie in several zones, and count in the first.")
    return Zones(index, names.tolist())
