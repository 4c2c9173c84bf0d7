"""Shapes with their attributes, from a vector file or a table, in an image's pixels."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from rasterio.crs import CRS

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.files import Address, first_bytes, is_path, listing, located, plain, reading
from pymc_hb.io.grid import Grid
from pymc_hb.io.layers import ONE_LAYER, read_layer
from pymc_hb.io.projecting import extent_of, in_pixels
from pymc_hb.io.tables import TABLE_SUFFIXES, NumberFormat, Row, Sheet, read_table, split_text

# The names of the (x, y) columns in each system.
_COORDINATE_NAMES = {
    "degrees": (
        r"(decimal)?(lon|long|lng|longitude)(deg|dd|wgs84)?",
        r"(decimal)?(lat|latitude)(deg|dd|wgs84)?",
    ),
    "map": (
        r"(point|map|utm|coord)?(x|east|easting)(coord|coordinate|m|utm)?",
        r"(point|map|utm|coord)?(y|north|northing)(coord|coordinate|m|utm)?",
    ),
    "wkt": ("e?wk[tb](geom(etry)?)?|geo(m|metry|json|shape)?|thegeom|shape",) * 2,
    "pixels": (r"(pixel)?(col|column|sample)(index)?", r"(pixel)?(row|line)(index)?"),
}


@dataclass(frozen=True)
class Shapes:
    """Shapes in (column, row) coordinates, with their attributes as text ("" for none)."""

    name: str
    shapes: np.ndarray
    fields: dict[str, list[str]]
    extent: str  # As the file gives it, for messages.
    number_format: NumberFormat
    lines: list[int] | None = None
    typed: dict[str, np.ndarray] | None = None
    """The attributes as the file types them, if it does."""
    has_crs: bool = True
    """False for a layer that names none. A table's coordinates follow their own rules."""

    def attributes(self, index: int) -> dict[str, Any]:
        found: dict[str, Any] = {name: cells[index] for name, cells in self.fields.items()}
        numbers = {n: c for n, c in (self.typed or {}).items() if c.dtype.kind in "iuf"}
        return found | {name: column[index].item() for name, column in numbers.items()}

    def polygons(self) -> np.ndarray:
        areas = self.shapes[shapely.get_dimensions(self.shapes) == 2]
        return areas[np.isfinite(shapely.bounds(areas)).all(axis=1)]

    def places(self, indices: np.ndarray) -> str:
        numbers = [self.lines[i] if self.lines else i + 1 for i in indices.tolist()]
        return f"{'line' if self.lines else 'feature'} {listing(numbers)}"

    def place(self, index: int) -> str:
        """Where a feature is in its file, for messages."""
        position = f"line {self.lines[index]}" if self.lines else f"feature {index + 1}"
        return f"{self.name}, {position}"


def read_shapes(
    source: Any,
    grid: Grid,
    layer: str | None = None,
    option: str = ONE_LAYER,
    by_rows: bool = False,
) -> Shapes:
    """From a file, a GeoDataFrame, a GeoSeries, or a DataFrame of coordinates.

    With `by_rows`, a table's row and col count before its other coordinates.
    """
    if is_path(source) or isinstance(source, Address):
        path = source if isinstance(source, Address) else located(source)
        with reading(path):
            return _from_file(path, grid, layer, option, by_rows)
    with reading("the shapes"):
        if not hasattr(source, "total_bounds"):
            table = split_text("The DataFrame", "sep=,\n" + source.to_csv(index=False))
            return _read_coordinates(table, grid, False)
        kinds = source.dtypes.items() if source.ndim == 2 else ()
        columns = {str(n): source[n].to_numpy() for n, kind in kinds if kind.name != "geometry"}
        crs = CRS.from_wkt(source.crs.to_wkt()) if source.crs else None
        shapes = shapely.force_2d(source.geometry.to_numpy())
        return _features("The GeoDataFrame", shapes, columns, crs, grid)


def _from_file(
    path: Path | Address, grid: Grid, layer: str | None, option: str, prefer_pixels: bool
) -> Shapes:
    if path.suffix.lower() in TABLE_SUFFIXES:
        if isinstance(path, Address):
            raise InputError(f"{path} is a table, which must be a file on this computer.")
        return _read_coordinates(read_table(path, layer, option), grid, prefer_pixels)
    shapes, columns, crs = read_layer(path, layer, option)
    # GDAL takes a GeoJSON without a CRS for degrees, and QGIS saves so what is drawn on a picture.
    if grid.transform is None and isinstance(path, Path) and "json" in path.suffix.lower():
        (west, south, east, north), (height, width) = shapely.total_bounds(shapes), grid.shape
        is_on_pixels = west >= -1 and east <= width + 1 and -height - 1 <= south < north - 1 <= 0
        if is_on_pixels and b'"crs"' not in first_bytes(path, 4096):
            warn_input(f"{path.name} names no CRS, and is taken to be drawn on the image's pixels.")
            crs = None
    return _features(path.name, shapes, columns, crs, grid)


def _features(
    name: str, shapes: np.ndarray, columns: dict[str, np.ndarray], crs: CRS | None, grid: Grid
) -> Shapes:
    fields = {key: [_as_text(value) for value in column] for key, column in columns.items()}
    extent, shapes = extent_of(name, shapes, crs), in_pixels(name, shapes, crs, grid)
    return Shapes(name, shapes, fields, extent, NumberFormat(name, "."), None, columns, bool(crs))


def _read_coordinates(table: Sheet, grid: Grid, prefer_pixels: bool) -> Shapes:
    """Read a table with a header, and in each row a pair of coordinates or a shape as text."""
    header, pairs = _find_header(table)
    rows = table.rows_under(header)
    table.warn_of_comments(header.line, len(header.cells))
    if "wkt" in pairs:
        shapes, crs = parse_shapes(table.name, [(row[pairs["wkt"][0]], row.line) for row in rows])
        if crs is None and grid.crs and np.all(abs(shapely.total_bounds(shapes)) <= (360, 90) * 2):
            crs = CRS.from_epsg(4326)
        extent = extent_of(table.name, shapes, crs)
        shapes = in_pixels(table.name, shapes, crs, grid)
    else:
        shapes, extent = _points(table, header, rows, pairs, grid, prefer_pixels)
    coordinate_columns = {column for pair in pairs.values() for column in pair}
    fields: dict[str, list[str]] = {}
    for column, name in enumerate(header.cells):
        if name and column not in coordinate_columns:
            key = f"{name} (column {column + 1})" if name in fields else name
            fields[key] = [_as_text(row[column]) for row in rows]
    numbers = table.number_format([cell for row in rows for cell in row.cells])
    return Shapes(table.name, shapes, fields, extent, numbers, [row.line for row in rows])


def _points(
    table: Sheet,
    header: Row,
    rows: list[Row],
    pairs: dict[str, tuple[int, int]],
    grid: Grid,
    prefer_pixels: bool,
) -> tuple[np.ndarray, str]:
    """Points in pixels, and their extent as the table gives it."""

    def read(system: str) -> np.ndarray:
        numbers = table.number_format([row[column] for row in rows for column in pairs[system]])
        return np.array([[numbers.parse(row[i], row.line) for row in rows] for i in pairs[system]])

    is_plain = grid.crs is None or prefer_pixels
    preference = ("pixels", "map", "degrees") if is_plain else ("degrees", "map", "pixels")
    system = next(name for name in preference if name in pairs)
    if system == "pixels" and "map" in pairs and grid.transform is None and not prefer_pixels:
        others = read("map")
        is_inside = np.all((others.T >= 0) & (grid.shape[::-1] > others.T))
        if is_inside and np.any(abs(others - read("pixels")) >= 1):
            names = [" and ".join(header[i] for i in pairs[key]) for key in ("pixels", "map")]
            # Surveys number their samples and their lines.
            system = "map" if "sample" in names[0].lower() else "pixels"
            warn_input(
                f"{table.name} has two pairs of columns that could be pixels: {names[0]}, and"
                f" {names[1]}. {names[system == 'map']} are used. Rename them if that is wrong."
            )
    x, y = read(system)
    crs = CRS.from_epsg(4326) if system == "degrees" else None
    shapes = shapely.points(x, y)
    shapes[np.isnan(x + y)] = None
    extent = extent_of(table.name, shapes, crs)
    if system != "pixels":
        return in_pixels(table.name, shapes, crs, grid), extent
    down, across = (f"{np.nanmin(axis):g} to {np.nanmax(axis):g}" for axis in (y, x))
    return shapes, f"rows {down} and columns {across}, counted from 0"


def _find_header(table: Sheet) -> tuple[Row, dict[str, tuple[int, int]]]:
    """The first row that names coordinates, and their columns in each system that it has."""
    for row in table.rows[:100]:
        pairs, cells = {}, list(map(_bare, row.cells))
        for system, patterns in _COORDINATE_NAMES.items():
            x, y = ([i for i, c in enumerate(cells) if re.fullmatch(p, c)] for p in patterns)
            if x and y:
                pairs[system] = (x[0], y[0])
        if "wkt" in pairs and not any(is_shape(r[pairs["wkt"][0]]) for r in table.rows[:200]):
            del pairs["wkt"]
        if pairs:
            return row, pairs
    widest = max(table.rows[:5], key=lambda row: len(row.cells))
    raise InputError(
        f"{table.name} needs a header that names the columns x and y, lon and lat, or row and col. "
        f"Line {widest.line} has: {listing(cell[:30] for cell in widest.cells)}."
    )


def _bare(name: str) -> str:
    """A column name without a unit in brackets."""
    return plain(re.sub(r"[(\[].*", "", name))


def _as_text(value: Any) -> str:
    if isinstance(value, float | np.floating):
        # GDAL gives whole numbers as floats once one of them is missing.
        return "" if np.isnan(value) else np.format_float_positional(value, trim="-")
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    return "" if value is None or str(value) in ("<NA>", "NaT") else " ".join(str(value).split())


_WKB = re.compile(r"0[01][\da-fA-F]{40,}")


def is_shape(cell: str) -> bool:
    found = re.search(r"(?i)(point|polygon|string)\s*z?\s*\(|[\"']coordinates[\"']", cell)
    return bool(found or _WKB.fullmatch(cell))


def _parse(cell: str) -> tuple[Any, str | None]:
    if cell.startswith("{"):
        found = json.loads(cell if '"' in cell else cell.replace("'", '"'))
        # Earth Engine names the CRS of a shape that is not in degrees.
        crs = (found.get("crs") or {}).get("properties", {}).get("name")
        return shapely.from_geojson(json.dumps(found.get("geometry", found))), crs
    if _WKB.fullmatch(cell):
        shape = shapely.from_wkb(cell)
        return shape, f"EPSG:{code}" if (code := shapely.get_srid(shape)) else None
    system, _, text = cell.rpartition(";")
    crs = system.upper().replace("SRID=", "EPSG:")
    return shapely.from_wkt(" ".join(text.split())), crs or None


def parse_shapes(name: str, cells: list[tuple[str, int]]) -> tuple[np.ndarray, CRS | None]:
    """The shapes of cells with their line numbers, None for an empty one, and any CRS they name."""
    shapes, systems = np.full(len(cells), None), set()
    for index, (cell, line) in enumerate(cells):
        if not cell:
            continue
        try:
            shapes[index], system = _parse(cell)
        except (ValueError, shapely.errors.ShapelyError) as error:
            problem = f"{cell[:40]!r} is not a shape in WKT or GeoJSON"
            raise InputError(f"{name}, line {line}: {problem}.") from error
        systems.add(system)
    if len(systems) > 1:
        raise InputError(f"{name} has shapes in several CRSs: {listing(systems)}. Use one.")
    system = next(iter(systems), None)
    return shapely.force_2d(shapes), CRS.from_user_input(system) if system else None
