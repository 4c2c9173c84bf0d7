"""The table of labelled patches to check again."""

import numpy as np
import pandas as pd

from pymc_hb.inference.run import Run
from pymc_hb.io.maps import values_at
from pymc_hb.products.ground import places

SUSPECT = 0.25
"""A patch is listed from this probability of being wrong."""


def label_issues(run: Run) -> pd.DataFrame | None:
    has_maps = "label_error" in run.maps and "class_probabilities" in run.maps
    return run.derived(_suspect_patches) if has_maps else None


def _suspect_patches(run: Run) -> pd.DataFrame:
    maps, names = run.maps, run.class_names
    patches, ids = maps["label_patches"].values, maps["class_id"].values
    labelled = patches >= 0
    rows, columns = np.nonzero(labelled)
    pixels = pd.DataFrame(
        {
            "patch": patches[labelled],
            "row": rows,
            "column": columns,
            "given_class": values_at(maps["labels"], rows, columns).astype(int),
            "probability": values_at(maps["label_error"], rows, columns).astype(float),
        }
    )
    by_patch = pixels.groupby("patch")
    # The patch's own pixel nearest its centre: the centre of a ring would lie outside it.
    offsets = pixels[["row", "column"]] - by_patch[["row", "column"]].transform("mean")
    central = (offsets**2).sum(axis=1).groupby(pixels["patch"]).idxmin()
    table = pixels.loc[central].set_index("patch")
    table["pixels"], table["probability"] = by_patch.size(), by_patch["probability"].mean()
    belief = (
        pd.DataFrame(values_at(maps["class_probabilities"], rows, columns))
        .groupby(pixels["patch"])
        .mean()
    )
    others = np.where(table["given_class"].to_numpy()[:, None] == ids, -1, belief.to_numpy())
    table["suggested_class"] = ids[others.argmax(1)]
    table = table.assign(**places(maps, table["row"].to_numpy(), table["column"].to_numpy()))
    for role in ("given", "suggested"):
        table[f"{role}_name"] = table[f"{role}_class"].map(names)
    table = table[table["probability"] >= SUSPECT].reset_index()
    table = table.sort_values(["probability", "pixels"], ascending=False, ignore_index=True)
    place = ["patch", "row", "column", "x", "y", "pixels"]
    classes = ["given_class", "given_name", "suggested_class", "suggested_name"]
    return table[[*place, *classes, "probability"]]
