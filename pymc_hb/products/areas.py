"""Class areas, accuracies and the error matrix from checked points, for a map and its zones."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.files import listing
from pymc_hb.products.checked import Checked
from pymc_hb.products.estimators import Z, cautious_reach, ratios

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
    sample, sizes = checked.sample, checked.sizes[-1]
    table = table.assign(**accuracies(sample.ratios, checked.is_true, checked.is_mapped, sizes))
    table.attrs = describe(checked, method)
    if "old" in table:
        groups = np.eye(2)[(table["old"] != table["new"]).to_numpy(int)]
        changed = np.concatenate([class_areas(checked, method, u, groups)[:, 1] for u, _ in units])
        table.attrs["changed"] = dict(zip(UNITS[0] + UNITS[1], changed.tolist(), strict=False))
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


FEW_POINTS = 30


def _suggested(
    checked: Checked, unit: int, mapped: np.ndarray, expected: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The zones' areas (zone, K) if the map erred alike everywhere, and the points' residuals."""
    size, errors, areas = checked.sizes[unit][:, None], checked.is_true, np.zeros(mapped.shape)
    slope = 0.0
    if expected is not None and checked.probabilities is not None:
        slope = checked.sample.slope(size * errors, size * checked.probabilities)
        errors, areas = errors - slope * checked.probabilities, slope * expected
    weights = checked.sample.weights[:, None] * size * checked.is_mapped
    seen = weights.sum(0)[:, None]
    # A mapped class that has no point is taken at its word.
    by_class = np.divide(weights.T @ errors, seen, (1 - slope) * np.eye(len(seen)), where=seen > 0)
    return areas + mapped @ by_class, errors - checked.is_mapped @ by_class


def _corrected(
    checked: Checked, unit: int, own: np.ndarray, errors: np.ndarray, size: float
) -> np.ndarray:
    """(3, K): what a zone's points `own` add to its areas, and to the ends of their intervals."""
    if len(own) == 0:
        return np.outer([0, -np.inf, np.inf], np.ones(errors.shape[1]))
    sample = checked.sample
    weights = sample.weights[own] * checked.sizes[unit, own]
    # Points that are all of their strata may still stand for only a little of the zone.
    seen = (1 - sample.leverage[own] / sample.weights[own] ** 2) * min(weights.sum() / size, 1)
    weights = weights / weights.sum()
    leverage = weights**2 * (1 - seen).clip(0)
    mean = weights @ errors[own]
    variance = leverage @ (errors[own] - mean) ** 2 / max(1 - weights @ weights, 1e-9)
    is_class = np.maximum(checked.is_mapped[own], checked.is_true[own])
    down, up = cautious_reach(variance, weights, leverage, is_class)
    return size * np.array([mean, mean - down, mean + up])


def _balanced(areas: np.ndarray, by_zone: np.ndarray, by_class: np.ndarray | None) -> np.ndarray:
    """Areas (zone, K), none negative, that add up to both margins: proportional fitting."""
    areas = areas.clip(1e-9 * by_zone[:, None] + 1e-30)
    for _ in range(1000):
        areas *= (by_zone / areas.sum(1).clip(1e-300))[:, None]
        if by_class is None or np.allclose(areas.sum(0), by_class, 1e-9, 1e-12 * by_zone.sum()):
            return areas
        areas *= by_class / areas.sum(0).clip(1e-300)
    return areas * (by_zone / areas.sum(1).clip(1e-300))[:, None]


def _warn(names: list, pixels: np.ndarray, points: np.ndarray) -> None:
    """`pixels` and `points` are by zone, with what lies in none last."""
    if not pixels[:-1].any():
        raise InputError("No zone has a pixel of the map with data.")
    if empty := [name for name, size in zip(names, pixels, strict=False) if not size]:
        warn_input(f"These zones have no pixel with data, and are left out: {listing(empty)}.")
    if pixels[-1]:
        warn_input(
            f"{pixels[-1]:,.0f} pixels ({pixels[-1] / pixels.sum():.1%} of the map) lie in no zone,"
            " so the zones do not add up to the whole map."
        )
    rows = zip(names, points, pixels, strict=False)
    if few := [f"{name} ({count})" for name, count, size in rows if count < min(FEW_POINTS, size)]:
        warn_input(
            f"These zones have few points, and so wide intervals: {listing(few)}. With none, the"
            " area is only what the map suggests. Give the zones to validation_points to draw"
            " enough in each."
        )


def zone_table(checked: Checked, method: str) -> pd.DataFrame:
    check_method(method)
    zones, sample = checked.zones, checked.sample
    assert zones is not None
    mapped = checked.widened(checked.mapped.totals(zones))
    is_assisted = method == "assisted" and checked.probabilities is not None
    expected = checked.widened(checked.mapped.totals(zones, True)) if is_assisted else None
    zone_of = zones.index[checked.rows, checked.columns]
    members = [np.flatnonzero(zone_of == zone) for zone in range(mapped.shape[1])]
    _warn(zones.names, mapped[0].sum(1), np.array(list(map(len, members))))
    columns = {"mapped": mapped[0].astype(int)}
    for unit, names in enumerate(UNITS[: len(mapped)]):
        sizes = mapped[unit].sum(1)
        guessed = None if expected is None else expected[unit]
        areas, errors = _suggested(checked, unit, mapped[unit], guessed)
        pairs = zip(members, sizes, strict=True)
        added = [_corrected(checked, unit, own, errors, size) for own, size in pairs]
        areas, low, high = areas + np.stack(added, 1)
        whole = class_areas(checked, method, unit)[0] if checked.is_whole else None
        # An interval keeps its length above an area that came out below zero.
        high = high - areas.clip(max=0)
        areas = _balanced(areas, sizes, whole)
        ends = np.clip([np.minimum(low, areas), np.maximum(high, areas)], 0, sizes[:, None])
        columns |= dict(zip(names, (areas, *ends), strict=True))
    tables = {}
    for zone in np.flatnonzero(mapped[0, :-1].any(1)):
        own = members[zone]
        shares = partial(ratios, sample.weights[own], sample.leverage[own])
        figures = {name: values[zone] for name, values in columns.items()}
        points = checked.is_true[own], checked.is_mapped[own], checked.sizes[-1, own]
        figures |= accuracies(shares, *points)
        figures["points"] = np.full(len(checked.classes), len(own))
        tables[zones.names[zone]] = pd.DataFrame(dict(checked.classes) | figures)
    table = pd.concat(tables, names=["zone"])
    table.attrs = describe(checked, method)
    return table
