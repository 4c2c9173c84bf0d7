"""The arguments of `fit`, `predict` and `evaluate`, each of which may be a path or an object."""

import os
from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.io.cube import as_image
from pymc_hb.io.grid import Grid
from pymc_hb.io.images import lazy_image, open_image, origin
from pymc_hb.io.labels import is_frame, open_labels
from pymc_hb.io.objects import on_grid_of
from pymc_hb.io.rasters import open_cube
from pymc_hb.io.rasters.alignment import align
from pymc_hb.io.rasters.raster import Selection
from pymc_hb.io.rasters.stac_items import as_sources, is_item_object


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def opened_image(image: Any) -> xr.DataArray:
    """(y, x, band), from whatever `open_image` takes, or from an array."""
    are_files = all(_is_path(part) or is_item_object(part) for part in as_sources(image))
    is_cube = (
        isinstance(image, xr.DataArray)
        and image.ndim > 2
        and image.size
        and image.dtype.kind in "buif"
    )
    if are_files or is_cube or isinstance(image, xr.Dataset):
        known, image = getattr(image, "encoding", {}).get("origin"), open_image(image)
        image.encoding |= {"origin": known} if known else {}
    return as_image(image)


def opened_labels(labels: Any, like: xr.DataArray) -> Any:
    parts = labels if isinstance(labels, list | tuple) and labels else [labels]
    if all(_is_path(part) or is_frame(part) for part in parts):
        return open_labels(labels, like)
    return on_grid_of(labels, like, "labels")


def opened_layers(layers: Any, like: xr.DataArray, what: str = "evidence") -> Any:
    """Probabilities or features (y, x, band). A band that is 0 throughout is kept."""
    if not _is_path(layers):
        return on_grid_of(layers, like, what, is_map=False)
    cube = align(open_cube(layers, Selection("image")), Grid.of(like))
    image = lazy_image(cube, np.arange(cube.n_bands), None)
    return image.assign_coords(band_name=("band", cube.band_names or [""] * cube.n_bands))


def origin_of(value: Any) -> dict[str, Any] | None:
    """How to open an input again. It has no ``source`` if it was made in memory."""
    if value is None:
        return None
    if _is_path(value):
        return origin([value], {})
    return getattr(value, "encoding", {}).get("origin") or {}
