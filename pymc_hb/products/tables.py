"""Class areas, and tables as CSV and GeoPackage files."""

import io
import json
import warnings
from collections.abc import Container
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from rasterio.features import shapes as outlines

from pymc_hb.errors import InputError
from pymc_hb.files import whole_file
from pymc_hb.inference.run import Run
from pymc_hb.io.grid import Grid
from pymc_hb.io.points import OLD_TRUTH
from pymc_hb.products.class_map import class_map
from pymc_hb.products.ground import any_map
from pymc_hb.products.label_issues import label_issues
from pymc_hb.products.text import for_spreadsheet

_TO_FILL_IN = (OLD_TRUTH, "truth", "class")


def mapped_areas(run: Run) -> pd.DataFrame:
    """By class id: the pixels in the map, and their hectares on the ground or NaN."""
    pixels, *hectares = class_map(run).mapped
    columns = {"pixels": pixels.astype(int), "hectares": hectares[0] if hectares else np.nan}
    return pd.DataFrame({"name": list(run.class_names.values()), **columns}, list(run.class_names))


def write_csv(table: pd.DataFrame, path: Path) -> None:
    safe = table.apply(lambda x: x if x.dtype.kind in "biuf" else x.map(for_spreadsheet))
    text = safe.rename(columns=for_spreadsheet).to_csv(index=False)
    with whole_file(path) as scratch:
        # Without the mark, Excel would read other letters in its own code page.
        scratch.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def _as_field(cells: pd.Series) -> np.ndarray:
    if cells.dtype.kind in "iu":
        return cells.fillna(0).to_numpy(np.int64)
    return cells.to_numpy() if cells.dtype.kind in "bf" else cells.to_numpy(object, na_value=None)


def beside(table: pd.DataFrame, ours: Container[str]) -> pd.DataFrame:
    """The user's columns, renamed where they would clash with `ours`."""
    return table.rename(columns=lambda x: f"your_{x}" if str(x).casefold() in ours else x)


def add_layer(
    target: Any,
    name: str,
    table: pd.DataFrame,
    shapes: Any,
    kind: str | None,
    crs: Any,
    **more: Any,
) -> None:
    """Write a layer to a GeoPackage. A plain table has None for `shapes`, `kind` and `crs`."""
    import pyogrio.raw

    masks = [c.isna().to_numpy() if c.dtype.kind in "iu" else None for _, c in table.items()]
    columns = [_as_field(cells) for _, cells in table.items()]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        pyogrio.raw.write(
            target,
            None if shapes is None else shapely.to_wkb(shapes),
            columns,
            list(table),
            field_mask=masks,
            layer=name,
            driver="GPKG",
            geometry_type=kind,
            promote_to_multi=kind == "MultiPolygon",
            crs=None if crs is None else crs.to_wkt(),
            # QGIS before 3.28 warns of later versions.
            dataset_options={"VERSION": "1.2"},
            **more,
        )


def _legal(table: pd.DataFrame) -> pd.DataFrame:
    """A GeoPackage keeps two names for itself, and ignores case."""
    names, taken = [], {"fid", "geom"}
    for name in map(str, table):
        while name.casefold() in taken:
            name = f"your_{name}"
        names.append(name)
        taken.add(name.casefold())
    return table.set_axis(names, axis=1)


def write_layer(table: pd.DataFrame, shapes: np.ndarray, kind: str, crs: Any, path: Path) -> None:
    # In memory: GDAL reads meaning into some paths, such as those with an exclamation mark.
    add_layer(content := io.BytesIO(), path.stem, _legal(table), shapes, kind, crs)
    with whole_file(path) as scratch:
        scratch.write_bytes(content.getvalue())


def write_points(table: pd.DataFrame, grid: Grid, path: Path) -> None:
    """A GeoPackage with a point at each row's x and y, or a CSV."""
    if path.suffix.lower() == ".csv":
        return write_csv(table, path)
    if path.suffix.lower() != ".gpkg":
        raise InputError(f"Points are written as .gpkg or .csv, not as {path.name}.")
    points = table[["x", "y"]].to_numpy(float)
    if grid.transform is None and "col" in table:
        # QGIS draws an image without georeferencing below the x axis.
        points = (table[["col", "row"]].to_numpy() + 0.5) * (1, -1)
    fields = table.drop(columns=["x", "y"])
    return write_layer(fields, shapely.points(points), "Point", grid.crs, path)


def check_new(path: Path) -> Path:
    if path.exists():
        raise InputError(
            f"{path} exists, and may hold your checks. Choose another name, or remove it."
        )
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    return path


def write_new_points(run: Run, table: pd.DataFrame, path: Path) -> None:
    check_new(path)
    # As text, a GIS lets the truth be an id or a name.
    blank = {n: pd.Series(None, table.index, object) for n in table if n in _TO_FILL_IN}
    write_points(table.assign(**blank), Grid.of(run.maps["classes"]), path)


def _drawn_shapes(run: Run, issues: pd.DataFrame, grid: Grid) -> tuple[np.ndarray, pd.DataFrame]:
    """For each issue, the user's own shape and attributes, or else the outline of its pixels."""
    patches, drawn = run.maps["label_patches"].values, {}
    if run.label_shapes is not None:
        own = run.label_shapes.sel(patch=np.intersect1d(run.label_shapes["patch"], issues["patch"]))
        features = map(json.loads, own["feature"].values)
        drawn = dict(zip(own["patch"].values.tolist(), features, strict=True))
    parts: dict[int, list] = {patch: [shapely.from_wkt(f["shape"])] for patch, f in drawn.items()}
    if rest := np.setdiff1d(issues["patch"], list(drawn)).tolist():
        values, wanted = patches.astype(np.int32), np.isin(patches, rest)
        for outline, patch in outlines(values, wanted, transform=grid.transform):
            parts.setdefault(int(patch), []).append(shapely.geometry.shape(outline))
    found = np.array([shapely.multipolygons(parts[patch]) for patch in issues["patch"]], object)
    fields = [drawn.get(patch, {}).get("fields", {}) for patch in issues["patch"]]
    return found, beside(pd.DataFrame(fields, issues.index), issues.columns)


def write_issue_layer(run: Run, path: Path) -> str | None:
    """The labels to check, as shapes. Returns their kind, or None without georeferencing."""
    issues, grid = label_issues(run), Grid.of(any_map(run.maps))
    if issues is None or grid.transform is None:
        return None
    if run.label_shapes is None and (issues["pixels"] <= 2).all():
        write_points(issues, grid, path)
        return "Point"
    shapes, fields = _drawn_shapes(run, issues, grid)
    table = issues.drop(columns=["x", "y"]).join(fields)
    write_layer(table, shapes, "MultiPolygon", grid.crs, path)
    return "MultiPolygon"
