"""A layer of a vector file, through GDAL, and telling such files from rasters."""

import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from rasterio.crs import CRS

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.files import (
    Address,
    find_name,
    first_bytes,
    is_path,
    listing,
    located,
    members,
    obvious_name,
    plain,
)
from pymc_hb.io.tables import TABLE_SUFFIXES

ONE_LAYER = "a file with one layer"
_USUAL_LAYERS = ("labels", "training", "train")
_SHAPES_IN_JSON = re.compile(rb'"(features|coordinates|geometry|arcs)"')
Layer = tuple[np.ndarray, dict[str, np.ndarray], CRS | None]


def _pyogrio() -> Any:
    """It loads a second GDAL, which `predict` has no use for."""
    return import_module("pyogrio")


@contextmanager
def _sources(path: Path | Address) -> Iterator[list[str]]:
    """The names that GDAL opens the file by: for a zip, one for each data set in it."""
    if isinstance(path, Address):
        yield [path.for_gdal]
    elif path.suffix.lower() == ".zip":
        found = (
            re.match(r"(?i).*\.(shp|gpkg|geojson|kml|fgb|gdb)(?=/|$)", name)
            for name in members(path).values()
        )
        yield sorted({match[0] for match in found if match})
    elif "!" not in str(path):
        yield [str(path)]
    else:  # pyogrio would read the mark as the start of a path within an archive.
        with tempfile.TemporaryDirectory() as folder:
            for part in (p for p in path.parent.iterdir() if p.stem == path.stem):
                copy = shutil.copytree if part.is_dir() else shutil.copyfile
                copy(part, Path(folder, part.name.replace("!", "_")))
            yield [str(Path(folder, path.name.replace("!", "_")))]


def _repaired(value: Any) -> Any:
    """A shapefile without its .cpg is read as Latin-1, though most are UTF-8."""
    with suppress(AttributeError, UnicodeError):
        return value.encode("latin-1").decode("utf-8")
    return value


def _read(source: str, layer: str) -> Layer:
    options = {"layer": layer, "force_2d": True, "datetime_as_string": True}
    meta, _, geometries, columns = _pyogrio().raw.read(source, **options)
    crs = CRS.from_user_input(meta["crs"]) if meta["crs"] else None
    if crs is not None and re.match(r'LOCAL_CS|ENGCRS|\w+\["Undefined', crs.to_wkt()):
        crs = None  # GeoPackage's way to say that there is none.
    return shapely.from_wkb(geometries, on_invalid="fix"), _fields(meta, columns), crs


def _fields(meta: dict[str, Any], columns: list[np.ndarray]) -> dict[str, np.ndarray]:
    repair = np.frompyfunc(_repaired, 1, 1)
    columns = [repair(column) if column.dtype == object else column for column in columns]
    return {str(_repaired(name)): x for name, x in zip(meta["fields"], columns, strict=True)}


def read_attributes(path: Path) -> dict[str, np.ndarray]:
    """The columns of a table without shapes."""
    with _sources(path) as sources:
        meta, _, _, columns = _pyogrio().raw.read(sources[0], read_geometry=False)
    return _fields(meta, columns)


def read_layer(path: Path | Address, layer: str | None = None, option: str = ONE_LAYER) -> Layer:
    """The shapes, the attributes by name, and the CRS."""
    is_json = path.suffix.lower() == ".json"
    if isinstance(path, Path) and is_json and not _SHAPES_IN_JSON.search(first_bytes(path, 10**6)):
        raise InputError(f"{path.name} is not GeoJSON: it has no features.")
    with _sources(path) as sources:
        listed = (
            (*layer, source) for source in sources for layer in _pyogrio().list_layers(source)
        )
        layers = {str(name): source for name, kind, source in listed if kind}
        if not layers:
            raise InputError(f"{path.name} has no layer with shapes.")
        where = {"where": path.name, "option": option}
        is_kml, names = path.suffix.lower() in (".kml", ".kmz"), list(layers)
        if layer is not None:
            layer = find_name(layer, names, **where)
        elif len(names) > 1 and is_kml and not any(plain(name) in _USUAL_LAYERS for name in names):
            return _folders(path.name, {name: _read(layers[name], name) for name in names})
        else:
            layer = obvious_name(names, _USUAL_LAYERS, **where)
        return _read(layers[layer], layer)


def _folders(name: str, folders: dict[str, Layer]) -> Layer:
    """Google Earth's users keep a folder for each class, and GDAL makes each a layer."""
    shapes, fields, systems = zip(*folders.values(), strict=True)
    shared = [key for key in fields[0] if all(key in other for other in fields)]
    columns = {key: np.concatenate([part[key] for part in fields]) for key in shared}
    if "class" not in map(plain, columns):
        warn_input(f"{name}: its folders, {listing(folders)}, are the field 'class'.")
        columns["class"] = np.repeat(np.array(list(folders), object), list(map(len, shapes)))
    return np.concatenate(shapes), columns, systems[0]


_VECTOR_SUFFIXES = (
    ".gpkg", ".shp", ".shx", ".dbf", ".geojson", ".json", ".geojsonl", ".fgb", ".kml", ".kmz",
    ".gml", ".gdb", ".sqlite", ".zip",
)  # fmt: skip


def is_frame(source: Any) -> bool:
    """A GeoDataFrame, or a DataFrame with named columns. One with numbered columns is a grid."""
    has_names = any(isinstance(x, str) for x in getattr(source, "columns", ()))
    return hasattr(source, "total_bounds") or (hasattr(source, "to_csv") and has_names)


def is_raster(path: Path | Address) -> bool:
    suffix = path.suffix.lower()
    if isinstance(path, Path) and suffix == ".zip":
        vector = re.compile(r"(?i)\.(shp|gpkg|geojson|kml|fgb|gdb/.*)$")
        return not any(map(vector.search, members(path)))
    if isinstance(path, Path) and suffix == ".gpkg" and first_bytes(path, 6) == b"SQLite":
        return not has_layers(path)
    return suffix not in (*TABLE_SUFFIXES, *_VECTOR_SUFFIXES)


def has_layers(path: Path) -> bool:
    with suppress(_pyogrio().errors.DataSourceError):  # It has only raster tiles, or is damaged.
        return any(kind for _, kind in _pyogrio().list_layers(path))
    return False


def holds_shapes(source: Any) -> bool:
    """Whether it is a GeoDataFrame, or a file that is no raster."""
    return hasattr(source, "total_bounds") or (is_path(source) and not is_raster(located(source)))
