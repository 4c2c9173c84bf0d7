"""Names for found endmembers, from the nearest spectra of a library."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_hb.errors import InputError, warn_input
from pymc_hb.inference.run import Run
from pymc_hb.io.libraries import read_library
from pymc_hb.io.resampling import format_band_numbers, match_bands
from pymc_hb.products.text import endmember_names
from pymc_hb.scene.band_checks import suspect_bands

FAR_ANGLE, KEPT_RANKS, FEWEST_BANDS = 0.2, 5, 3


def match_table(run: Run, library: Any) -> pd.DataFrame:
    if run.endmembers is None:
        raise InputError("This result has no endmembers to match.")
    found = run.endmembers.dropna("band")
    found = found.assign_attrs(
        source_bands=run.endmembers.attrs.get("source_bands", run.endmembers.sizes["band"])
    )
    if isinstance(library, str | os.PathLike):
        library = read_library(library, found)
    if "wavelength" in getattr(library, "coords", ()) and "wavelength" in found.coords:
        theirs, ours = library["wavelength"].values, found["wavelength"].values
        is_covered = (ours >= np.nanmin(theirs) - 10) & (ours <= np.nanmax(theirs) + 10)
        if is_covered.sum() >= FEWEST_BANDS and not is_covered.all():
            warn_input(
                f"The library covers {is_covered.sum()} of {len(ours)} bands. Those are compared."
            )
            found = found.isel(band=is_covered)
    spectra = match_bands(library, found)
    if spectra.ndim != 2:
        raise InputError(f"The library must have the shape (spectra, bands), got {spectra.shape}.")
    ours, theirs = found.values, np.nan_to_num(spectra.values)
    if (is_bad := suspect_bands(theirs / (abs(theirs).max() or 1), ours)).any():
        bands = format_band_numbers(found["band"].values[is_bad])
        warn_input(f"The bands {bands} fit no spectrum of the library, and are not compared.")
        ours, theirs = ours[:, ~is_bad], theirs[:, ~is_bad]
    lengths = np.outer(*(np.linalg.norm(rows, axis=1) for rows in (ours, theirs)))
    angles = np.arccos((ours @ theirs.T / np.where(lengths > 0, lengths, np.inf)).clip(-1, 1))
    order = np.argsort(angles, 1, kind="stable")
    columns = {
        "endmember": found["endmember"].values.repeat(len(theirs)),
        "rank": np.tile(np.arange(1, len(theirs) + 1), len(ours)),
        "name": spectra[spectra.dims[0]].values[order].ravel(),
        "angle": np.take_along_axis(angles, order, 1).ravel(),
    }
    return pd.DataFrame(columns)


def named_by(run: Run, library: Any) -> Run:
    """An endmember that is like no spectrum of the library keeps its name."""
    table, names = match_table(run, library), list[str]()
    best = table[table["rank"] == 1]
    for own, name, angle in zip(
        endmember_names(run.endmembers), best["name"], best["angle"], strict=True
    ):
        if angle > FAR_ANGLE:
            warn_input(
                f"The library has nothing like {own}: the nearest is {angle:.2f} radians away."
            )
        name = own if angle > FAR_ANGLE else name if isinstance(name, str) else f"spectrum {name}"
        names.append(f"{name} ({own})" if name in names else name)
    maps = run.maps.assign_coords(endmember=names) if "endmember" in run.maps.dims else run.maps
    matches = table[table["rank"] <= KEPT_RANKS].to_dict("list")
    return replace(
        run, maps=maps, recipe=run.recipe.assign_coords(endmember=names), matches=matches
    )
