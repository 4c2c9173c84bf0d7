"""Class areas in each zone: what the map suggests there, corrected by the zone's own points."""

from functools import partial

import numpy as np
import pandas as pd

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.files import listing
from pymc_hb.products.areas import UNITS, accuracies, check_method, class_areas, describe
from pymc_hb.products.checked import Checked
from pymc_hb.products.estimators import cautious_reach, ratios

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
        areas, errors = _suggested(
            checked, unit, mapped[unit], None if expected is None else expected[unit]
        )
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
        figures |= accuracies(
            shares, checked.is_true[own], checked.is_mapped[own], checked.sizes[-1, own]
        )
        figures["points"] = np.full(len(checked.classes), len(own))
        tables[zones.names[zone]] = pd.DataFrame(dict(checked.classes) | figures)
    table = pd.concat(tables, names=["zone"])
    table.attrs = describe(checked, method)
    return table
