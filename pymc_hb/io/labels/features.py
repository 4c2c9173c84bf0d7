"""Labelled shapes, from a vector file or a table of coordinates, in an image's pixels."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from rasterio.crs import CRS

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.addresses import Address
from pymc_hb.io.files import first_bytes, listing, plain
from pymc_hb.io.grid import Grid, describe_extent
from pymc_hb.io.labels.layers import read_layer
from pymc_hb.io.labels.projecting import projected
from pymc_hb.io.text.geometries import is_shape, parse_shapes
from pymc_hb.io.text.numbers import NumberFormat
from pymc_hb.io.text.tables import TABLE_SUFFIXES, Row, Sheet, read_table, split_text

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

    def places(self, indices: np.ndarray) -> str:
        numbers = [self.lines[i] if self.lines else i + 1 for i in indices.tolist()]
        return f"{'line' if self.lines else 'feature'} {listing(numbers)}"

    def place(self, index: int) -> str:
        """Where a feature is in its file, for messages."""
        position = f"line {self.lines[index]}" if self.lines else f"feature {index + 1}"
        return f"{self.name}, {position}"


def read_features(
    path: Path | Address, grid: Grid, layer: str | None, option: str, prefer_pixels: bool = False
) -> Shapes:
    """With `prefer_pixels`, a table's row and col count before its other coordinates."""
    if path.suffix.lower() in TABLE_SUFFIXES:
        if isinstance(path, Address):
            raise InputError(f"{path} is a table, which must be a file on this computer.")
        return _read_coordinates(read_table(path, layer, option), grid, prefer_pixels)
    shapes, columns, crs = read_layer(path, layer, option)
    # GDAL takes a GeoJSON without a CRS for degrees, and QGIS saves so what is drawn on a picture.
    if (
        grid.transform is None
        and isinstance(path, Path)
        and "json" in path.suffix.lower()
        and b'"crs"' not in first_bytes(path, 4096)
    ):
        west, south, east, north = shapely.total_bounds(shapes)
        if (
            west >= -1
            and east <= grid.shape[1] + 1
            and -grid.shape[0] - 1 <= south < north - 1 <= 0
        ):
            warn_input(f"{path.name} names no CRS, and is taken to be drawn on the image's pixels.")
            crs = None
    return _features(path.name, shapes, columns, crs, grid)


def read_shapes(source: Path | Address | Any, grid: Grid) -> Shapes:
    """The shapes of a file or a GeoDataFrame, where they are not labels."""
    if isinstance(source, Path | Address):
        return read_features(source, grid, None, "a file with one layer")
    return from_frame(source, grid)


def from_frame(frame: Any, grid: Grid) -> Shapes:
    """The features of a GeoDataFrame, a GeoSeries, or a DataFrame of coordinates."""
    if not hasattr(frame, "total_bounds"):
        return _read_coordinates(
            split_text("The DataFrame", "sep=,\n" + frame.to_csv(index=False)), grid, False
        )
    kinds = frame.dtypes.items() if frame.ndim == 2 else ()
    columns = {str(name): frame[name].to_numpy() for name, kind in kinds if kind.name != "geometry"}
    crs = CRS.from_wkt(frame.crs.to_wkt()) if frame.crs else None
    return _features(
        "The GeoDataFrame", shapely.force_2d(frame.geometry.to_numpy()), columns, crs, grid
    )


def _features(
    name: str, shapes: np.ndarray, columns: dict[str, np.ndarray], crs: CRS | None, grid: Grid
) -> Shapes:
    fields = {key: [_as_text(value) for value in column] for key, column in columns.items()}
    extent, shapes = extent_of(name, shapes, crs), in_pixels(name, shapes, crs, grid)
    return Shapes(
        name,
        shapes,
        fields,
        extent,
        NumberFormat(name, "."),
        typed=columns,
        has_crs=crs is not None,
    )


def _read_coordinates(table: Sheet, grid: Grid, prefer_pixels: bool) -> Shapes:
    """Read a table with a header, and in each row a pair of coordinates or a shape as text."""
    header, pairs = _find_header(table)
    rows = [
        row
        for row in table.rows
        if row.line > header.line and not row.is_comment and row.cells != header.cells
    ]
    table.check_width(rows, len(header.cells))
    table.warn_of_comments(header.line, len(header.cells))
    if "wkt" in pairs:
        shapes, crs = parse_shapes(table.name, [(row[pairs["wkt"][0]], row.line) for row in rows])
        if crs is None and grid.crs and np.all(abs(shapely.total_bounds(shapes)) <= (360, 90) * 2):
            crs = CRS.from_epsg(4326)
        extent, shapes = (
            extent_of(table.name, shapes, crs),
            in_pixels(table.name, shapes, crs, grid),
        )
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
        if np.all((others.T >= 0) & (grid.shape[::-1] > others.T)) and np.any(
            abs(others - read("pixels")) >= 1
        ):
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
    return shapes, (
        f"rows {np.nanmin(y):g} to {np.nanmax(y):g} and columns {np.nanmin(x):g} to "
        f"{np.nanmax(x):g}, counted from 0"
    )


def _find_header(table: Sheet) -> tuple[Row, dict[str, tuple[int, int]]]:
    """The first row that names coordinates, and their columns in each system that it has."""
    for row in table.rows[:100]:
        pairs = {}
        for system, patterns in _COORDINATE_NAMES.items():
            x, y = (
                [i for i, cell in enumerate(row.cells) if re.fullmatch(pattern, _bare(cell))]
                for pattern in patterns
            )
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


def extent_of(name: str, shapes: np.ndarray, crs: CRS | None) -> str:
    if not shapely.get_num_coordinates(shapes).any():
        raise InputError(f"{name} has no shapes or coordinates, so it holds no labels.")
    return describe_extent(tuple(shapely.total_bounds(shapes)), crs)


def in_pixels(name: str, shapes: np.ndarray, crs: CRS | None, grid: Grid) -> np.ndarray:
    if grid.transform is not None:
        return projected(shapes, crs, grid)
    if crs is not None:
        raise InputError(
            f"{name} is in map coordinates, {extent_of(name, shapes, crs)}, but the image is "
            f"{grid.extent()}. Give the labels as a raster, or as a CSV with row and col."
        )
    # QGIS draws an image without georeferencing below the x axis.
    is_below_axis = shapely.total_bounds(shapes)[1] < 0 and shapely.total_bounds(shapes)[3] <= 0
    return shapely.transform(shapes, lambda xy: xy * (1, -1)) if is_below_axis else shapes
