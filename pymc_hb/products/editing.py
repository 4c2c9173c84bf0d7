"""A run with another class map: sieved, or edited elsewhere. Its probabilities stay."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from pymc_hb.errors import InputError, collected_notes, note_input, warn_input
from pymc_hb.inference.run import Run
from pymc_hb.io.files import listing
from pymc_hb.io.maps import as_map, strips
from pymc_hb.io.objects import files_behind
from pymc_hb.products.class_map import ClassMap, class_map

SCALE_ERROR = 0.003
"""A UTM pixel is this much off its nominal area at most. 25 pixels of 20 m still make a hectare."""


def _with(run: Run, positions: np.ndarray, how: str, notes: list[str]) -> Run:
    mapped, changed = class_map(run), 0
    values = np.empty(positions.shape, mapped.values.dtype)
    ids = np.r_[mapped.ids, mapped.values.attrs["no_data"]]
    for rows, before in mapped.strips():
        values[rows] = ids[positions[rows]]
        changed += int((before != positions[rows]).sum())
    note = (
        f"The class map was {how}, which changed {changed:,} pixels"
        f" ({changed / (int((positions >= 0).sum()) or 1):.1%}). Other maps are as fitted."
    )
    maps = run.maps.assign(classes=mapped.values.variable.copy(data=values))
    return replace(run, maps=maps, notes=[*run.notes, note, *notes])


def _unit(mapped: ClassMap, pixels: Any, hectares: Any) -> tuple[np.ndarray, float, str]:
    """The area of a pixel in each row, the least area of a region, and that in words."""
    if (pixels is None) == (hectares is None):
        raise InputError("Give either min_pixels (--min-pixels) or min_hectares (--min-hectares).")
    least, (height, width) = hectares if pixels is None else pixels, mapped.values.shape
    if isinstance(least, bool) or not (isinstance(least, Real) and 0 < float(least) < np.inf):
        raise InputError(f"The smallest region must be a positive number, got {least!r}.")
    if hectares is None:
        return np.ones(height), float(least), f"{least:g} pixels"
    if mapped.hectares is None:
        raise InputError("This map has no CRS, so it has no hectares. Give min_pixels.")
    sizes = mapped.hectares(np.arange(height), np.full(height, width // 2))
    return sizes, float(least) * (1 - SCALE_ERROR), f"{least:g} ha"


def sieve(run: Run, min_pixels: int | None, min_hectares: float | None) -> Run:
    # Its kernels would bring PyMC to every program that only opens a run.
    from pymc_hb.products.sieve import LARGE, absorb, mark_large

    mapped = class_map(run)
    sizes, limit, words = _unit(mapped, min_pixels, min_hectares)
    positions = mapped.positions()
    limit = min(limit, 2.0 * positions.size * sizes.max())
    marks = mark_large(positions.ravel(), sizes, limit).reshape(positions.shape)
    # Only the small regions' probabilities are held, and in two bytes each.
    votes = np.zeros((np.count_nonzero(marks != LARGE), len(mapped.ids)), np.uint16)
    slots, used = np.zeros(positions.shape, np.uint32), 0
    for rows in strips(len(positions)):
        if count := int((is_small := marks[rows] != LARGE).sum()):
            slots[rows][is_small] = np.arange(used, used + count)
            if mapped.probabilities is not None:
                shares = np.nan_to_num(mapped.probabilities[rows].values[is_small], copy=False)
                votes[used : used + count] = np.rint(shares * np.float32(65535))
            used += count
    islands = absorb(positions.ravel(), sizes, limit, marks.ravel(), slots.ravel(), votes)
    del marks, slots, votes
    with collected_notes() as notes:
        if mapped.probabilities is None:
            note_input("Without probabilities, each small region took the class it borders most.")
        if islands:
            warn_input(f"{islands:,} regions stay below {words}: no other class borders them.")
    size = f"--min-hectares {min_hectares}" if min_pixels is None else f"--min-pixels {min_pixels}"
    found = _with(run, positions, f"sieved to regions of at least {words}", notes)
    return replace(found, edits=[*run.edits, f"pymc-hb sieve RUN {size} --out NEW"])


def with_classes(run: Run, edited: Any) -> Run:
    mapped = class_map(run)
    given, positions = as_map(edited, mapped.values, "edited map"), mapped.positions()
    blank = outside = 0
    for rows in strips(len(positions)):
        values, has_data = given[rows], positions[rows] >= 0
        is_class = np.isin(values, mapped.ids)
        is_odd = ~is_class & ~np.isnan(values) & (values != mapped.values.attrs["no_data"])
        if (odd := np.unique(values[is_odd & has_data])).size:
            known = listing(f"{i} ({name})" for i, name in mapped.names.items())
            raise InputError(
                f"The edited map has values that are no class of this run: {listing(odd, 5)}. Its"
                f" classes are {known}. To add one, label it and fit again."
            )
        taken = is_class & has_data
        positions[rows][taken] = np.searchsorted(mapped.ids, values[taken])
        blank += int((has_data & ~is_class).sum())
        outside += int((is_class & ~has_data).sum())
    if blank == np.count_nonzero(positions >= 0):
        raise InputError("The edited map has no class on any pixel of this map.")
    with collected_notes() as notes:
        if blank:
            warn_input(f"{blank:,} pixels have no class in the edited map, and keep their own.")
        if outside:
            warn_input(f"{outside:,} edited pixels have no data in the image, and stay blank.")
    found = _with(run, positions, "edited elsewhere", notes)
    if "change_probability" in run.maps and "old_classes" in run.maps:
        # Whoever edits a pixel knows its class, and so whether it has changed.
        new, chance = found.maps["classes"], run.maps["change_probability"]
        is_kept = (new == run.maps["classes"]) | chance.isnull()
        chances = chance.where(is_kept, new != run.maps["old_classes"])
        found.maps["change_probability"] = chances.astype(chance.dtype)
    edits = [*run.edits, "pymc-hb with-classes RUN EDITED.tif --out NEW"]
    return replace(found, edits=edits, inputs=[*run.inputs, *files_behind(edited)])
