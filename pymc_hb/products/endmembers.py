"""A run's endmembers as a table and as an ENVI spectral library, and its other spectra."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from pymc_hb.inference.run import Run
from pymc_hb.products.ground import places
from pymc_hb.products.subtypes import subtype_table
from pymc_hb.products.tables import write_csv
from pymc_hb.products.text import endmember_names, printable

_NOT_IN_A_LIST = str.maketrans(",{}", ";()")


def _wavelengths(spectra: xr.DataArray) -> np.ndarray | None:
    found = spectra.coords.get("wavelength")
    return None if found is None or found.isnull().any() else found.values.astype(float)


def _table(spectra: xr.DataArray) -> pd.DataFrame:
    """A row for each band, and a column for each endmember."""
    table = pd.DataFrame(
        spectra.transpose("band", "endmember").values, columns=endmember_names(spectra)
    )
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
    rows, columns = (
        np.reshape(spectra.attrs[name], (spectra.sizes["endmember"], -1))
        for name in ("purest_row", "purest_column")
    )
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
        columns = {"band": found["band"].values}
        columns |= {n: found[n].values for n in ("band_name", "wavelength") if n in found.coords}
        columns |= {n: found[n].values for n in ["band_misfit"] if n in found}
        for dim, word in {"class_id": "class", "cluster": "cluster"}.items():
            for i, key in enumerate(found[dim].values if dim in found.dims else ()):
                columns |= {
                    f"{word}_{key}_{x}": found[f"{word}_{x}"].values[i] for x in ("mean", "sd")
                }
        write_csv(
            pd.DataFrame(columns).rename(columns={"band": "band_number"}), folder / "signatures.csv"
        )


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
