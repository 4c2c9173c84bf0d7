"""Maps as cloud-optimised GeoTIFFs on the image's grid."""

import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import rasterio
import rasterio.shutil
import xarray as xr
from rasterio.errors import NotGeoreferencedWarning
from rasterio.windows import Window

from pymc_hb.files import GuardedFile
from pymc_hb.inference.pooling import no_class
from pymc_hb.inference.run import Run
from pymc_hb.io.grid import Grid
from pymc_hb.products.palette import CATEGORICAL, categories, class_colors, to_bytes
from pymc_hb.products.text import endmember_names, printable

BLOCK = 256
"""The side of a GeoTIFF's tiles, and the number of rows that are held at a time."""


def write_raster(run: Run, name: str, path: Path) -> None:
    """Write the map `name`, (y, x) or (y, x, band)."""
    tags = {"TIFFTAG_SOFTWARE": "pymc-hb", "PARTIAL": "yes" if run.partial else "no"}
    if name in CATEGORICAL:
        return _write_categories(path, tags, *categories(run, name))
    values, names = run.maps[name], run.class_names
    if values.ndim == 2:
        bands = [name]
    elif values.dims[2] == "class_id":
        bands = list(names.values())
    else:
        bands = endmember_names(values)
    if "comment" in values.attrs:
        tags["TIFFTAG_IMAGEDESCRIPTION"] = printable(values.attrs["comment"])
    with _new_geotiff(path, values, bands, tags, "float32", np.nan) as raster:
        if "class_id" in values.dims:
            for band, class_id in enumerate(names, 1):
                raster.update_tags(band, CLASS_ID=class_id)
        for window, strip in _strips(values):
            raster.write(strip.astype(np.float32, copy=False), window=window)


def write_labels(run: Run, path: Path) -> None:
    values, colors = run.maps["labels"], class_colors(run)
    blank = no_class(run.maps["class_id"].values)
    values = values.fillna(blank).astype(np.int32).assign_attrs(no_data=blank)
    _write_categories(path, {"TIFFTAG_SOFTWARE": "pymc-hb"}, values, run.class_names, colors)


def _strips(values: xr.DataArray) -> Iterator[tuple[Window, np.ndarray]]:
    """Runs of rows, as (band, rows, x)."""
    for row in range(0, values.shape[0], BLOCK):
        strip = np.atleast_3d(values[row : row + BLOCK].values)
        yield Window(0, row, strip.shape[1], len(strip)), strip.transpose(2, 0, 1)


@contextmanager
def _new_geotiff(
    path: Path,
    like: xr.DataArray,
    bands: list,
    tags: Mapping[str, str],
    dtype: str,
    no_data: float,
    legend: ElementTree.Element | None = None,
) -> Iterator[Any]:
    """A plain GeoTIFF to fill, from which `path` is then copied: GDAL makes a COG no other way."""
    grid = Grid.of(like)
    layout = {"tiled": True, "blockxsize": BLOCK, "blockysize": BLOCK, "compress": "packbits"}
    profile = {"height": grid.shape[0], "width": grid.shape[1], "count": len(bands), "dtype": dtype}
    profile |= {"crs": grid.crs, "transform": grid.transform, "nodata": no_data}
    profile |= layout | {"bigtiff": "if_safer"}
    with (
        tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent) as scratch,
        # GDAL would otherwise hold the written tiles, up to 5% of the machine's memory.
        rasterio.Env(GDAL_CACHEMAX=2**26),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        plain, final = (Path(scratch, name).absolute() for name in ("plain.tif", "final.tif"))
        files: list[GuardedFile] = []

        def opener(name: str, mode: str = "r") -> GuardedFile:
            files.append(GuardedFile(plain.with_name(Path(name).name), mode))
            return files[-1]

        with rasterio.open(plain.name, "w", driver="GTiff", opener=opener, **profile) as raster:
            raster.descriptions = [printable(band) for band in bands]
            raster.update_tags(**tags)
            yield raster
        for file in files:
            file.check()
        _optimise(plain, final, path)
        _write_sidecar(final, grid, legend)
        final.replace(path)
        if _sidecar(final).exists():
            _sidecar(final).replace(_sidecar(path))
        else:
            _sidecar(path).unlink(missing_ok=True)


def _optimise(plain: Path, final: Path, path: Path) -> None:
    options = {"compress": "deflate", "level": 1, "resampling": "nearest", "bigtiff": "if_safer"}
    try:
        rasterio.shutil.copy(plain, final, driver="COG", blocksize=BLOCK, **options)
        # GDAL does not report every write that fails. The last tile is the end of the file.
        with rasterio.open(final) as raster:
            column, row = ((size - 1) // BLOCK for size in (raster.width, raster.height))
            raster.block_size(raster.count, row, column)
            raster.read(raster.count, window=Window(raster.width - 1, raster.height - 1, 1, 1))
    except MemoryError:
        raise
    except Exception as error:  # The types of GDAL's errors are not public.
        raise OSError(f"Cannot write {path.name}. Is the disk full? {error}") from error


def _sidecar(path: Path) -> Path:
    return path.with_name(f"{path.name}.aux.xml")


def _write_sidecar(path: Path, grid: Grid, legend: ElementTree.Element | None) -> None:
    """What a GeoTIFF cannot hold, GDAL reads from a file beside it: a legend, and some CRSs."""
    root = ElementTree.Element("PAMDataset")
    _sidecar(path).unlink(missing_ok=True)
    with rasterio.open(path) as raster:
        if grid.crs is not None and raster.crs != grid.crs:
            ElementTree.SubElement(root, "SRS").text = grid.crs.to_wkt()
    root.extend([] if legend is None else [legend])
    if len(root):
        ElementTree.ElementTree(root).write(_sidecar(path), encoding="utf-8")


def _storage_for(ids: list[int], no_data: int) -> tuple[str, int]:
    """A type and a no-data value. Only the two unsigned types can have a colour table."""
    for dtype in ("uint8", "uint16"):
        top = int(np.iinfo(dtype).max)
        free = [value for value in (no_data, top) if value >= 0 and value not in ids]
        if free and min(ids) >= 0 and max(ids) <= top:
            return dtype, free[0]
    return "int32", no_data


def _write_categories(
    path: Path,
    tags: Mapping[str, str],
    values: xr.DataArray,
    names: Mapping[int, str],
    colors: Mapping[int, str],
) -> None:
    missing = int(values.attrs["no_data"])
    dtype, no_data = _storage_for(list(names) or [1], missing)
    legend = _legend(names, colors, dtype != "int32")
    with _new_geotiff(path, values, [values.name], tags, dtype, no_data, legend) as raster:
        if values.name != "clusters":
            raster.update_tags(1, **{f"CLASS_{i}": printable(name) for i, name in names.items()})
        if dtype != "int32":
            table = {i: (*to_bytes(color), 255) for i, color in colors.items()}
            raster.write_colormap(1, table | {no_data: (0, 0, 0, 0)})
        for window, strip in _strips(values):
            raster.write(np.where(strip == missing, no_data, strip).astype(dtype), window=window)


def _legend(
    names: Mapping[int, str], colors: Mapping[int, str], has_color_table: bool
) -> ElementTree.Element:
    """The category names and the attribute table."""
    add, band = ElementTree.SubElement, ElementTree.Element("PAMRasterBand", band="1")
    if has_color_table:
        listed = add(band, "CategoryNames")
        for value in range(max(names, default=0) + 1):
            add(listed, "Category").text = printable(names.get(value, ""))
    table = add(band, "GDALRasterAttributeTable", tableType="thematic")
    # The numbers are GDAL's GDALRATFieldType and GDALRATFieldUsage.
    fields = [("Value", 0, 5), ("Name", 2, 2), ("Red", 0, 6), ("Green", 0, 7), ("Blue", 0, 8)]
    for index, field in enumerate(fields):
        definition = add(table, "FieldDefn", index=str(index))
        for tag, content in zip(("Name", "Type", "Usage"), field, strict=True):
            add(definition, tag).text = str(content)
    for index, (value, name) in enumerate(names.items()):
        row = add(table, "Row", index=str(index))
        for cell in (value, name, *to_bytes(colors[value])):
            add(row, "F").text = printable(cell)
    return band
