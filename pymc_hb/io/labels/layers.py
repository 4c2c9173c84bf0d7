"""A layer of a vector file, through GDAL."""

import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio.raw
import shapely
from rasterio.crs import CRS

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.addresses import Address
from pymc_hb.io.files import find_name, first_bytes, listing, members, obvious_name, plain

_USUAL_LAYERS = ("labels", "training", "train")
_SHAPES_IN_JSON = re.compile(rb'"(features|coordinates|geometry|arcs)"')
Layer = tuple[np.ndarray, dict[str, np.ndarray], CRS | None]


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
    meta, _, geometries, columns = pyogrio.raw.read(
        source, layer=layer, force_2d=True, datetime_as_string=True
    )
    crs = CRS.from_user_input(meta["crs"]) if meta["crs"] else None
    if crs is not None and re.match(r'LOCAL_CS|ENGCRS|\w+\["Undefined', crs.to_wkt()):
        crs = None  # GeoPackage's way to say that there is none.
    return shapely.from_wkb(geometries, on_invalid="fix"), _fields(meta, columns), crs


def _fields(meta: dict[str, Any], columns: list[np.ndarray]) -> dict[str, np.ndarray]:
    return {
        str(_repaired(name)): np.frompyfunc(_repaired, 1, 1)(column)
        if column.dtype == object
        else column
        for name, column in zip(meta["fields"], columns, strict=True)
    }


def read_attributes(path: Path) -> dict[str, np.ndarray]:
    """The columns of a table without shapes."""
    with _sources(path) as sources:
        meta, _, _, columns = pyogrio.raw.read(sources[0], read_geometry=False)
    return _fields(meta, columns)


def read_layer(path: Path | Address, layer: str | None, option: str) -> Layer:
    """The shapes, the attributes by name, and the CRS."""
    is_json = path.suffix.lower() == ".json"
    if isinstance(path, Path) and is_json and not _SHAPES_IN_JSON.search(first_bytes(path, 10**6)):
        raise InputError(f"{path.name} is not GeoJSON: it has no features.")
    with _sources(path) as sources:
        layers = {
            str(name): source
            for source in sources
            for name, kind in pyogrio.list_layers(source)
            if kind
        }
        if not layers:
            raise InputError(f"{path.name} has no layer with shapes.")
        where = {"where": path.name, "option": option}
        if layer is not None:
            layer = find_name(layer, list(layers), **where)
        elif (
            len(layers) > 1
            and path.suffix.lower() in (".kml", ".kmz")
            and not any(plain(name) in _USUAL_LAYERS for name in layers)
        ):
            return _folders(
                path.name, {name: _read(source, name) for name, source in layers.items()}
            )
        else:
            layer = obvious_name(list(layers), _USUAL_LAYERS, **where)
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
