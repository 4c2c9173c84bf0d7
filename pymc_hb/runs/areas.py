"""Class areas and accuracies, from points whose true class was checked."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.files import listing
from pymc_hb.io.grid import Grid
from pymc_hb.io.points import DESIGN, as_points
from pymc_hb.io.text.numbers import is_missing
from pymc_hb.runs.estimators import Sample
from pymc_hb.runs.ground import class_totals, pixel_hectares, values_at
from pymc_hb.runs.points import require_classes
from pymc_hb.runs.run import Run

METHODS = ("assisted", "stratified")


def totals_of(run: Run) -> dict[str, np.ndarray]:
    return class_totals(run.maps)


def _true_ids(cells: pd.Series, names: dict[int, str]) -> np.ndarray:
    """Class ids from ids or names, with NaN for points that are not filled in."""
    by_name = {" ".join(name.casefold().split()): i for i, name in names.items()}

    def id_of(cell: Any) -> float:
        text = "" if pd.isna(cell) else " ".join(str(cell).casefold().split())
        if (text := text.removeprefix("'")) in by_name:
            return by_name[text]
        if is_missing(text):
            return np.nan
        if not (number := pd.to_numeric(text.replace(",", "."), "coerce")) % 1 == 0:
            raise InputError(
                f"The truth {cell!r} is neither a class id nor one of the names"
                f" {listing(names.values())}. For a class that the map lacks, use a new number."
            )
        return number

    return np.array([id_of(cell) for cell in cells], float)


def _sample(points: pd.DataFrame, mapped: np.ndarray, sizes: np.ndarray, run: Run) -> Sample:
    """The design of the filled `points`. `sizes` (J,) holds the classes' mapped pixels."""
    if set(DESIGN) <= set(points.columns) and points[list(DESIGN)].notna().all(axis=None):
        _, first, strata = np.unique(points["stratum"], return_index=True, return_inverse=True)
        stated = points["stratum_pixels"].to_numpy(float)[first]
        if stated.sum() != sizes.sum():
            raise InputError(
                f"The strata of the filled points hold {stated.sum():,.0f} pixels, and this map has"
                f" {sizes.sum():,.0f}. Either some stratum has no filled point, or the points were"
                " drawn for another image or mask."
            )
        if (np.bincount(strata) <= points["stratum_points"].to_numpy()[first]).all():
            return Sample(strata, stated)
    warn_input(
        "These points are not a probability sample as validation_points draws one, or rows were"
        " added to it. They are taken as drawn at random within each mapped class. If they were"
        " placed by eye, the areas are biased and the intervals do not hold."
    )
    present, strata = np.unique(mapped, return_inverse=True)
    if (unseen := np.setdiff1d(np.flatnonzero(sizes), present)).size:
        names = listing(list(run.class_names.values())[j] for j in unseen)
        raise InputError(
            f"No filled point lies in what is mapped as {names}. Every class needs some."
        )
    return Sample(strata, sizes[present])


def _filled(points: pd.DataFrame, run: Run, field: str) -> tuple[pd.DataFrame, np.ndarray, int]:
    """The points that have a true class, those classes, and how many drawn points have none."""
    truth = _true_ids(points["truth"], run.class_names)
    if (unfilled := int(np.isnan(truth).sum())) == len(points):
        raise InputError(f"No point has a true class yet. Fill in the column {field!r}.")
    if "stratum_points" in points:
        drawn = points.groupby("stratum")["stratum_points"].first().sum()
        unfilled += max(int(drawn) - len(points), 0)
    points, truth = points[~np.isnan(truth)], truth[~np.isnan(truth)].astype(int)
    if unfilled:
        warn_input(
            f"{unfilled} of {unfilled + len(points)} points are not filled in, and are left out. If"
            " they were left for being hard to tell, the estimates are too favourable."
        )
    return points, truth, unfilled


def _accuracies(
    sample: Sample, is_true: np.ndarray, is_mapped: np.ndarray
) -> dict[str, np.ndarray]:
    """The table's columns (J,), from each point's true and mapped class, (n, J)."""
    hits = is_true * is_mapped
    ratios = {
        "users": (hits, is_mapped),
        "producers": (hits, is_true),
        "overall": (hits.sum(1, keepdims=True), np.ones((len(hits), 1))),
    }
    return {
        f"{kind}_{ending}": np.broadcast_to(values, hits.shape[1])
        for kind, parts in ratios.items()
        for ending, values in zip(("accuracy", "low", "high"), sample.ratios(*parts), strict=True)
    }


def estimate_areas(run: Run, points: Any, method: str, field: str) -> pd.DataFrame:
    require_classes(run)
    if method not in METHODS:
        raise InputError(f"method must be {' or '.join(map(repr, METHODS))}, got {method!r}.")
    maps, known = run.maps, run.maps["class_id"].values
    points, truth, unfilled = _filled(
        as_points(points, Grid.of(maps["classes"]), field), run, field
    )
    rows, columns = points["row"].to_numpy(), points["col"].to_numpy()
    shares = values_at(maps["class_probabilities"], rows, columns).astype(float)
    if blank := np.isnan(shares[:, 0]).sum():
        raise InputError(f"{blank} points lie where the map has no data. Were they drawn for it?")
    totals = run.derived(totals_of)
    mapped = np.searchsorted(known, values_at(maps["classes"], rows, columns))
    sample, ids = _sample(points, mapped, totals["mapped"], run), np.union1d(known, truth)
    if len(ids) > len(known):
        warn_input(f"The map lacks these true classes: {listing(np.setdiff1d(ids, known))}.")
    widen = (known[:, None] == ids).astype(float)
    is_true = (truth[:, None] == ids).astype(float)
    shares = shares @ widen
    table = pd.DataFrame(
        {"name": [run.class_names.get(i, str(i)) for i in ids]}, pd.Index(ids, name="class_id")
    )
    table["mapped"] = (totals["mapped"] @ widen).astype(int)
    units = {("pixels", "low", "high"): (np.ones((len(rows), 1)), totals["expected"])}
    if hectares := run.derived(_hectares):
        names = ("hectares", "hectares_low", "hectares_high")
        units[names] = hectares(rows, columns)[:, None], totals["expected_hectares"]
    for names, (size, expected) in units.items():
        if method == "stratified":
            area, reach = sample.totals(size * is_true)
        else:
            variances = size**2 * (shares * (1 - shares) + 0.002)
            area, reach = sample.assisted_totals(
                size * is_true, size * shares, expected @ widen, variances
            )
        table[list(names)] = np.column_stack([area, area - reach, area + reach]).clip(
            0, expected.sum()
        )
    table = table.assign(**_accuracies(sample, is_true, widen[mapped]))
    table.attrs = {"method": method, "points": len(points), "unfilled": unfilled}
    return table


def _hectares(run: Run) -> Any:
    return pixel_hectares(run.maps["classes"])
