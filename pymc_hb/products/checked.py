"""Points whose true class was checked, set against a map."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_hb.errors import InputError, warn_input
from pymc_hb.inference.run import Run
from pymc_hb.io.classes import ClassTable
from pymc_hb.io.files import listing
from pymc_hb.io.grid import Grid
from pymc_hb.io.maps import values_at
from pymc_hb.io.points import OLD_TRUTH, as_points
from pymc_hb.io.tables import is_missing
from pymc_hb.io.zones import Zones
from pymc_hb.products.class_map import ClassMap, Codes, map_of
from pymc_hb.products.design import weigh
from pymc_hb.products.estimators import Sample


@dataclass(frozen=True, eq=False)
class Checked:
    """The n points that count, and the K classes that the map or the truth has."""

    mapped: ClassMap
    zones: Zones | None
    sample: Sample
    classes: pd.DataFrame
    """By id, the `name`. Transitions have their `old` and `new` class too."""
    rows: np.ndarray
    columns: np.ndarray
    is_true: np.ndarray
    is_mapped: np.ndarray
    probabilities: np.ndarray | None
    """(n, K), as the two before."""
    sizes: np.ndarray
    """(unit, n): 1 and, with a CRS, the pixel's hectares."""
    unfilled: int
    is_whole: bool

    def widened(self, by_class: np.ndarray) -> np.ndarray:
        """From the map's classes along the last axis to all K."""
        return by_class @ (self.mapped.ids[:, None] == self.classes.index.to_numpy())


def _true_ids(cells: pd.Series, names: dict[int, str]) -> np.ndarray:
    """Class ids from ids or names, with NaN for points that are not filled in."""
    table = ClassTable(names)

    def id_of(cell: Any) -> float:
        text = "" if pd.isna(cell) else " ".join(str(cell).casefold().split())
        if (known := table.id_of(text)) is not None:
            return known
        if is_missing(text := text.removeprefix("'")):
            return np.nan
        if not (number := pd.to_numeric(text.replace(",", "."), "coerce")) % 1 == 0:
            raise InputError(
                f"The truth {cell!r} is neither a class id nor one of the names"
                f" {listing(names.values())}. For a class that the map lacks, use a new number."
            )
        return number

    return np.array([id_of(cell) for cell in cells], float)


def _true_transitions(points: pd.DataFrame, new: np.ndarray, run: Run) -> np.ndarray:
    """Codes, from the true class now and that at the old map's date."""
    codes, filled = Codes(run.class_names), ~np.isnan(new)
    old = _true_ids(points.reindex(columns=[OLD_TRUTH])[OLD_TRUTH], run.class_names)
    if blank := int((np.isnan(old) & filled).sum()):
        warn_input(
            f"{blank} points have no {OLD_TRUTH}, so the old map is taken to be right there. Its"
            " errors then count as change."
        )
    stated = values_at(run.maps["old_classes"], *points[["row", "col"]].to_numpy().T)
    pairs = np.array([np.where(np.isnan(old), stated, old), new])[:, filled].astype(np.int64)
    found = np.full(len(new), np.nan)
    found[filled] = coded = codes.of(*pairs)
    if (odd := pairs[::-1][np.array(codes.classes(coded))[::-1] != pairs[::-1]]).size:
        raise InputError(
            f"The truth {odd[0]} is no class of the map. For a class that it lacks, use a number"
            f" just above {max(run.class_names)}."
        )
    return found


def _classes(run: Run, mapped: ClassMap, truth: np.ndarray, of: str) -> pd.DataFrame:
    ids = np.union1d(mapped.ids, truth)
    if of == "transitions":
        codes = Codes(run.class_names)
        old, new = codes.classes(ids)
        columns = {"old": old, "new": new, "name": list(codes.named(ids).values())}
        table, true = pd.DataFrame(columns, pd.Index(ids, name="code")), np.r_[old, new]
    else:
        names = [mapped.names.get(i, str(i)) for i in ids]
        table, true = pd.DataFrame({"name": names}, pd.Index(ids, name="class_id")), ids
    if (lacking := np.setdiff1d(true, list(run.class_names))).size:
        warn_input(f"The map lacks these true classes: {listing(lacking)}.")
    return table


def check(run: Run, source: Any, field: str, of: str, zones: Zones | None = None) -> Checked:
    mapped = map_of(run, of)
    points = as_points(source, Grid.of(mapped.values), field)
    truth = _true_ids(points["truth"], run.class_names)
    if np.isnan(truth).all():
        raise InputError(f"No point has a true class yet. Fill in the column {field!r}.")
    positions = mapped.positions_of(values_at(mapped.values, *points[["row", "col"]].to_numpy().T))
    if blank := int((~np.isnan(truth) & (positions < 0)).sum()):
        raise InputError(
            f"{blank} points lie where the map of {of} has no data. Were they drawn for it?"
        )
    if of == "transitions":
        truth = _true_transitions(points, truth, run)
    points = points.assign(truth=truth, filled=~np.isnan(truth), mapped=positions)
    points, sample, unfilled, is_whole = weigh(points, mapped, zones)
    if unfilled:
        warn_input(
            f"{unfilled} of {unfilled + len(points)} points are not filled in, and are left out. If"
            " they were left for being hard to tell, the estimates are too favourable."
        )
    rows, columns, truth = points[["row", "col", "truth"]].to_numpy(np.int64).T
    classes = _classes(run, mapped, truth, of)
    ids = classes.index.to_numpy()
    widen, shares = (mapped.ids[:, None] == ids).astype(float), mapped.probabilities
    sizes = [np.ones(len(rows)), *([mapped.hectares(rows, columns)] if mapped.hectares else [])]
    chances = None if shares is None else values_at(shares, rows, columns) @ widen
    by_class = (truth[:, None] == ids).astype(float), widen[points["mapped"]], chances
    return Checked(
        mapped,
        zones,
        sample,
        classes,
        rows,
        columns,
        *by_class,
        np.array(sizes),
        unfilled,
        is_whole,
    )
