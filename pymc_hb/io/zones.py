"""Districts and parcels on a map's grid, from polygons or from a raster of ids."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from rasterio.crs import CRS
from rasterio.features import rasterize

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.files import find_name, is_path, listing, located, plain, reading
from pymc_hb.io.grid import Grid
from pymc_hb.io.layers import holds_shapes, is_raster, read_layer
from pymc_hb.io.maps import as_map
from pymc_hb.io.projecting import extent_of, in_pixels
from pymc_hb.io.shapes import Shapes, read_shapes
from pymc_hb.io.study_area import check_placed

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
    grid = Grid.of(like)
    if holds_shapes(source):
        zones = _zones_of_polygons(read_shapes(source, grid), grid, field)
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


def _naming_field(found: Shapes) -> str | None:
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


def _zones_of_polygons(found: Shapes, grid: Grid, field: str | None) -> Zones:
    """A polygon has the pixels whose centres it holds. Polygons of one name are one zone."""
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
    orders = shapes[::-1], shapes
    index, rival = (rasterize(order, grid.shape, len(names), dtype="int32") for order in orders)
    if (index == len(names)).all():
        raise InputError(
            f"No zone of {found.name} falls on the map. The zones cover {found.extent}; the map"
            f" covers {grid.extent()}."
        )
    if shared := np.count_nonzero(index != rival):
        warn_input(f"{found.name}: {shared:,} pixels lie in several zones, and count in the first.")
    return Zones(index, names.tolist())


SLIVER = 0.05
"""Parcels may share this much of the smaller one's pixels. Those count for neither."""


@dataclass(frozen=True)
class Parcels:
    index: np.ndarray
    """(y, x): each pixel's row in the `table`, or -1."""
    table: pd.DataFrame
    shapes: np.ndarray | None = None
    crs: CRS | None = None


def read_parcels(source: Any, like: xr.DataArray) -> Parcels:
    """From polygons, as a file or a GeoDataFrame, or from ids (y, x) with 0 for none."""
    if hasattr(source, "total_bounds"):
        table, crs = source.to_frame() if source.ndim == 1 else source, source.crs
        found = source.geometry.to_numpy(), table, crs and CRS.from_wkt(crs.to_wkt())
        return _parcels_of_polygons("The parcels", *found, Grid.of(like))
    if is_path(source) and not is_raster(path := located(source)):
        with reading(path):
            shapes, columns, crs = read_layer(path)
        table = pd.DataFrame(columns, pd.RangeIndex(1, len(shapes) + 1, name="parcel"))
        return _parcels_of_polygons(path.name, shapes, table, crs, Grid.of(like))
    values = as_map(source, like, "parcels")
    index, ids = pd.factorize(values[inside := values > 0], sort=True)
    if not ids.size or (ids % 1 != 0).any():
        raise InputError("A raster of parcels needs whole ids above 0 on the map, and 0 elsewhere.")
    grid = np.full(values.shape, -1, np.int32)
    grid[inside] = index
    return Parcels(grid, pd.DataFrame(index=pd.Index(ids.astype(np.int64), name="parcel")))


def _parcels_of_polygons(
    name: str, shapes: np.ndarray, table: pd.DataFrame, crs: CRS | None, grid: Grid
) -> Parcels:
    check_placed(name, crs is not None, grid)
    placed = in_pixels(name, shapely.force_2d(shapes), crs, grid)
    drawn = np.flatnonzero(np.nan_to_num(shapely.area(placed)) > 0)
    if not drawn.size or np.isin(shapely.get_dimensions(shapes), (0, 1)).any():
        raise InputError(f"{name}: parcels must be polygons.")
    pairs = [*zip(map(json.loads, shapely.to_geojson(placed[drawn])), drawn.tolist(), strict=True)]
    index, rival = (rasterize(x, grid.shape, -1, dtype="int32") for x in (pairs, pairs[::-1]))
    if (is_shared := index != rival).any():
        shared, counts = np.unique([rival[is_shared], index[is_shared]], axis=1, return_counts=True)
        tallies = (np.bincount(x.ravel() + 1, minlength=len(shapes) + 1) for x in (index, rival))
        sizes = np.maximum(*tallies)[1:]
        worst = (shares := counts / sizes[shared].min(0)).argmax()
        if shares[worst] > SLIVER:
            first, second = table.index[shared[:, worst]]
            raise InputError(
                f"{name}: the parcels {first} and {second} overlap, on {counts[worst]:,} pixels. A"
                " pixel can belong to one parcel, so remove the overlaps first."
            )
        warn_input(f"{name}: {counts.sum():,} pixels lie where parcels overlap and count for none.")
        index[is_shared] = -1
    # A parcel that holds no pixel's centre takes the pixel that it lies in, if that is free.
    small = np.setdiff1d(drawn, index)
    spots = np.floor(shapely.get_coordinates(shapely.point_on_surface(placed[small])))[:, ::-1]
    is_on = ((spots >= 0) & (spots < grid.shape)).all(1)
    at = tuple(spots[is_on].astype(int).T)
    index[at] = np.where(index[at] < 0, small[is_on], index[at])
    if (index < 0).all():
        raise InputError(
            f"{name}: the parcels miss the map. They cover {extent_of(name, shapes, crs)}; the map"
            f" covers {grid.extent()}."
        )
    return Parcels(index, table, shapes, crs)
