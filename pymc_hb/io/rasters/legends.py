"""Class names and colours, from a raster and from the files that GIS programs keep beside it."""

import os
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import rasterio.shutil
from rasterio.io import MemoryFile

from pymc_hb.errors import warn_input
from pymc_hb.io.files import plain
from pymc_hb.io.layers import read_attributes

Legend = tuple[dict[int, str], dict[int, str]]
"""Names and colours, by value."""


def _parsed(path: Path) -> ElementTree.Element:
    try:
        return ElementTree.parse(path).getroot()
    except (OSError, ElementTree.ParseError):
        return ElementTree.Element("absent")


def _described(dataset: Any) -> ElementTree.Element:
    """The first band as a VRT describes it, which is the only way that rasterio shows its names."""
    with MemoryFile(ext=".vrt") as file:
        rasterio.shutil.copy(dataset, file.name, driver="VRT")
        text = file.read().decode("utf-8", "replace")
    return ElementTree.fromstring(text).findall("VRTRasterBand")[0]


def _from_columns(columns: dict[str, np.ndarray]) -> Legend:
    """The legend in an attribute table. Without a column of values, its rows are the values."""
    columns = {plain(name): column for name, column in columns.items()}
    texts = [name for name, column in columns.items() if column.dtype == object and column.any()]
    texts.sort(key=lambda name: (name != "name", not re.search("name|class|label|cover", name)))
    count = len(next(iter(columns.values()), ()))
    values = [int(float(value)) for value in columns.get("value", range(count))]
    names = dict(zip(values, columns[texts[0]], strict=True)) if texts else {}
    if not {"red", "green", "blue"} <= set(columns):
        return names, {}
    rgb = np.nan_to_num(np.array([columns[name] for name in ("red", "green", "blue")], float).T)
    rgb = (rgb * (255 if rgb.max(initial=0) <= 1 else 1)).round().clip(0, 255).astype(np.uint8)
    return names, {v: "#" + color.tobytes().hex() for v, color in zip(values, rgb, strict=True)}


def _gdal_table(band: ElementTree.Element) -> Legend:
    rows = [[cell.text or "" for cell in row] for row in band.iterfind("*/Row")]
    columns: dict[str, np.ndarray] = {}
    for index, field in enumerate(band.iterfind("GDALRasterAttributeTable/FieldDefn")):
        # GDAL's codes: the usage 5 is the value and 2 the name; the type 2 is text.
        name = {"5": "value", "2": "name"}.get(field.findtext("Usage", ""), field.findtext("Name"))
        kind = object if field.findtext("Type") == "2" else str
        columns.setdefault(name or "", np.array([row[index] for row in rows], kind))
    return _from_columns(columns)


def _arcgis_table(path: Path) -> Legend:
    import pyogrio

    tables = (path.with_name(stem + ".vat.dbf") for stem in (path.name, path.stem))
    if (table := next(filter(Path.is_file, tables), None)) is None:
        return {}, {}
    try:
        return _from_columns(read_attributes(table))
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, ValueError):
        warn_input(f"{table.name} cannot be read, so the classes do not get its names.")
        return {}, {}


def _qgis_style(path: Path) -> Legend:
    names, colors = {}, {}
    for entry in _parsed(path.with_suffix(".qml")).iter("paletteEntry"):
        value, label = entry.get("value", ""), entry.get("label", "")
        if value.isdecimal():
            names[int(value)] = "" if label == value else label
            colors[int(value)] = entry.get("color", "")
    return names, colors


def read_legend(dataset: Any) -> Legend:
    """The legend of a raster that rasterio has open."""
    band, path = _described(dataset), Path(dataset.name)
    listed = {i: item.text or "" for i, item in enumerate(band.iterfind("CategoryNames/Category"))}
    legends = [_gdal_table(band), (listed, {})]
    if os.path.isfile(path):
        legends = [_qgis_style(path), legends[0], _arcgis_table(path), legends[1]]
    names = {value: name.strip() for some, _ in legends for value, name in some.items() if name}
    colors = (pair for _, some in reversed(legends) for pair in some.items())
    return names, {value: color for value, color in colors if len(color) == 7 and color[0] == "#"}
