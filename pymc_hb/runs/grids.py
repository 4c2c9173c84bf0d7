"""Rows of values, one for each pixel with data, as the maps of a result."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.inference.pooling import ABUNDANCE_SD, GRID, class_maps, label_maps, no_class
from pymc_hb.scene.labels import TrainingLabels
from pymc_hb.scene.old_map import OldMap
from pymc_hb.scene.scene import Scene

_LAST_DIMS = {"preview": "rgb", "class_probabilities": "class_id"}
WITHOUT_OLD_IMAGE = (
    "Without the old map's image, a difference from the old map may be that map's error, and no"
    " change on the ground. Give old_image to tell the two apart."
)


def on_grid(
    rows: dict[str, np.ndarray], scene: Scene, class_ids: np.ndarray | None, endmembers: np.ndarray
) -> xr.Dataset:
    """With the maps that follow from the class probabilities, and those that the user gave."""
    valid, maps = scene.valid, dict[str, Any]()
    for name, values in rows.items():
        if name == "class_areas":
            maps[name] = ("area_draw", "class_id"), values
            continue
        fill, kind = (-1, np.int32) if name == "clusters" else (np.nan, np.float32)
        if valid.all():
            grid = values.astype(kind, copy=False).reshape(*valid.shape, *values.shape[1:])
        else:
            grid = np.full((*valid.shape, *values.shape[1:]), fill, kind)
            grid[valid] = values
        dims = (*GRID, _LAST_DIMS.get(name, "endmember"))[: grid.ndim]
        maps[name] = dims, grid, _attributes(name, scene)
    coords: dict[str, Any] = {"endmember": endmembers} if "abundances" in maps else {}
    if class_ids is not None:
        labels, coords["class_id"] = scene.labels if scene.has_labels else None, class_ids
        maps = class_maps(maps["class_probabilities"][1], class_ids, labels, GRID) | maps
        maps |= given_maps(scene.labels, scene.old_map)
        if (old := scene.old_map) and "old_classes" in maps:
            # A code with several classes stood for the one that is mapped, if it allows that one.
            best = np.nan_to_num(maps["class_probabilities"][1]).argmax(-1)
            stays = valid & (old.index >= 0) & old.allowed[old.index, best]
            maps["old_classes"][1][stays] = class_ids[best[stays]]
    return xr.Dataset(maps, coords | scene.grid)


def _attributes(name: str, scene: Scene) -> dict[str, Any]:
    if name == "change_probability" and scene.old_bands is None:
        return {"comment": WITHOUT_OLD_IMAGE}
    return {"clusters": {"no_data": -1}, "abundance_sd": {"comment": ABUNDANCE_SD}}.get(name, {})  # type: ignore[return-value]


def given_maps(labels: TrainingLabels | None, old_map: OldMap | None) -> dict[str, tuple]:
    """What the user gave. A code with several classes counts as the first of them."""
    maps = label_maps(labels) if labels and labels.labelled.any() else {}
    if labels and old_map:
        classes = labels.ids[old_map.allowed.argmax(1)]
        for name, values, all_values in [
            ("old_map", old_map.codes, old_map.codes),
            ("old_classes", classes, labels.ids),
        ]:
            table = np.r_[values, no_class(all_values)].astype(np.int32)
            maps[name] = GRID, table[old_map.index], {"no_data": no_class(all_values)}
    return maps
