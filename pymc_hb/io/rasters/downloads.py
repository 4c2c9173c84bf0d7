"""Folders and archives as they are downloaded: Sentinel-2, Landsat, and zipped rasters."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.files import find_name, listing, member_text, members, obvious_name
from pymc_hb.io.rasters import landsat, sentinel
from pymc_hb.io.rasters.alignment import stack
from pymc_hb.io.rasters.gdal import open_named
from pymc_hb.io.rasters.raster import Raster, Selection

RASTER_SUFFIXES = (".tif", ".tiff", ".jp2", ".img", ".dat", ".bsq", ".bil", ".bip", ".vrt", ".asc")


def open_download(path: Path, request: Selection) -> Raster | None:
    """None if `path` is nothing of the kind, or GDAL is asked for a part of it by name."""
    is_whole = request.kind != "map" and request.variable is None
    if is_whole and (landsat.METADATA.search(path.name) or sentinel.METADATA.search(path.name)):
        return _beside_metadata(path, request)
    files = members(path)
    if is_whole and (product := _open_product(path, files, request)):
        return product
    rasters = [name for name in files if name.lower().endswith(RASTER_SUFFIXES)]
    if path.is_dir() or not rasters or ":" in (request.variable or ""):
        return None
    where = {"where": path.name, "option": request.option}
    if request.variable is None:
        names = [obvious_name(rasters, (), **where)]
    else:
        names = [find_name(name, rasters, **where) for name in request.variable.split(",")]
    cubes = [open_named(files[name], name.rpartition("/")[2], request) for name in names]
    return cubes[0] if len(cubes) == 1 else stack(cubes, request.pixel_size)


def _beside_metadata(path: Path, request: Selection) -> Raster:
    if scene := landsat.scene_of(path.name):
        beside = sorted(path.parent.iterdir())
        files = {item.name: str(item) for item in beside if landsat.scene_of(item.name) == scene}
    else:
        files = members(path.parent)
    if product := _open_product(path.parent, files, request):
        return replace(product, name=path.name)
    raise InputError(f"{path.name} describes a product, but its band files are not beside it.")


def _open_product(path: Path, files: dict[str, str], request: Selection) -> Raster | None:
    def metadata(pattern: re.Pattern[str]) -> str:
        return next((member_text(path, name) for name in files if pattern.search(name)), "")

    if found := list(filter(None, map(sentinel.BAND_FILE.search, files))):
        _only_scene(path, {file["scene"] for file in found})
        # A band may come in several pixel sizes. The nearest to the wanted one is kept.
        found.sort(key=lambda file: -abs(int(file["size"] or 0) - (request.pixel_size or 0)))
        table = sentinel.BANDS
    elif found := landsat.band_files(files):
        table = landsat.bands_of(_only_scene(path, {landsat.scene_of(f.string) for f in found}))
        found = [file for file in found if file["surface"]] or found
    else:
        return None
    chosen = {f"B{file['band']}": files[file.string] for file in found}
    text = metadata(sentinel.METADATA if table is sentinel.BANDS else landsat.METADATA)
    if dead := [band for band in table if landsat.is_dead(text, band)]:
        warn_input(
            f"{path.name}: {listing(dead)} did not work, and has no calibration. It is left out."
        )
    if not (bands := [band for band in table if band in chosen and band not in dead]):
        raise InputError(f"{path.name} holds none of its scene's reflective bands.")
    if table is sentinel.BANDS:
        fields: list[Any] = sentinel.calibration(path, text, found[0].string, bands)
    else:
        fields = landsat.calibration(path.name, text, found[0], bands)
    opened = (open_named(chosen[band], band, request) for band in bands)
    cubes = [replace(cube, **own) for cube, own in zip(opened, fields, strict=True)]
    size = request.pixel_size or min(cube.grid.pixel_size for cube in cubes)
    centres, widths = np.array([table[band] for band in bands], float).T
    cube = stack(cubes, size)
    return replace(cube, name=path.name, wavelengths=centres, widths=widths, band_names=bands)


def _only_scene(path: Path, scenes: set[str]) -> str:
    if len(scenes) > 1:
        raise InputError(
            f"{path.name} holds several scenes: {listing(sorted(scenes))}. Give one folder each, or"
            " name a scene's metadata file."
        )
    return scenes.pop()
