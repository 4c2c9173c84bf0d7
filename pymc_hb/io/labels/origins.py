"""Where each label came from, and several files of labels as one map."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.errors import MAX_CLASSES, InputError, warn_input
from pymc_hb.io.classes import LAYERS, ClassTable, name_key
from pymc_hb.io.files import listing

CHECKED = "hb_checked"
"""The column of a file of mended labels that marks those which the user has looked at."""


@dataclass(frozen=True)
class Origins:
    """The single shapes of the user's files. A raster is one part without a shape."""

    parts: list[str]
    """JSON: ``file``, ``feature`` from 1, ``shape``, ``fields``, and the class's own ``keys``."""
    classes: np.ndarray
    """(parts,): their class ids, or NaN."""
    owner: np.ndarray
    """(y, x): the part that labels each pixel, or -1."""

    @classmethod
    def of_raster(cls, name: str, values: np.ndarray) -> "Origins":
        owner = np.where(np.isnan(values), -1, 0).astype(np.int8)
        return cls([json.dumps({"file": name})], np.array([np.nan]), owner)

    def mended(self, pixels: np.ndarray, classes: np.ndarray, names: dict[int, str]) -> "Origins":
        """With new `classes` for the parts that own the flat `pixels`. NaN drops a part."""
        owners, parts, ids = self.owner.flat[pixels], list(self.parts), self.classes.copy()
        records = [json.loads(part) for part in parts]
        pairs = zip(records, ids.tolist(), strict=True)
        like = {(record["file"], j): record for record, j in pairs if "keys" in record}
        for part, j in dict(zip(owners.tolist(), classes.tolist(), strict=True)).items():
            if part < 0 or "shape" not in (record := records[part]):
                continue
            fields, (key, *others) = dict(record["fields"]), record["keys"]
            if donor := like.get((record["file"], j)):
                fields |= {name: donor["fields"][name] for name in record["keys"]}
            elif j == j:
                fields |= dict.fromkeys(others) | {key: class_cell(record, int(j), names)}
            ids[part], parts[part] = j, json.dumps(record | {"fields": fields | {CHECKED: 1}})
        return replace(self, parts=parts, classes=ids)


def class_cell(record: dict[str, Any], class_id: int, names: dict[int, str]) -> Any:
    """A class, as the file of that `record` writes it."""
    return class_id if record["has_ids"] else names.get(class_id, str(class_id))


def _shared_ids(maps: Sequence[xr.DataArray], files: list[str]) -> tuple[list[dict], dict]:
    """For each map, its ids in the joined labels; and those ids' names. Names count first."""
    present = [np.unique(x.values[~np.isnan(x.values)]).astype(int).tolist() for x in maps]
    is_text = [bool(x.encoding.get("has_text_classes")) for x in maps]
    names: dict[int, str] = {}
    taken: set[int] = set()
    tables: list[dict[int, int]] = [{} for _ in maps]
    if all(is_text):
        spelt = {name_key(n): n for x in maps[::-1] for n in x.attrs["class_names"].values()}
        names = dict(enumerate(sorted(spelt.values()), 1))
    for i in np.argsort(is_text, kind="stable"):
        own, by_name = maps[i].attrs.get("class_names", {}), ClassTable(names)
        new = []
        for j in present[i]:
            name = own.get(j, "")
            if name and names.get(j) != name and (known := by_name.id_of(name)) is not None:
                tables[i][j] = known
            elif name and names.get(j) == name:
                tables[i][j] = j
            elif not is_text[i]:
                if name and j in names:
                    raise InputError(
                        f"{files[i]} calls the class {j} {name!r}, and an earlier file calls it"
                        f" {names[j]!r}. Give a class the same id and name in all files."
                    )
                tables[i][j] = j
            elif re.fullmatch(r"\d+", name) and int(name) in taken:
                tables[i][j] = int(name)
            elif not names:
                raise InputError(
                    f"{files[i]} names its classes, such as {name!r}, but the other labels have"
                    f" only the ids {listing(sorted(taken))}. Use those ids in it too."
                )
            else:
                tables[i][j] = max(taken | set(tables[i].values())) + 1
            if taken and tables[i][j] not in taken:
                new.append(name or j)
        named = {tables[i][j]: own[j] for j in present[i] if own.get(j)}
        names = {j: name for j, name in named.items() if j not in taken or not is_text[i]} | names
        taken |= set(tables[i].values())
        if new:
            warn_input(f"{files[i]} adds classes that the earlier labels lack: {listing(new)}.")
    if len(taken) > MAX_CLASSES:
        raise InputError(f"The files have {len(taken)} classes, and the limit is {MAX_CLASSES}.")
    return tables, {j: names[j] for j in sorted(taken) if j in names}


def _renumbered(values: np.ndarray, table: dict[int, int]) -> np.ndarray:
    old, new = np.array([*sorted(table.items()), (np.inf, np.nan)]).T
    places = np.searchsorted(old, values).clip(max=len(old) - 1)
    return np.where(old[places] == values, new[places], np.nan)


def joined(maps: Sequence[xr.DataArray]) -> xr.DataArray:
    """Labels on one grid, each as `open_labels` gives them. A later one wins where they overlap."""
    origins = [x.encoding.get("origins") or Origins.of_raster("array", x.values) for x in maps]
    tables, names = _shared_ids(maps, [json.loads(x.parts[0])["file"] for x in origins])
    values, owner = np.full(maps[0].shape, np.nan), np.full(maps[0].shape, -1, np.int32)
    used = (name for name in LAYERS if any(name in x.coords for x in maps))
    layers = {name: np.full(values.shape, LAYERS[name]) for name in used}
    parts, classes, patches = list[str](), list[Any](), 0
    shapes, colors = dict[Any, Any](), dict[int, str]()
    for labels, origin, table in zip(maps, origins, tables, strict=True):
        own = ~np.isnan(labels.values)
        values[own] = _renumbered(labels.values[own], table)
        owners = origin.owner[own].astype(np.int32)
        owner[own] = np.where(owners < 0, -1, owners + len(parts))
        for name, layer in layers.items():
            layer[own] = labels[name].values[own] if name in labels.coords else LAYERS[name]
        if "patch" in labels.coords:
            layers["patch"][own & (layers["patch"] >= 0)] += patches
            shapes |= {patches + n: x for n, x in labels.encoding.get("shapes", {}).items()}
            patches = max([int(layers["patch"].max()), *shapes]) + 1
        given = labels.attrs.get("class_colors", {})
        colors = {table[j]: color for j, color in given.items() if j in table} | colors
        parts, classes = parts + origin.parts, [*classes, _renumbered(origin.classes, table)]
    if (lacks := ~np.isnan(values) & np.isnan(layers.get("confidence", 0))).any():
        layers["confidence"][lacks] = usual = np.nanmedian(layers["confidence"])
        warn_input(f"Some labels have no confidence, and take the others' median, {usual:.2g}.")
    coords = {n: (("y", "x"), x) for n, x in layers.items()} | {"zero_is_class": True}
    found = maps[0].drop_vars(list(LAYERS), errors="ignore").copy(data=values).assign_coords(coords)
    found.attrs |= {"class_names": names, "class_colors": colors}
    found.encoding = {
        "sources": [source for x in maps for source in x.encoding.get("sources", ())],
        "shapes": shapes,
        "has_text_classes": all(x.encoding.get("has_text_classes") for x in maps),
        "origins": Origins(parts, np.concatenate(classes), owner),
    }
    return found
