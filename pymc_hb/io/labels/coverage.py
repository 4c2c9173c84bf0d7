"""Noticing classes whose labels all fall where the image has no data."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from pymc_hb.errors import warn_input
from pymc_hb.io.resampling import format_band_numbers

if TYPE_CHECKING:
    import xarray as xr


def warn_of_classes_without_data(labels: xr.DataArray, image: xr.DataArray) -> None:
    """Warn of each class without one complete pixel, and name the bands that are to blame.

    Only chunks with a class that is still in doubt are read.
    """
    if set(image.dims) != {"y", "x", "band"}:
        return
    image, ids = image.transpose("y", "x", "band"), labels.values
    # For each class in doubt, the missing bands of its most complete pixel so far.
    missing = {
        int(value): np.ones(image.sizes["band"], bool) for value in np.unique(ids[~np.isnan(ids)])
    }
    edges = np.cumsum([0, *image.chunksizes.get("y", [image.sizes["y"]])])
    for top, bottom in pairwise(edges):
        rows, columns = np.nonzero(np.isin(ids[top:bottom], list(missing)))
        if not rows.size:
            continue
        gaps = np.isnan(image[top:bottom].values[rows, columns])
        classes = ids[top + rows, columns].astype(int)
        for value in np.unique(classes).tolist():
            candidates = np.vstack([missing[value], gaps[classes == value]])
            missing[value] = candidates[candidates.sum(axis=1).argmin()]
            if not missing[value].any():
                del missing[value]
    has_numbers = "band" in image.coords and image["band"].dtype.kind in "iu"
    numbers = image["band"].values if has_numbers else np.arange(1, image.sizes["band"] + 1)
    for value, bands in missing.items():
        name = labels.attrs["class_names"].get(value)
        count, said = np.count_nonzero(ids == value), f"Class {value}{f' ({name})' if name else ''}"
        if bands.all():
            warn_input(
                f"{said} loses all of its {count} labelled pixels: the image has no data there."
            )
            continue
        warn_input(
            f"{said} lacks some bands at all of its {count} labelled pixels. It is lost, unless you"
            f" add {format_band_numbers(numbers[bands])} to exclude_bands (--exclude-bands), or"
            ' missing_bands is "use".'
        )
