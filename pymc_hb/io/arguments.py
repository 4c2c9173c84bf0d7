"""The arguments of `fit`, `predict` and `evaluate`, each of which may be a path or an object."""

import os
from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.io.cube import as_image
from pymc_hb.io.grid import Grid
from pymc_hb.io.images import lazy_image, open_image
from pymc_hb.io.labels import open_labels
from pymc_hb.io.objects import on_grid_of
from pymc_hb.io.rasters import open_cube
from pymc_hb.io.rasters.alignment import align
from pymc_hb.io.rasters.raster import Selection
from pymc_hb.io.rasters.stac import is_item_object


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def opened_image(image: Any) -> xr.DataArray:
    """(y, x, band), from whatever `open_image` takes, or from an array."""
    parts = image if isinstance(image, list | tuple) else [image]
    are_files = all(_is_path(part) or is_item_object(part) for part in parts)
    is_cube = (
        isinstance(image, xr.DataArray)
        and image.ndim > 2
        and image.size
        and image.dtype.kind in "buif"
    )
    if are_files or is_cube or isinstance(image, xr.Dataset):
        image = open_image(image)
    return as_image(image)


def opened_labels(labels: Any, like: xr.DataArray) -> Any:
    if _is_path(labels) or hasattr(labels, "total_bounds"):
        return open_labels(labels, like)
    return on_grid_of(labels, like, "labels")


def opened_layers(layers: Any, like: xr.DataArray) -> Any:
    """Class probabilities (y, x, class). A class that is 0 throughout keeps its band."""
    if not _is_path(layers):
        return on_grid_of(layers, like, "evidence", is_map=False)
    cube = align(open_cube(layers, Selection("image")), Grid.of(like))
    return lazy_image(cube, np.arange(cube.n_bands), None)
