"""The spectra that a run mixes: from a library, from pure areas, or from the image itself."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.arguments import opened_labels
from pymc_hb.io.cube import Cube
from pymc_hb.io.libraries import library_column, read_library
from pymc_hb.io.resampling import format_band_numbers
from pymc_hb.scene.band_checks import spoiling_bands
from pymc_hb.scene.endmembers import (
    SPECTRA,
    choose_endmembers,
    on_spectral_bands,
    robust_sd,
    widened,
)
from pymc_hb.scene.labels import TrainingLabels
from pymc_hb.scene.library import MaterialLibrary
from pymc_hb.scene.other_bands import other_bands
from pymc_hb.scene.survey import Survey
from pymc_hb.spec import Spec

PURE_PIXELS = 2000
_POLYGONS = (".gpkg", ".shp", ".geojson", ".fgb", ".kml", ".kmz")


class MixingSpectra(NamedTuple):
    whole: xr.DataArray
    """(endmember, band), with NaN in the bands that are not spectra."""
    mixed: xr.DataArray
    """The same, with NaN also in the bands that would spoil the unmixing."""
    library: MaterialLibrary | None


def _of_pure_areas(labels: TrainingLabels, cube: Cube) -> xr.DataArray:
    """Each class's median spectrum, without the rims of its polygons, and its spread as ``sd``."""
    chosen, rng = np.full(labels.index.shape, -1), np.random.default_rng(0)
    for j in range(labels.n_classes):
        own = labels.index == j
        inside = np.flatnonzero(own & ~labels.rim if (own & ~labels.rim).any() else own)
        chosen.flat[rng.permutation(inside)[:PURE_PIXELS]] = j
    pixels = np.concatenate([block[chosen[rows] >= 0] for rows, block in cube.blocks()])
    members = [pixels[chosen[chosen >= 0] == j].astype(float) for j in range(labels.n_classes)]
    spectra = np.array([np.median(own, 0) for own in members])
    sd = [robust_sd(own, m) for own, m in zip(members, spectra, strict=True)]
    names = [labels.names.get(i, f"class {i}") for i in labels.ids.tolist()]
    return xr.DataArray(spectra, {"endmember": names, "sd": (SPECTRA, sd)}, SPECTRA)


def names_pure_areas(path: str | os.PathLike) -> bool:
    return Path(path).suffix.lower() in _POLYGONS or (path == "labels" and not Path(path).exists())


def _pure_areas(given: Any, labels: TrainingLabels | None, cube: Cube, valid: np.ndarray) -> Any:
    """The labels that `given` stands for, or None if it is a library or a number."""
    is_path = isinstance(given, str | os.PathLike)
    is_drawn = names_pure_areas(given) if is_path else hasattr(given, "total_bounds")
    if is_path and is_drawn and given == "labels":
        if labels is None or not labels.labelled.any():
            raise InputError('endmembers="labels" needs labels, drawn on pure areas.')
        return labels
    if is_drawn or set(getattr(given, "dims", ())) == {"y", "x"}:
        return TrainingLabels.read(opened_labels(given, cube.image), valid)
    return None


def mixing_spectra(
    given: Any,
    materials: Any,
    cube: Cube,
    found: Survey,
    labels: TrainingLabels | None,
    spec: Spec,
    has_unmixer: bool,
) -> MixingSpectra:
    """With `materials`, the mixing stage has their mean spectra, if those are distinct."""
    other, bundles = other_bands(spec.settings.other_bands, cube, found.sample), None
    if pure := _pure_areas(given, labels, cube, found.valid):
        given = (areas := _of_pure_areas(pure, cube).isel(band=~other)).values
    elif isinstance(given, str | os.PathLike):
        given = read_library(given, cube.image)
    if materials is not None:
        if pure or np.ndim(given) == 0:
            raise InputError("materials groups the spectra of a library. Give that as endmembers.")
        materials = library_column(given, materials) if isinstance(materials, str) else materials
        bundles = widened(on_spectral_bands(given, cube, other), cube, other)
    is_given, robust = np.ndim(given) > 0, spec.preset.robust_endmembers
    if bundles is None:
        whole = choose_endmembers(given, cube, found, robust, other, has_unmixer)
        whole = widened(areas, cube, other) if pure else whole
    checked = whole if bundles is None else bundles
    is_bad = spoiling_bands(checked.values, found.sample, is_given)
    if is_bad.any():
        is_left_out = has_unmixer and spec.settings.other_bands != "none"
        warn_input(
            f"The bands {format_band_numbers(checked['band'].values[is_bad])} fit the endmembers"
            " far worse than the others, and would spoil the unmixing. "
            + ("They are left out of it. " if is_left_out else "")
            + "To leave them out of everything, give them as exclude_bands (--exclude-bands)."
        )
        is_bad &= is_left_out
    library = None
    if bundles is not None:
        typical = np.median(np.linalg.norm(found.sample[:, ~(other | is_bad)], axis=1))
        library = MaterialLibrary.of(bundles, materials, typical, is_bad)
        means = xr.DataArray(library.means[:, ~other], {"endmember": library.names}, SPECTRA)
        is_usable = np.linalg.matrix_rank(means.values, rtol=1e-4) == len(means) < (~other).sum()
        given = means if is_usable else None
        whole = choose_endmembers(given, cube, found, robust, other, has_unmixer)
    return MixingSpectra(whole, whole.copy(data=np.where(is_bad, np.nan, whole.values)), library)
