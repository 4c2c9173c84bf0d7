"""Class areas, accuracies and the error matrix of a whole map, from checked points."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from pymc_hb.errors import InputError
from pymc_hb.products.checked import Checked
from pymc_hb.products.estimators import Z, cautious_reach

METHODS = ("assisted", "stratified")
UNITS = (("pixels", "low", "high"), ("hectares", "hectares_low", "hectares_high"))
FAILING = 0.5
"""A class has failed if its user's or its producer's accuracy is below this."""


def check_method(method: str) -> None:
    if method not in METHODS:
        raise InputError(f"method must be {' or '.join(map(repr, METHODS))}, got {method!r}.")


def accuracies(
    ratios: Callable, is_true: np.ndarray, is_mapped: np.ndarray, sizes: np.ndarray
) -> dict[str, np.ndarray]:
    """The table's columns (K,), as shares of the ground. `sizes` (n,) are the points' areas."""
    size = sizes[:, None]
    hits = size * is_true * is_mapped
    parts = {
        "users": (hits, size * is_mapped),
        "producers": (hits, size * is_true),
        "overall": (hits.sum(1, keepdims=True), size),
    }
    return {
        f"{kind}_{ending}": np.broadcast_to(values, hits.shape[1])
        for kind, pair in parts.items()
        for ending, values in zip(("accuracy", "low", "high"), ratios(*pair), strict=True)
    }


def class_areas(
    checked: Checked, method: str, unit: int, groups: np.ndarray | None = None
) -> np.ndarray:
    """(3, K): the areas, which add up to the map's, and the ends of their intervals.

    `groups` (K, G) merges the classes first.
    """
    sample, size = checked.sample, checked.sizes[unit][:, None]
    groups = np.eye(len(checked.classes)) if groups is None else groups
    values, total = size * checked.is_true @ groups, checked.mapped.mapped[unit].sum()
    if method == "stratified" or checked.probabilities is None:
        area, reach = sample.totals(values)
        if method != "stratified":
            weights, leverage = sample.weights * size[:, 0], sample.leverage * size[:, 0] ** 2
            reach = cautious_reach((reach / Z) ** 2, weights, leverage, checked.is_mapped @ groups)
    else:
        shares = checked.probabilities @ groups
        known = checked.widened(checked.mapped.expected[unit]) @ groups
        variances = size**2 * (shares * (1 - shares) + 0.002)
        area, reach = sample.assisted_totals(values, size * shares, known, variances)
    low, high = area + np.array([[-1], [1]]) * reach
    area = area.clip(0) * total / area.clip(0).sum()
    return np.array([area, np.minimum(low, area), np.maximum(high, area)]).clip(0, total)


def describe(checked: Checked, method: str) -> dict:
    return {"method": method, "points": len(checked.rows), "unfilled": checked.unfilled}


def area_table(checked: Checked, method: str) -> pd.DataFrame:
    check_method(method)
    table = checked.classes.assign(mapped=checked.widened(checked.mapped.mapped[0]).astype(int))
    units = list(enumerate(UNITS[: len(checked.sizes)]))
    for unit, names in units:
        table[list(names)] = class_areas(checked, method, unit).T
    table = table.assign(
        **accuracies(checked.sample.ratios, checked.is_true, checked.is_mapped, checked.sizes[-1])
    )
    table.attrs = describe(checked, method)
    if "old" in table:
        groups = np.eye(2)[(table["old"] != table["new"]).to_numpy(int)]
        table.attrs["changed"] = {
            name: float(value)
            for unit, names in units
            for name, value in zip(
                names, class_areas(checked, method, unit, groups)[:, 1], strict=True
            )
        }
    return table


def error_matrix(checked: Checked, counts: bool) -> pd.DataFrame:
    """Mapped by true class: the estimated shares of the ground, or the numbers of points."""
    weights = np.ones(len(checked.rows)) if counts else checked.sample.weights * checked.sizes[-1]
    cells, ids = checked.is_mapped.T * weights @ checked.is_true, checked.classes.index
    values = cells.astype(int) if counts else cells / weights.sum()
    return pd.DataFrame(values, ids.rename("mapped"), ids.rename("true"))


def failed_classes(areas: pd.DataFrame) -> pd.DataFrame:
    """The rows of `area_table` whose class is mostly wrong, or mostly missed; the worst first."""
    worst = areas[["users_accuracy", "producers_accuracy"]].min(axis=1)
    return areas.loc[worst[worst < FAILING].sort_values(kind="stable").index]
