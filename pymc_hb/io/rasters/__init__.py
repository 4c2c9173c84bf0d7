"""Raster formats. Each opens as a `Raster`, which reads windows on demand."""

from pathlib import Path
from typing import Any

from pymc_hb.errors import InputError
from pymc_hb.io.files import Address, PathLike, located, reading
from pymc_hb.io.rasters import array_cubes, arrays, downloads, envi, gdal, netcdf, stac
from pymc_hb.io.rasters.raster import Raster, Selection, check_size
from pymc_hb.io.rasters.stac import is_item_object


def open_cube(source: PathLike, request: Selection) -> Raster:
    """Open a raster in any supported format, reading as little of it as the format allows."""
    path = source if is_item_object(source) else located(source)
    with reading(path if isinstance(path, Path | Address) else "the STAC item"):
        cube = _open_by_format(path, request)
    is_window = (request.is_window or request.kind == "map") and cube.grid.transform is not None
    check_size(cube.name, cube.grid.shape, cube.n_bands, is_whole=not is_window)
    return cube


def _open_by_format(path: Any, request: Selection) -> Raster:
    container = arrays.container_format(path) if isinstance(path, Path) else None
    if container and netcdf.has_named_dimensions(path, container):
        return netcdf.open_netcdf(path, container, request)
    if request.time is not None:
        name = getattr(path, "name", "The STAC item")
        raise InputError(f"{name} has no dimension of dates, so time (--time) has no use.")
    if stac.is_item(path):
        return stac.open_item(path, request)
    if isinstance(path, Address):
        return gdal.open_gdal(path, request)
    if container:
        return array_cubes.open_array_cube(path, container, request)
    if pair := envi.find_pair(path):
        return envi.open_envi(envi.Header.read(pair[0]), pair[1])
    return downloads.open_download(path, request) or gdal.open_gdal(path, request)
