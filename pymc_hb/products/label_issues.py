"""The table of labelled patches to check again."""

import json

import numpy as np
import pandas as pd

from pymc_hb.inference.run import SUSPECT, Run
from pymc_hb.io.maps import values_at
from pymc_hb.products.ground import places


def label_issues(run: Run) -> pd.DataFrame | None:
    has_maps = "label_error" in run.maps and "class_probabilities" in run.maps
    return run.derived(_suspect_patches) if has_maps else None


def patch_table(run: Run) -> pd.DataFrame:
    """By patch: its most central pixel, with that pixel's `order` among all, its class and size."""
    maps, patches = run.maps, run.maps["label_patches"].values
    labelled = patches >= 0
    rows, columns = np.nonzero(labelled)
    pixels = pd.DataFrame({"patch": patches[labelled], "row": rows, "column": columns})
    pixels["given_class"] = values_at(maps["labels"], rows, columns).astype(int)
    pixels["order"] = np.arange(len(rows))
    by_patch = pixels.groupby("patch")
    # The patch's own pixel nearest its centre: the centre of a ring would lie outside it.
    offsets = pixels[["row", "column"]] - by_patch[["row", "column"]].transform("mean")
    central = (offsets**2).sum(axis=1).groupby(pixels["patch"]).idxmin()
    return pixels.loc[central].set_index("patch").assign(pixels=by_patch.size())


def _origins(run: Run, order: np.ndarray) -> dict[str, pd.Series]:
    """The file of the labelled pixels at those positions, and their feature in it, from 1."""
    records: list[dict] = [{} for _ in order]
    if run.label_record is not None and "parts" in run.label_record:
        parts = run.label_record["parts"].values.tobytes().split(b"\n")
        owners = run.label_record["owner"].values[order]
        records = [json.loads(parts[i]) if i >= 0 else {} for i in owners]
    return {
        "file": pd.Series([record.get("file", "") for record in records], dtype=object),
        "feature": pd.Series([record.get("feature") for record in records], dtype="Int64"),
    }


def _suspect_patches(run: Run) -> pd.DataFrame:
    maps, names, table = run.maps, run.class_names, patch_table(run)
    patches, ids = maps["label_patches"].values, maps["class_id"].values
    rows, columns = np.nonzero(patches >= 0)
    errors = values_at(maps["label_error"], rows, columns).astype(float)
    table["probability"] = pd.Series(errors).groupby(patches[rows, columns]).mean()
    shares = pd.DataFrame(values_at(maps["class_probabilities"], rows, columns))
    belief = shares.groupby(patches[rows, columns]).mean()
    others = np.where(table["given_class"].to_numpy()[:, None] == ids, -1, belief.to_numpy())
    table["suggested_class"] = ids[others.argmax(1)]
    table = table.assign(**places(maps, table["row"].to_numpy(), table["column"].to_numpy()))
    for role in ("given", "suggested"):
        table[f"{role}_name"] = table[f"{role}_class"].map(names)
    table = table[table["probability"] >= SUSPECT].reset_index()
    table = table.sort_values(["probability", "pixels"], ascending=False, ignore_index=True)
    place = ["patch", "row", "column", "x", "y", "pixels"]
    classes = ["given_class", "given_name", "suggested_class", "suggested_name"]
    origins, blank = _origins(run, table["order"].to_numpy()), pd.Series("", table.index, object)
    return table[[*place, *classes, "probability"]].assign(**origins, decision=blank)
