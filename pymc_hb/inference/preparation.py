"""From the user's image, labels and settings to a problem with nothing left open."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_hb.errors import InputError, collected_notes
from pymc_hb.inference.choosing import choose_settings
from pymc_hb.inference.completion import complete, screened
from pymc_hb.inference.sampling import single_threaded_blas
from pymc_hb.model.fields import checked_proportions
from pymc_hb.model.labels import TrainingLabels, as_grid, checked_confidence
from pymc_hb.model.presets import Problem, check_priors
from pymc_hb.model.priors import Priors
from pymc_hb.model.settings import Settings
from pymc_hb.spectra.cube import Cube, as_image
from pymc_hb.spectra.endmembers import choose_endmembers
from pymc_hb.spectra.features import component_axes
from pymc_hb.spectra.projection import Axes, preview_axes, project
from pymc_hb.spectra.survey import Survey, survey

COMPONENTS = 30


class Request(NamedTuple):
    """What the user gave."""

    image: Any
    labels: Any
    endmembers: Any
    settings: Settings
    priors: Priors

    @classmethod
    def of(
        cls, image: Any, labels: Any, endmembers: Any, priors: Priors, **settings: Any
    ) -> "Request":
        checked = Settings.checked(**settings)
        check_conflicts(checked, priors)
        swapped = {name: prior for name, prior in (priors or {}).items() if prior is not None}
        return cls(as_image(image), labels, endmembers, checked, swapped)


class Scene(NamedTuple):
    """A request after the first pass over its cube."""

    cube: Cube
    valid: np.ndarray
    labels: TrainingLabels | None
    settings: Settings
    priors: Priors
    endmembers: xr.DataArray
    axes: Axes
    notes: list[str]


def check_conflicts(settings: Settings, priors: Priors) -> None:
    if priors is not None and not isinstance(priors, Mapping):
        raise InputError(f"priors must be a dict from names to priors, got {priors!r}.")
    for name in ("confidence", "beta_classes", "beta_clusters"):
        if (priors or {}).get(name) is not None and getattr(settings, name) is not None:
            raise InputError(f"{name} has both a value and a prior. Give one of them.")


def _read_labels(request: Request, valid: np.ndarray) -> tuple[TrainingLabels | None, Settings]:
    """The labels, and the settings with the confidence checked, or taken from the labels."""
    settings, priors = request.settings, request.priors
    if request.labels is None:
        return None, settings
    training = TrainingLabels.read(request.labels, valid)
    checked_proportions(settings.class_proportions, training)
    if "confidence" not in (priors or {}):
        settings = settings.with_defaults(confidence=training.confidence)
    if settings.confidence is not None:
        confidence = checked_confidence(settings.confidence, training.labelled)
        settings = replace(settings, confidence=confidence)
    return training, settings


def _axes(found: Survey, settings: Settings, wavelengths: Any) -> Axes:
    n_bands = found.sample.shape[1]
    preview = preview_axes(n_bands, None if wavelengths is None else wavelengths.values)
    whitened = principal = np.empty((n_bands, 0))
    if settings.preset == "auto" or settings.n_features or settings.screen_patches:
        whitened, principal = component_axes(found, max(COMPONENTS, settings.n_features or 0))
    return Axes(preview, whitened, principal, found.sample.mean(0))


def read_scene(request: Request) -> Scene:
    with collected_notes() as notes:
        cube = Cube(request.image)
        if request.labels is not None:
            as_grid(request.labels, cube.shape, "labels")
        found = survey(cube)
        labels, settings = _read_labels(request, found.valid)
        robust = settings.preset == "auto"
        spectra = choose_endmembers(request.endmembers, cube, found, robust=robust)
        axes = _axes(found, settings, spectra.coords.get("wavelength"))
    return Scene(cube, found.valid, labels, settings, request.priors, spectra, axes, notes)


def prepare(scene: Scene, threads: int) -> Problem:
    """Reduce the cube to what the model observes, and settle all that is still open."""
    problem = Problem(
        scene.settings,
        scene.endmembers,
        scene.axes,
        project(scene.cube, scene.endmembers.values, scene.axes),
        scene.labels,
        scene.cube.grid,
        scene.cube.image.attrs["source_bands"],
        scene.priors,
        scene.notes,
    )
    with single_threaded_blas():
        problem = screened(problem)
        if problem.settings.preset == "auto" and problem.labels is not None:
            problem = choose_settings(problem, threads)
        else:
            problem = complete(problem)
    check_priors(problem)
    return problem
