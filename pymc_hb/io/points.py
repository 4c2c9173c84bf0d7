"""Validation points, read back however a spreadsheet or a GIS saved them."""

import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.files import existing_path, find_name, is_path, plain, reading
from pymc_hb.io.grid import Grid
from pymc_hb.io.layers import is_raster
from pymc_hb.io.shapes import read_shapes
from pymc_hb.io.tables import TABLE_SUFFIXES

DESIGN = ("stratum", "stratum_pixels", "stratum_points")
SEAL, OLD_TRUTH = "design", "truth_old"
_PLACE = ["col", "row"]
_OPTION = "field (--field)"


def is_seal(cell: Any) -> bool:
    return isinstance(cell, str) and bool(re.fullmatch("[a-zA-Z2-7]{32}", cell.strip()))


def _places(found: Any) -> np.ndarray:
    """(n, 2): the column and the row of each feature, with fractions."""
    if not np.isin(shapely.get_type_id(found.shapes), (-1, 0, 4)).all():
        raise InputError(f"{found.name} holds lines or polygons. Areas are estimated from points.")
    return shapely.bounds(found.shapes)[:, :2]


def _without_affixes(table: pd.DataFrame) -> pd.DataFrame:
    """A tool for interpreting points, or a join, may put its own mark on each of our columns."""
    found = (re.fullmatch(f"(.*)(?:{DESIGN[1]}|{SEAL})(.*)", str(name)) for name in table)
    affixes = [match.groups() for match in found if match]
    before, after = min(affixes, key=lambda pair: len("".join(pair)), default=("", ""))
    ours = (*DESIGN, SEAL, OLD_TRUTH, "truth", *_PLACE)
    return table.rename(columns={before + name + after: name for name in ours if name not in table})


def _read(path: Path, grid: Grid) -> tuple[pd.DataFrame, np.ndarray]:
    """The table, and where its coordinates put each point."""
    found = read_shapes(path, grid, by_rows=True)
    table, lines = pd.DataFrame(found.fields), found.lines or range(1, len(found.shapes) + 1)
    table = _without_affixes(table)
    # A shapefile cuts names to ten letters.
    names = {plain(form): name for name in (*DESIGN[1:], *_PLACE) for form in (name, name[:10])}
    for column in list(table):
        if name := names.get(plain(str(column))):
            cells = zip(table.pop(column), lines, strict=True)
            table[name] = [found.number_format.parse(cell, line) for cell, line in cells]
    places = _places(found)
    if path.suffix.lower() in TABLE_SUFFIXES and grid.crs is not None:
        table[_PLACE] = np.floor(places)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # They were given above.
                places = _places(read_shapes(path, grid))
        except InputError as error:
            warn_input(f"The points count at their row and col, unchecked by x and y: {error}")
    return table, places


def _table(points: Any, grid: Grid) -> tuple[pd.DataFrame, np.ndarray]:
    """As `_read`, from a file or from a table in memory."""
    if is_path(points):
        return _read(existing_path(points), grid)
    try:
        table = _without_affixes(pd.DataFrame(points).reset_index(drop=True))
    except (TypeError, ValueError) as error:
        raise InputError(f"The points must be a table or a file: {error}") from error
    if hasattr(points, "total_bounds") and grid.transform is not None:
        return table, _places(read_shapes(points, grid))
    if {"x", "y"} <= set(table) and grid.transform is not None:
        x, y = (pd.to_numeric(table[axis], "coerce").to_numpy(float) for axis in "xy")
        return table, np.column_stack(grid.to_pixels(x, y, None))
    if not set(_PLACE) <= set(table):
        raise InputError("The points need the columns row and col, or x and y in the map's CRS.")
    return table, np.full((len(table), 2), np.nan)


def _is_inside(places: np.ndarray, grid: Grid) -> np.ndarray:
    return ((places >= 0) & (places < grid.shape[::-1])).all(1)


def _compare(drawn: np.ndarray, places: np.ndarray, grid: Grid) -> None:
    """Refuse points whose coordinates are those of another grid than their rows and columns."""
    if not (has_both := ~np.isnan(drawn + places).any(1)).any():
        return
    shifts = (np.floor(places) - drawn)[has_both].clip(-1e9, 1e9)
    shift = np.median(shifts, axis=0)
    # Moved points and rounded coordinates scatter. Another grid shifts them all one way.
    is_shifted = (abs(shift) > np.maximum(0.5, np.median(abs(shifts - shift), axis=0))).any()
    if is_shifted or _is_inside(places[has_both], grid).mean() < 0.5:
        raise InputError(
            "The points were drawn for another image: their coordinates lie about"
            f" {np.hypot(*np.median(abs(shifts), axis=0)):,.0f} pixels from their row and col on"
            f" this map, which covers {grid.extent()}. If only the coordinates were changed,"
            " remove them."
        )
    if moved := int(shifts.any(1).sum()):
        warn_input(
            f"{moved} points were moved. They count where they were drawn, at their row and col,"
            " so their truth must be that of those pixels."
        )


def as_points(points: Any, grid: Grid, field: str) -> pd.DataFrame:
    """A table with whole numbers in `row` and `col`, and with the column `field` as `truth`."""
    table, places = _table(points, grid)
    columns = list(map(str, table))
    truth = table[find_name(field, columns, where="The table of points", option=_OPTION)]
    known = {plain(name): name for name in (DESIGN[0], SEAL, OLD_TRUTH)}
    table = table.rename(columns=lambda name: known.get(plain(str(name)), name))
    table = table.loc[:, ~table.columns.duplicated()]
    drawn = table.reindex(columns=_PLACE).apply(pd.to_numeric, errors="coerce").to_numpy(float)
    _compare(drawn, places, grid)
    drawn = np.floor(np.where(np.isnan(drawn), places, drawn))
    if outside := int((~_is_inside(drawn, grid)).sum()):
        raise InputError(
            f"{outside} of the {len(table)} points have no place, or lie outside the map."
        )
    return table.assign(truth=truth, col=drawn[:, 0].astype(int), row=drawn[:, 1].astype(int))


def sample_subject(source: str, grid: Grid) -> str | None:
    """What a file of validation points was drawn for, "classes" or "transitions"; else None."""
    with suppress(InputError), warnings.catch_warnings(), reading(source):
        warnings.simplefilter("ignore")
        if not is_raster(path := existing_path(source)):
            found = read_shapes(path, grid, by_rows=True).fields
            fields = {plain(name): cells for name, cells in found.items()}
            is_sealed = any(map(is_seal, fields.get(SEAL, ())))
            if is_sealed or any(name.startswith("stratumpi") for name in fields):
                return "transitions" if plain(OLD_TRUTH) in fields else "classes"
    return None
