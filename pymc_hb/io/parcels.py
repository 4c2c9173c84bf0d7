"""Fields or stands on a map's grid, with their own shapes and columns."""

import json
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from rasterio.crs import CRS

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.files import located, reading
from pymc_hb.io.grid import Grid
from pymc_hb.io.labels import is_raster
from pymc_hb.io.maps import as_map
from pymc_hb.io.outlines import check_placed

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
    from pymc_hb.io.labels.layers import read_layer

    if hasattr(source, "total_bounds"):
        table, crs = source.to_frame() if source.ndim == 1 else source, source.crs
        found = source.geometry.to_numpy(), table, crs and CRS.from_wkt(crs.to_wkt())
        return _from_polygons("The parcels", *found, Grid.of(like))
    if isinstance(source, str | os.PathLike) and not is_raster(path := located(source)):
        with reading(path):
            shapes, columns, crs = read_layer(path, None, "a file with one layer")
        table = pd.DataFrame(columns, pd.RangeIndex(1, len(shapes) + 1, name="parcel"))
        return _from_polygons(path.name, shapes, table, crs, Grid.of(like))
    values = as_map(source, like, "parcels")
    index, ids = pd.factorize(values[inside := values > 0], sort=True)
    if not ids.size or (ids % 1 != 0).any():
        raise InputError("A raster of parcels needs whole ids above 0 on the map, and 0 elsewhere.")
    grid = np.full(values.shape, -1, np.int32)
    grid[inside] = index
    return Parcels(grid, pd.DataFrame(index=pd.Index(ids.astype(np.int64), name="parcel")))


def _from_polygons(
    name: str, shapes: np.ndarray, table: pd.DataFrame, crs: CRS | None, grid: Grid
) -> Parcels:
    import shapely
    from rasterio.features import rasterize

    from pymc_hb.io.labels.features import extent_of, in_pixels

    check_placed(name, crs is not None, grid)
    placed = in_pixels(name, shapely.force_2d(shapes), crs, grid)
    drawn = np.flatnonzero(np.nan_to_num(shapely.area(placed)) > 0)
    if not drawn.size or np.isin(shapely.get_dimensions(shapes), (0, 1)).any():
        raise InputError(f"{name}: parcels must be polygons.")
    pairs = list(
        zip(map(json.loads, shapely.to_geojson(placed[drawn])), drawn.tolist(), strict=True)
    )
    index, rival = (rasterize(x, grid.shape, -1, dtype="int32") for x in (pairs, pairs[::-1]))
    if (is_shared := index != rival).any():
        shared, counts = np.unique([rival[is_shared], index[is_shared]], axis=1, return_counts=True)
        sizes = np.maximum(
            *(np.bincount(x.ravel() + 1, minlength=len(shapes) + 1)[1:] for x in (index, rival))
        )
        worst = (shares := counts / sizes[shared].min(0)).argmax()
        if shares[worst] > SLIVER:
            first, second = table.index[shared[:, worst]]
            raise InputError(
                f"{name}: the parcels {first} and {second} overlap, on {counts[worst]:,} pixels. A"
                " pixel can belong to one parcel, so remove the overlaps first."
            )
        warn_input(
            f"{name}: {counts.sum():,} pixels lie where parcels overlap, and count for none."
        )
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
