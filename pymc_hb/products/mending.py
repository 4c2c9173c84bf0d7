"""A run's labels again, with the user's decisions applied, and the file that holds them."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from pymc_hb.errors import InputError, note_input, warn_input
from pymc_hb.inference.run import Run
from pymc_hb.io.arguments import opened_labels
from pymc_hb.io.decisions import DROP, KEEP, read_decisions
from pymc_hb.io.grid import Grid
from pymc_hb.io.labels.origins import CHECKED, class_cell, joined
from pymc_hb.products.label_issues import patch_table
from pymc_hb.products.rasters import write_labels
from pymc_hb.products.tables import write_layer
from pymc_hb.runs.remembering import labels_of


def _as_opened(labels: Any, like: xr.DataArray) -> xr.DataArray:
    found = opened_labels(labels, like)
    if np.shape(found) != like.shape:
        raise InputError(f"The labels have the shape {np.shape(found)}, the image {like.shape}.")
    found = found if isinstance(found, xr.DataArray) else xr.DataArray(found, dims=("y", "x"))
    is_none = (found.values == 0) & (not found.coords.get("zero_is_class", False))
    return found.copy(data=np.where(is_none, np.nan, found.values))


def _decided(run: Run, labels: xr.DataArray, decisions: Any) -> xr.DataArray:
    """Decisions hold for the pixels that still have the class on which they were taken."""
    found = read_decisions(decisions, patch_table(run), run.class_names)
    if not found:
        warn_input("The column decision is empty, so the labels stay as they were.")
        return labels
    patches, own = run.maps["label_patches"].values, labels.attrs.get("class_names", {})
    by_name = {name.casefold(): j for j, name in own.items()}
    ids = {j: by_name.get(name.casefold(), j) for j, name in run.class_names.items()}
    pixels = np.flatnonzero(np.isin(patches, list(found)))
    given = np.array([ids[int(j)] for j in run.maps["labels"].values.flat[pixels]])
    pixels, given = (x[labels.values.flat[pixels] == given] for x in (pixels, given))
    chosen = map(found.__getitem__, patches.flat[pixels].tolist())
    pairs = zip(chosen, given, strict=True)
    classes = np.array([{KEEP: j, DROP: np.nan}.get(x, ids.get(x)) for x, j in pairs], float)
    values, checked = labels.values.copy(), np.zeros(labels.shape, bool)
    checked |= np.asarray(labels.coords.get("checked", False), bool)
    values.flat[pixels], checked.flat[pixels] = classes, ~np.isnan(classes)
    mended = labels.copy(data=values)
    mended = mended.assign_coords(checked=(("y", "x"), checked), zero_is_class=True)
    mended.encoding = dict(labels.encoding)
    if origins := labels.encoding.get("origins"):
        mended.encoding["origins"] = origins.mended(pixels, classes, own)
    kept, dropped = (sum(x == word for x in found.values()) for word in (KEEP, DROP))
    note_input(
        f"Of the labelled patches that you checked, you kept {kept}, dropped {dropped}, and gave"
        f" {len(found) - kept - dropped} a class."
    )
    return mended


def next_labels(run: Run, labels: Any, added: Any, decisions: Any) -> Any:
    """What a refit is to learn from. None leaves the run's labels as they are."""
    if added is None and decisions is None:
        return labels
    if "labels" not in run.maps:
        if labels is None and decisions is None:
            return added
        raise InputError("This run has no labels to decide on or to add to. Give labels alone.")
    like = run.maps["labels"]
    found = labels_of(run) if labels is None else _as_opened(labels, like)
    found = found if decisions is None else _decided(run, found, decisions)
    return found if added is None else joined([found, _as_opened(added, like)])


def write_mended(run: Run, folder: Path) -> None:
    """Once the user has decided on some labels: their shapes in one layer, or else a raster."""
    if run.label_record is None or "checked" not in run.label_record:
        return
    labels = labels_of(run)
    origins = labels.encoding.get("origins")
    records = [json.loads(part) for part in origins.parts] if origins else [{}]
    if not all("shape" in record for record in records):
        write_labels(run, folder / "mended_labels.tif")
    classes = origins.classes if origins else [np.nan]
    drawn = [(record, j) for record, j in zip(records, classes, strict=True) if j == j]
    if not drawn:
        return
    first, files = drawn[0][0], {record["file"] for record, _ in drawn}
    rows = [record["fields"] for record, _ in drawn]
    for row, (record, j) in zip(rows, drawn, strict=True) if len(files) > 1 else ():
        if record["file"] != first["file"]:
            row[first["keys"][0]] = class_cell(first, int(j), run.class_names)
        row["source_file"] = record["file"]
    shapes = shapely.from_wkt([record["shape"] for record, _ in drawn])
    kinds = {shape.geom_type for shape in shapes}
    kind = kinds.pop() if len(kinds) == 1 else "Unknown"
    table = pd.DataFrame(rows)
    table[CHECKED] = table.get(CHECKED, pd.Series(0, table.index)).fillna(0).astype(int)
    write_layer(table, shapes, kind, Grid.of(labels).crs, folder / "mended_labels.gpkg")
