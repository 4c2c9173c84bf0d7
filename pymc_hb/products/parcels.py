"""One class for each field or stand, from the class probabilities of its pixels."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import softmax

from pymc_hb.errors import InputError, warn_input
from pymc_hb.inference.run import Run
from pymc_hb.io.zones import Parcels, read_parcels
from pymc_hb.products.class_map import ClassMap, class_map
from pymc_hb.products.tables import beside, check_new, write_csv, write_layer

MOST_PIXELS, HALF_SIZE = 1, 0.4
"""A parcel's pixels err together. It counts as at most so many, and as half that at this size."""
RIM_WEIGHT, STRAY = 0.25, 0.02
"""What a pixel on the rim counts, and the chance that a pixel hides its parcel's class."""
MIXED_SHARE, MIXED_PIXELS = 0.3, 4
"""A parcel is mixed if a second class is mapped on that share of it, and on so many pixels."""


def _is_rim(index: np.ndarray, rows: slice) -> np.ndarray:
    around = index[np.arange(rows.start - 1, rows.stop + 1).clip(0, len(index) - 1)]
    around = np.pad(around, [(0, 0), (1, 1)], "edge")
    sides = around[:-2, 1:-1], around[2:, 1:-1], around[1:-1, :-2], around[1:-1, 2:]
    return np.any([side != index[rows] for side in sides], 0)


def _sums(mapped: ClassMap, parcels: Parcels) -> np.ndarray:
    """(3, parcel, J): the mapped pixels, their weights, and their weighted log probabilities."""
    assert mapped.probabilities is not None
    count, sums = len(mapped.ids), np.zeros((3, len(parcels.table), len(mapped.ids)))
    for rows, positions in mapped.strips():
        at = (positions >= 0) & (parcels.index[rows] >= 0)
        own = parcels.index[rows][at]
        weights = np.where(_is_rim(parcels.index, rows)[at], RIM_WEIGHT, 1)
        cells = own * np.int64(count) + positions[at]
        for total, each in zip(sums, (None, weights), strict=False):
            total += np.bincount(cells, each, total.size).reshape(total.shape)
        logs = np.log((1 - STRAY) * mapped.probabilities[rows].values[at] + STRAY / count)
        starts, shape = np.arange(len(own) + 1), (sums.shape[1], len(own))
        sums[2] += sparse.csc_array((weights, own, starts), shape) @ logs
    return sums


def classify_parcels(run: Run, source: Any, path: Path | None) -> pd.DataFrame:
    if (mapped := class_map(run)).probabilities is None:
        raise InputError("classify_parcels needs the class_probabilities, which this result lacks.")
    parcels = read_parcels(source, mapped.values)
    pixels, weights, logs = _sums(mapped, parcels)
    if not (is_seen := pixels.any(1)).any():
        raise InputError("No parcel has a pixel of the map with data.")
    if unseen := (~is_seen).sum():
        warn_input(f"{unseen:,} parcels have no pixel with data of their own, and get no class.")
    size = np.where(is_seen, weights.sum(1), np.nan)[:, None]
    grown = size / (size + HALF_SIZE)
    # The map favours the classes that cover much, but small parcels are often of the others.
    favour = (1 - grown) / 2 * np.log(pixels.sum(0) / pixels.sum() + STRAY)
    chances = softmax(np.nan_to_num(MOST_PIXELS * grown * (logs / size - favour)), 1)
    best, second = chances.argmax(1), np.argsort(weights, 1)[:, -2:-1]
    is_mixed = np.take_along_axis(weights / size, second, 1) >= MIXED_SHARE
    is_mixed &= np.take_along_axis(pixels, second, 1) >= MIXED_PIXELS
    ids = pd.array(np.where(is_seen, mapped.ids[best], None), "Int64")
    found = {
        "class_id": mapped.ids[best] if is_seen.all() else ids,
        "class_name": np.where(is_seen, np.array([*mapped.names.values()], object)[best], None),
        "probability": np.where(is_seen, chances.max(1), np.nan),
        "pixels": pixels.sum(1).astype(int),
        "mixed": is_mixed[:, 0],
    }
    shares = pixels / np.where(is_seen, pixels.sum(1), np.nan)[:, None]
    found |= {f"share_{j}": shares[:, i] for i, j in enumerate(mapped.ids)}
    table = beside(parcels.table, found).assign(**found)
    if path is not None:
        _write(table, parcels, check_new(path))
    return table


def _write(table: pd.DataFrame, parcels: Parcels, path: Path) -> None:
    shapes = [name for name, kind in table.dtypes.items() if kind.name == "geometry"]
    plain = pd.DataFrame(table.drop(columns=shapes))
    plain = plain.reset_index(drop=(plain.index.name or "index") in plain)
    if path.suffix.lower() == ".csv":
        return write_csv(plain, path)
    if path.suffix.lower() != ".gpkg" or parcels.shapes is None:
        raise InputError("Parcels are written as a .csv or, if they are polygons, as a .gpkg.")
    return write_layer(plain, parcels.shapes, "MultiPolygon", parcels.crs, path)
