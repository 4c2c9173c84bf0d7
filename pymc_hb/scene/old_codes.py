"""An old map's codes as they were given: which of them say something, and which look wrong."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from pymc_hb.errors import MAX_CLASSES, InputError, warn_input
from pymc_hb.io.arguments import opened_old_map, read_legend
from pymc_hb.io.classes import names_no_class
from pymc_hb.io.cube import SENTINELS
from pymc_hb.io.files import listing
from pymc_hb.scene.labels import TrainingLabels, as_grid
from pymc_hb.scene.old_map import Legend, OldMap
from pymc_hb.scene.survey import Survey

LEAST_COVERED, BETWEEN = 0.8, 0.9
RELATED, LEAD = 0.35, 0.03
"""A map fits the image if spectra tell its codes that well, or better than when it is moved."""


def _without_fills(values: np.ndarray, found: Any, legend: Legend) -> np.ndarray:
    names, kept = getattr(found, "attrs", {}).get("class_names", {}), getattr(found, "encoding", {})
    codes = np.unique(values[~np.isnan(values)]).tolist()
    for code in codes:
        name = names.get(code, "")
        if legend.classes(code, name):
            continue
        is_top = code in (255, 65535) and not name and max(codes[:-1], default=0) < 0.8 * code
        is_zero = code == 0 and not (name or getattr(found, "coords", {}).get("zero_is_class"))
        if is_zero and kept.get("no_data", 0) > 0:
            warn_input(
                "The old map's 0 is taken to mean no code. If it is a class, give it one in legend"
                " (--legend)."
            )
        is_negative = code < 0 and "no_data" in kept
        if is_fill := code in SENTINELS or is_top or names_no_class(name) or is_negative:
            value = f"{code:.0f}{name and f' ({name})'}"
            warn_input(f"The old map's value {value} is taken to mean no code.")
        if is_zero or is_fill:
            values[values == code] = np.nan
    if (blank := kept.get("no_data", np.nan)) == blank and legend.classes(blank, ""):
        warn_input(
            f"The legend gives the code {blank:.0f} a class, but the old map declares it to be no"
            " data, so it is left out. If it is a class, remove the file's no-data value."
        )
    return values


def _merged(values: np.ndarray, names: Mapping[int, str], legend: Legend) -> np.ndarray:
    """Of too many codes, those that the legend gives the same classes become the first of them."""
    codes, at = np.unique(values[has_code := ~np.isnan(values)], return_inverse=True)
    if (fractions := codes[codes % 1 != 0]).size:
        raise InputError(
            f"The old map has values such as {fractions[0]:.7g}, and codes are whole numbers. If it"
            " was resampled by averaging, do that again by nearest neighbour."
        )
    if len(codes) > MAX_CLASSES and legend.is_given:
        first: dict[frozenset, float] = {}
        meanings = legend.of(codes.astype(np.int64).tolist(), names)
        kept = [first.setdefault(frozenset(m), c) for m, c in zip(meanings, codes, strict=True)]
        values[has_code] = np.array(kept)[at]
    return values


def _warn_of_averaging(codes: TrainingLabels, cell: float) -> None:
    """Averaging invents codes that lie only between a lower and a higher one."""
    index = codes.index[:: max(int(cell), 1), :: max(int(cell), 1)][:1000, :1000]
    low = ndimage.minimum_filter(np.where(index < 0, len(codes.ids), index), 3)
    is_between = (low < index) & (index < ndimage.maximum_filter(index, 3))
    counts = np.bincount(index[index >= 0], minlength=len(codes.ids))
    between = np.bincount(index[is_between], minlength=len(codes.ids))
    is_odd = (between > BETWEEN * counts) & (counts >= 5)
    if is_odd.any() and counts[is_odd].sum() < counts.sum() / 2:
        warn_input(
            f"The old map's codes {listing(codes.ids[is_odd])} lie only between lower and higher"
            " ones, as if it had been resampled by averaging. If so, they are no classes: resample"
            " it by nearest neighbour."
        )


@dataclass(frozen=True)
class GivenOldMap:
    """An old map on the image's grid, before its legend is applied."""

    codes: TrainingLabels
    legend: Legend
    cell: float

    @classmethod
    def read(
        cls, source: Any, legend: Any, image: xr.DataArray, valid: np.ndarray
    ) -> "GivenOldMap":
        legend = Legend(read_legend(legend) if isinstance(legend, str | os.PathLike) else legend)
        found, cell = opened_old_map(source, image)
        # An old map covers clouds and gaps too, which is no cause for a warning.
        values = np.where(valid, as_grid(found, valid.shape, "old map"), np.float32("nan"))
        attrs = {k: v for k, v in getattr(found, "attrs", {}).items() if k.startswith("class_")}
        values = _without_fills(values, found, legend)
        values = _merged(values, attrs.get("class_names", {}), legend)
        if not (share := np.isfinite(values).sum() / valid.sum()):
            raise InputError("The old map has no code on any pixel of the image that has data.")
        if share < LEAST_COVERED:
            warn_input(
                f"The old map has a code on only {share:.0%} of the image. If it comes in tiles,"
                " give them all, as a list (repeat --old-map)."
            )
        placed = xr.DataArray(values, {"zero_is_class": True}, ("y", "x"), attrs=attrs)
        placed.encoding["has_text_classes"] = getattr(found, "encoding", {}).get("has_text_classes")
        codes = TrainingLabels.read(placed, valid, 1)
        if not (legend.is_given or codes.names):
            _warn_of_averaging(codes, cell)
        return cls(codes, legend, cell)


def warn_if_unrelated(old: OldMap, survey: Survey) -> None:
    """Its codes must follow the spectra better than they do when the map is turned or shifted."""
    step = len(survey.sample) // 3000 + 1
    rows, places = survey.sample[::step], survey.places[::step]
    rows = np.linalg.svd(rows - rows.mean(0), full_matrices=False)[0][:, :10]

    def fit(index: np.ndarray) -> float:
        codes = index[np.divmod(places, index.shape[1])]
        used = np.flatnonzero(np.bincount(codes + 1)[1:] >= 20)
        if len(used) < 2:
            return np.nan
        means = np.array([rows[codes == code].mean(0) for code in used])
        guesses = used[(rows @ means.T - np.vecdot(means, means) / 2).argmax(1)]
        recall = np.mean([np.mean(guesses[codes == code] == code) for code in used])
        return float((recall * len(used) - 1) / (len(used) - 1))

    if not (own := fit(index := old.index)) < RELATED:
        return
    shifted = np.roll(index, np.array(index.shape) // 2, (0, 1))
    moved = index[::-1], index[:, ::-1], index[::-1, ::-1], shifted
    if own < np.fmax.reduce(list(map(fit, moved))) + LEAD:
        warn_input(
            "The old map seems unrelated to the image: its codes follow the spectra no better than"
            " they would by chance. Check its place, its coordinate system and its orientation."
        )
