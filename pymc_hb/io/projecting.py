"""Shapes from their own coordinate system to an image's pixels."""

from collections.abc import Callable

import numpy as np
import shapely
from rasterio.crs import CRS

from pymc_hb.errors import InputError
from pymc_hb.io.grid import Grid, describe_extent, unwrapped

MARGIN, STEP = 1 / 120, 1 / 36_000
"""In turns of the Earth: what is kept around the image, and the longest straight edge."""
EQUATOR, FAR_AWAY = 4e7, -1e9


def _surroundings(crs: CRS, turn: float, grid: Grid) -> shapely.Geometry:
    """The image and its margin in longitude and latitude, under each of their numberings."""
    x, y = Grid(grid.shape, None, crs).to_map(*grid.outline(), grid.crs)
    is_known, margin = np.isfinite(x + y), MARGIN * turn
    x, y = np.unwrap(x[is_known], period=turn), y[is_known]
    if not is_known.all() or np.ptp(x) > turn / 2:  # It is around a pole, or shows half the Earth.
        return shapely.box(-2 * turn, -turn, 2 * turn, turn)
    box = np.array([x.min() - margin, y.min() - margin, x.max() + margin, y.max() + margin])
    return shapely.union_all([shapely.box(*box + k * np.array([turn, 0] * 2)) for k in (-1, 0, 1)])


def _transformed(shapes: np.ndarray, move: Callable) -> np.ndarray:
    """`move` takes x, y and the number of each point's single shape."""
    parts = shapely.get_coordinates(shapely.get_parts(shapes), return_index=True)[1]
    if not parts.size:
        return shapes.copy()
    moved = np.column_stack(move(*shapely.get_coordinates(shapes).T, parts))
    return shapely.set_coordinates(shapes.copy(), np.where(np.isnan(moved), np.inf, moved))


def projected(shapes: np.ndarray, crs: CRS | None, grid: Grid) -> np.ndarray:
    """A projection bends long edges, and has no sense far from its zone. So it sees neither."""
    is_far = np.zeros(len(shapes), bool)
    if crs is not None and grid.crs is not None and crs != grid.crs:
        if turn := Grid(grid.shape, None, crs).turn:
            shapes = _transformed(shapes, lambda x, y, parts: (unwrapped(x, parts, turn)[0], y))
            shapely.prepare(near := _surroundings(crs, turn, grid))
            is_far = ~shapely.intersects(near, shapes)
            is_cut = ~is_far & ~shapely.covers(near, shapes)
            shapes[is_cut] = shapely.intersection(shapely.make_valid(shapes[is_cut]), near)
        longest = STEP * (turn or EQUATOR / crs.units_factor[1])
        is_long = ~is_far & (shapely.length(shapes) > longest)
        shapes = shapes.copy()
        shapes[is_long] = shapely.segmentize(shapes[is_long], longest)
    found = _transformed(shapes, lambda x, y, parts: grid.to_pixels(x, y, crs, parts))
    (left, top, right, bottom), (height, width) = shapely.bounds(found).T, grid.shape
    is_off = (right < 0) | (bottom < 0) | (left > width) | (top > height)
    with np.errstate(invalid="ignore"):
        is_lost = is_far & ~(is_off & np.isfinite(left + top + right + bottom))
    found[is_lost] = shapely.transform(shapes[is_lost], lambda xy: xy + FAR_AWAY)
    return found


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
