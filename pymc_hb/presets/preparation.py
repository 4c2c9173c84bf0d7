"""From the user's image, labels and settings to a problem with nothing left open."""

import os
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_hb.errors import InputError, collected_notes
from pymc_hb.evidence.given import given_cube, given_rows, is_classifier
from pymc_hb.io.arguments import opened_image, opened_labels, opened_layers
from pymc_hb.io.libraries import library_column, read_library
from pymc_hb.io.objects import files_behind, on_grid_of
from pymc_hb.labels.training import TrainingLabels, as_grid
from pymc_hb.model.priors import Priors
from pymc_hb.presets.completion import (
    needs_evidence,
    settled,
    with_clusters,
    with_cover,
    with_evidence,
)
from pymc_hb.presets.declaration import check_priors
from pymc_hb.presets.presets import PRESETS, checked_settings
from pymc_hb.presets.problem import Problem
from pymc_hb.presets.recipe import Recipe
from pymc_hb.sampling.processes import single_threaded_blas
from pymc_hb.settings import Settings
from pymc_hb.spectra.cube import Cube, names_of_bands
from pymc_hb.spectra.endmembers import choose_endmembers, on_spectral_bands, widened
from pymc_hb.spectra.features import component_axes
from pymc_hb.spectra.gaps import Factors, FilledCube, count_gaps, learn_factors, report_gaps
from pymc_hb.spectra.landmarks import Landmarks
from pymc_hb.spectra.library import MaterialLibrary
from pymc_hb.spectra.other_bands import other_bands
from pymc_hb.spectra.projection import Axes, preview_axes, project
from pymc_hb.spectra.survey import Survey, survey

COMPONENTS, MOST_BANDS = 30, 48


class Inputs(NamedTuple):
    """What the user gave, after the first pass over the cube."""

    cube: Cube
    valid: np.ndarray
    labels: TrainingLabels | None
    recipe: Recipe
    notes: list[str]
    files: list[str]
    """The files that it came from, which no output may replace."""
    given: Cube | None = None
    """The user's own class probabilities."""
    classifier: Any = None


def _mixing_spectra(
    endmembers: Any, materials: Any, cube: Cube, found: Survey, other: np.ndarray, robust: bool
) -> tuple[xr.DataArray, MaterialLibrary | None]:
    """With `materials`, the mixing stage has their mean spectra, if those are distinct."""
    if materials is None:
        return choose_endmembers(endmembers, cube, found, robust, other), None
    if np.ndim(endmembers) == 0:
        raise InputError("materials groups the spectra of a library. Give that as endmembers.")
    spectra = widened(on_spectral_bands(endmembers, cube, other), cube, other)
    library = MaterialLibrary.of(
        spectra, materials, np.median(np.linalg.norm(found.sample[:, ~other], axis=1))
    )
    means = xr.DataArray(
        library.means[:, ~other], {"endmember": library.names}, ("endmember", "band")
    )
    is_usable = np.linalg.matrix_rank(means.values, rtol=1e-4) == len(means) < (~other).sum()
    return choose_endmembers(means if is_usable else None, cube, found, robust, other), library


def _axes(found: Survey, recipe: Recipe, n_chosen: int) -> Axes:
    """`n_chosen` bands are kept as they are, for the classifiers."""
    settings, spectra, n_bands = recipe.settings, recipe.endmembers, found.sample.shape[1]
    wavelengths, nothing = spectra.coords.get("wavelength"), np.empty((n_bands, 0))
    whitened, principal = nothing, nothing
    if recipe.preset.unlabelled["n_features"] or settings.n_features or n_chosen:
        count = max(COMPONENTS, settings.n_features or 0)
        whitened, principal = component_axes(found, count, np.isnan(spectra.values[0]))
    return Axes(
        preview_axes(n_bands, None if wavelengths is None else wavelengths.values),
        whitened,
        principal,
        np.eye(n_bands)[:, np.unique(np.linspace(0, n_bands - 1, n_chosen).round().astype(int))],
        recipe.library.axes()[0] if recipe.library else nothing,
        found.sample.mean(0),
    )


def _surveyed(image: xr.DataArray, settings: Settings) -> tuple[Cube, Survey, Factors]:
    cube = Cube(image) if settings.find_fill is False else Cube(image).without_fill()
    if settings.missing_bands == "use":
        cube = FilledCube(cube, learn_factors(cube))
    found = survey(cube)
    if isinstance(cube, FilledCube) or not found.valid.all():
        report_gaps(count_gaps(cube), cube, names_of_bands(cube.band_axis))
    return cube, found, Factors.of(found.sample.mean(0), found.covariance)


def read_inputs(
    image: Any,
    labels: Any,
    endmembers: Any,
    materials: Any,
    evidence: Any,
    priors: Priors,
    **given: Any,
) -> Inputs:
    settings = checked_settings(priors, **given)
    preset = PRESETS[settings.preset]
    swapped = {name: prior for name, prior in (priors or {}).items() if prior is not None}
    classifier = evidence if evidence is not None and is_classifier(evidence) else None
    with collected_notes() as notes:
        image = opened_image(image)
        if labels is not None:
            labels = opened_labels(labels, image)
            as_grid(labels, image.shape[:2], "labels")
        if isinstance(endmembers, str | os.PathLike):
            endmembers = read_library(endmembers, image)
        if isinstance(materials, str):
            materials = library_column(endmembers, materials)
        settings = replace(
            settings, confidence=on_grid_of(settings.confidence, image, "confidence map")
        )
        cube, found, factors = _surveyed(image, settings)
        training = None if labels is None else TrainingLabels.read(labels, found.valid)
        other = other_bands(settings.other_bands, cube, found.sample)
        spectra, library = _mixing_spectra(
            endmembers, materials, cube, found, other, preset.robust_endmembers
        )
        if training and "confidence" not in swapped:
            settings = settings.with_defaults(confidence=training.confidence)
        if not np.nan_to_num(spectra.values).any(1).all():
            settings = settings.with_defaults(brightness=True)
        settings = settled(settings, training, swapped, preset)
        if evidence is not None and not (training and settings.classifiers):
            raise InputError(
                "evidence needs labels, from which its weight is learnt, and classifiers=True. The"
                " paper's preset and exact=True have no place for it."
            )
        probabilities = None
        if training and evidence is not None and classifier is None:
            probabilities = given_cube(opened_layers(evidence, image), cube, training.ids)
    nothing = Axes(*[np.empty(0)] * 6)
    recipe = Recipe(
        settings, swapped, spectra, nothing, image.attrs["source_bands"], library=library
    )
    wants_bands = bool(training) and (needs_evidence(settings) or preset.labelled["classifiers"])
    axes = _axes(found, recipe, MOST_BANDS * wants_bands if classifier is None else len(cube.bands))
    recipe = replace(recipe, axes=axes, factors=factors, landmarks=Landmarks.of(found.sample))
    if training:
        recipe = replace(recipe, class_ids=training.ids, label_shares=training.proportions)
    files = files_behind(image, labels, endmembers, evidence, settings.confidence)
    return Inputs(cube, found.valid, training, recipe, notes, files, probabilities, classifier)


def prepare(inputs: Inputs, threads: int) -> Problem:
    """Reduce the cube to what the model observes, and settle all that is still open."""
    cube, _, labels, recipe, notes, files, given, classifier = inputs
    with single_threaded_blas(), collected_notes() as more:
        pixels = project(cube, recipe.endmembers.values, recipe.axes)
        problem = Problem(recipe, pixels, labels, cube.grid, files=files)
        problem.given = None if given is None else given_rows(given, pixels.valid)
        check_priors(problem, recipe.priors)
        problem = with_cover(with_clusters(with_evidence(problem, classifier, threads)))
    return replace(problem, notes=notes + more)
