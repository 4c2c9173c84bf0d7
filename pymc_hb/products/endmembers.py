"""A run's endmembers and other spectra: named from a library, and written as tables or as one."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_hb.errors import InputError, warn_input
from pymc_hb.inference.run import Run
from pymc_hb.io.libraries import read_library
from pymc_hb.io.resampling import format_band_numbers, match_bands
from pymc_hb.products.ground import places
from pymc_hb.products.profiles import subtype_table
from pymc_hb.products.tables import write_csv
from pymc_hb.products.text import endmember_names, printable
from pymc_hb.scene.band_checks import suspect_bands

_NOT_IN_A_LIST = str.maketrans(",{}", ";()")


def _wavelengths(spectra: xr.DataArray) -> np.ndarray | None:
    found = spectra.coords.get("wavelength")
    return None if found is None or found.isnull().any() else found.values.astype(float)


def _table(spectra: xr.DataArray) -> pd.DataFrame:
    """A row for each band, and a column for each endmember."""
    values = spectra.transpose("band", "endmember").values
    table = pd.DataFrame(values, columns=endmember_names(spectra))
    if (wavelengths := _wavelengths(spectra)) is None:
        table.insert(0, "band", table.index + 1, allow_duplicates=True)
    else:
        table.insert(0, "wavelength (nm)", wavelengths, allow_duplicates=True)
    return table


def _write_library(spectra: xr.DataArray, path: Path) -> None:
    names = [printable(name).translate(_NOT_IN_A_LIST) for name in endmember_names(spectra)]
    fields = {
        "description": "{Made by pymc-hb}",
        "samples": spectra.sizes["band"],
        "lines": len(names),
        "bands": 1,
        "header offset": 0,
        "file type": "ENVI Spectral Library",
        "data type": 5,
        "interleave": "bsq",
        "byte order": 0,
        "spectra names": "{" + ", ".join(names) + "}",
    }
    if (wavelengths := _wavelengths(spectra)) is not None:
        fields["wavelength units"] = "Nanometers"
        fields["wavelength"] = "{" + ", ".join(map(str, wavelengths)) + "}"
    path.write_bytes(spectra.transpose("endmember", "band").values.astype("<f8").tobytes())
    lines = ["ENVI", *(f"{key} = {value}" for key, value in fields.items()), ""]
    path.with_suffix(".hdr").write_text("\n".join(lines), "utf-8")


def _purest_pixels(run: Run, spectra: xr.DataArray) -> pd.DataFrame:
    """From the attributes, which hold as many places for each endmember in turn, or -1 for none."""
    found = spectra.attrs["purest_row"], spectra.attrs["purest_column"]
    rows, columns = np.reshape(found, (2, spectra.sizes["endmember"], -1))
    endmember, rank = np.nonzero((rows >= 0) & (columns >= 0))
    rows, columns = (values[endmember, rank].astype(int) for values in (rows, columns))
    table = {"endmember": np.array(endmember_names(spectra))[endmember], "rank": rank + 1}
    return pd.DataFrame(table | {"row": rows, "column": columns} | places(run.maps, rows, columns))


def write_signatures(run: Run, folder: Path) -> None:
    """The sub-types, the clusters' spectra and the bands' misfit, as far as the run has them."""
    if (table := subtype_table(run)) is not None:
        table = table.round(4)
        table.insert(5, "class_name", table["class_id"].map(run.class_names), True)
        write_csv(table, folder / "subtypes.csv")
    if run.matches:
        write_csv(pd.DataFrame(run.matches).round(4), folder / "matches.csv")
    if found := run.signatures:
        columns = {"band_number": found["band"].values}
        columns |= {n: found[n].values for n in ("band_name", "wavelength") if n in found.coords}
        columns |= {n: found[n].values for n in ["band_misfit"] if n in found}
        for dim, word in {"class_id": "class", "cluster": "cluster"}.items():
            for i, key in enumerate(found[dim].values if dim in found.dims else ()):
                for part in ("mean", "sd"):
                    columns[f"{word}_{key}_{part}"] = found[f"{word}_{part}"].values[i]
        write_csv(pd.DataFrame(columns), folder / "signatures.csv")


def write_endmembers(run: Run, folder: Path) -> None:
    spectra = run.endmembers
    assert spectra is not None
    if "wavelength" in spectra.coords:
        # A band such as elevation has neither, and would cost the others their wavelengths.
        is_idle = spectra["wavelength"].isnull() & spectra.isnull().all("endmember")
        spectra = spectra.isel(band=~is_idle.values)
    write_csv(_table(spectra), folder / "endmembers.csv")
    _write_library(spectra, folder / "endmembers.sli")
    if "sd" in spectra.coords:
        write_csv(_table(spectra["sd"]), folder / "endmembers_sd.csv")
    # The places are those of the fitted image, which a prediction's map does not show.
    if "purest_row" in spectra.attrs and not run.prediction:
        write_csv(_purest_pixels(run, spectra), folder / "purest_pixels.csv")


FAR_ANGLE, KEPT_RANKS, FEWEST_BANDS = 0.2, 5, 3


def match_table(run: Run, library: Any) -> pd.DataFrame:
    if run.endmembers is None:
        raise InputError("This result has no endmembers to match.")
    count = run.endmembers.attrs.get("source_bands", run.endmembers.sizes["band"])
    found = run.endmembers.dropna("band").assign_attrs(source_bands=count)
    if isinstance(library, str | os.PathLike):
        library = read_library(library, found)
    if "wavelength" in getattr(library, "coords", ()) and "wavelength" in found.coords:
        theirs, ours = library["wavelength"].values, found["wavelength"].values
        is_covered = (ours >= np.nanmin(theirs) - 10) & (ours <= np.nanmax(theirs) + 10)
        if is_covered.sum() >= FEWEST_BANDS and not is_covered.all():
            covered = f"{is_covered.sum()} of {len(ours)} bands"
            warn_input(f"The library covers {covered}. Those are compared.")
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
    best, owns = table[table["rank"] == 1], endmember_names(run.endmembers)
    for own, name, angle in zip(owns, best["name"], best["angle"], strict=True):
        if angle > FAR_ANGLE:
            nearest = f"the nearest is {angle:.2f} radians away"
            warn_input(f"The library has nothing like {own}: {nearest}.")
        name = own if angle > FAR_ANGLE else name if isinstance(name, str) else f"spectrum {name}"
        names.append(f"{name} ({own})" if name in names else name)
    maps = run.maps.assign_coords(endmember=names) if "endmember" in run.maps.dims else run.maps
    matches = table[table["rank"] <= KEPT_RANKS].to_dict("list")
    recipe = run.recipe.assign_coords(endmember=names)
    return replace(run, maps=maps, recipe=recipe, matches=matches)
