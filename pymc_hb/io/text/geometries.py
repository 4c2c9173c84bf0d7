"""Shapes in the cells of a table: WKT, GeoJSON, or WKB in hexadecimal as PostGIS exports it."""

import json
import re
from typing import Any

import numpy as np
import shapely
from rasterio.crs import CRS

from pymc_hb.errors import InputError
from pymc_hb.io.files import listing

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
    return shapely.from_wkt(" ".join(text.split())), system.upper().replace(
        "SRID=", "EPSG:"
    ) or None


def parse_shapes(name: str, cells: list[tuple[str, int]]) -> tuple[np.ndarray, CRS | None]:
    """The shapes of cells with their line numbers, None for an empty one, and any CRS they name."""
    shapes, systems = np.full(len(cells), None), set()
    for index, (cell, line) in enumerate(cells):
        if not cell:
            continue
        try:
            shapes[index], system = _parse(cell)
        except (ValueError, shapely.errors.ShapelyError) as error:
            raise InputError(
                f"{name}, line {line}: {cell[:40]!r} is not a shape in WKT or GeoJSON."
            ) from error
        systems.add(system)
    if len(systems) > 1:
        raise InputError(
            f"{name} has shapes in several CRSs: {listing(systems)}. Save them in one."
        )
    system = next(iter(systems), None)
    return shapely.force_2d(shapes), CRS.from_user_input(system) if system else None
