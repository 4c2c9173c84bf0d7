"""The connected regions of a class map, as a GeoPackage of polygons that holds its own style."""

import shutil
import tempfile
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from rasterio import Affine
from rasterio.features import shapes
from scipy import ndimage

from pymc_hb.errors import InputError
from pymc_hb.files import whole_file
from pymc_hb.inference.run import Run
from pymc_hb.io.grid import Grid, apply_affine
from pymc_hb.io.maps import strips
from pymc_hb.products.class_map import ClassMap, class_map
from pymc_hb.products.styles import polygon_style
from pymc_hb.products.tables import add_layer

BATCH = 1_000_000
"""GDAL holds all the polygons that it traces, so it is given about this many corners at a time."""


def _numbered(positions: np.ndarray, n_classes: int) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's region from 1, by class and then from the top; and each class's regions."""
    regions, own = np.zeros(positions.shape, np.int32), np.empty(positions.shape, np.int32)
    counts = np.zeros(n_classes, int)
    for j in range(n_classes):
        if (is_class := positions == j).any():
            found = ndimage.label(is_class, output=own)
            np.add(own, np.int32(counts.sum()), out=regions, where=is_class)
            counts[j] = found
    return regions, counts


def _sums(mapped: ClassMap, positions: np.ndarray, regions: np.ndarray) -> dict[str, np.ndarray]:
    """By region, with 0 for no data: sums over its pixels, its rows, and its runs along rows."""
    size = regions.max() + 1
    sums = {"pixels": np.zeros(size, int), "top": np.full(size, len(regions), np.int32)}
    sums["bottom"], sums["runs"] = np.zeros(size, np.int32), np.zeros(size, int)
    for rows in strips(len(regions)):
        own, parts = regions[rows].ravel(), {}
        np.add.at(sums["pixels"], own, 1)
        np.add.at(sums["runs"], own[np.diff(own, prepend=0) != 0], 1)
        sums["top"][own], sums["bottom"][own] = np.minimum(sums["top"][own], rows.start), rows.stop
        if mapped.hectares:
            parts["hectares"] = mapped.hectares(np.r_[rows])
        if mapped.probabilities is not None:
            shares, chosen = mapped.probabilities[rows].values, positions[rows, :, None]
            parts["mean_probability"] = np.take_along_axis(shares, chosen, -1).astype(float)
        for name, values in parts.items():
            np.add.at(sums.setdefault(name, np.zeros(size)), own, np.nan_to_num(values.ravel()))
    return sums


def _traced(window: np.ndarray, first: int, last: int, top: int) -> np.ndarray:
    """The polygons of the regions `first` to `last`, in columns and rows."""
    found = np.empty(last - first + 1, object)
    wanted = (window >= first) & (window <= last)
    # Half a pixel off, because GDAL takes the identity for no transform at all.
    for outline, region in shapes(window, wanted, transform=Affine.translation(0.5, top)):
        shell, *holes = map(shapely.linearrings, outline["coordinates"])
        found[int(region) - first] = shapely.polygons(shell, holes or None)
    return found


def polygons(mapped: ClassMap) -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
    """Batches of regions, joined by their pixels' sides: their attributes and their shapes."""
    positions = mapped.positions()
    regions, counts = _numbered(positions, len(mapped.ids))
    sums = _sums(mapped, positions, regions)
    del positions
    # QGIS draws an image without georeferencing below the x axis.
    transform = Grid.of(mapped.values).transform or Affine.scale(1, -1)

    def placed(corners: np.ndarray) -> np.ndarray:
        return np.column_stack(apply_affine(transform, corners[:, 0] - 0.5, corners[:, 1]))

    # A run has two corners or so, and a polygon costs as much as ten.
    batch = np.cumsum(2 * sums.pop("runs")[1:] + 10) // BATCH
    for first, end in pairwise([*1 + np.flatnonzero(np.diff(batch, prepend=-1)), len(batch) + 1]):
        table = pd.DataFrame({name: values[first:end] for name, values in sums.items()})
        top, bottom = table.pop("top").min(), table.pop("bottom").max()
        ids = mapped.ids[np.searchsorted(counts.cumsum(), first + table.index)]
        table.insert(0, "class", ids)
        table.insert(1, "name", table["class"].map(mapped.names))
        if "mean_probability" in table:
            table["mean_probability"] /= table["pixels"]
        outlines = _traced(regions[top:bottom], first, end - 1, top)
        yield table, shapely.transform(outlines, placed)


LAYER = "classes"


def _style_table(run: Run) -> pd.DataFrame:
    """QGIS's table of styles. A classes.qml beside the file would be that of classes.tif."""
    row = {"f_table_catalog": "", "f_table_schema": "", "f_table_name": LAYER}
    row |= {"f_geometry_column": "geom", "styleName": LAYER, "styleQML": polygon_style(run)}
    about = {"styleSLD": "", "useAsDefault": True, "description": "Made by pymc-hb"}
    return pd.DataFrame([row | about | {"owner": "", "ui": "", "update_time": ""}])


def write_polygons(run: Run, path: Path) -> None:
    from pyogrio.errors import DataLayerError, DataSourceError

    mapped = class_map(run)
    crs = Grid.of(mapped.values).crs
    # pyogrio would read an exclamation mark as the start of a path within an archive.
    home = None if "!" in str(path.absolute()) else path.absolute().parent
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=home) as folder:
        file = Path(folder, "polygons.gpkg")
        try:
            for table, outlines in polygons(mapped):
                add_layer(file, LAYER, table, outlines, "Polygon", crs, append=file.exists())
            if not file.exists():
                raise InputError("The class map has no pixel with data, and so no polygons.")
            add_layer(file, "layer_styles", _style_table(run), None, None, None)
        except (DataLayerError, DataSourceError) as error:
            raise OSError(f"Cannot write {path.name}. Is the disk full? {error}") from error
        with whole_file(path) as scratch:
            shutil.move(file, scratch)
