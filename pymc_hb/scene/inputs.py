"""What the user gave, checked, after a first pass over the cube."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.errors import InputError, collected_notes
from pymc_hb.io.arguments import opened_image, opened_labels, opened_layers, origin_of
from pymc_hb.io.cube import Cube, as_image, names_of_bands
from pymc_hb.io.objects import files_behind, on_grid_of
from pymc_hb.io.study_area import labels_inside, outlined, read_outline
from pymc_hb.scene.basis import Basis
from pymc_hb.scene.features import component_axes
from pymc_hb.scene.gaps import Factors, FilledCube, count_gaps, learn_factors, report_gaps
from pymc_hb.scene.labels import checked_confidence, checked_proportions
from pymc_hb.scene.library import MaterialLibrary
from pymc_hb.scene.measures import ErrorShapes
from pymc_hb.scene.mixing_spectra import mixing_spectra
from pymc_hb.scene.old_codes import GivenOldMap, warn_if_unrelated
from pymc_hb.scene.own_features import FeatureRule, covered_sample, feature_cube
from pymc_hb.scene.projection import Axes, preview_axes
from pymc_hb.scene.resemblance import Landmarks
from pymc_hb.scene.scene import Unread
from pymc_hb.scene.sources import classifier_in, own_map_cube, read_sources
from pymc_hb.scene.survey import Survey, survey
from pymc_hb.settings import Settings
from pymc_hb.spec import Spec, checked_settings

COMPONENTS, MOST_BANDS = 30, 48


@dataclass(frozen=True)
class Inputs:
    spec: Spec
    basis: Basis
    unread: Unread
    valid: np.ndarray
    """(H, W): the pixels with data."""
    library: MaterialLibrary | None
    classifier: Any
    """The user's own, unfitted."""
    old: GivenOldMap | None
    notes: list[str]
    files: list[str]
    """The files that it came from, which no output may replace."""
    endmembers: xr.DataArray
    """Those of the basis, with the bands that were left out of the mixing."""
    sample: np.ndarray
    sample_places: np.ndarray
    """Some pixels' whole spectra (n, d), and their flat positions (n,) in the scene."""
    origins: dict[str, Any]
    """How to open them again."""

    def changed(self, labels: Any, priors: Mapping | None, changes: Mapping[str, Any]) -> "Inputs":
        """For a refit, which does not read the image again."""
        spec, unread = self.spec.changed(priors, changes), self.unread
        image = unread.cube.image
        if labels is not None:
            if unread.labels is None:
                raise InputError("This run was fitted without labels. Call fit to add some.")
            found, old_map = read_sources(labels, self.old, image, self.valid, False)
            assert found
            if not np.array_equal(found.ids, unread.labels.ids):
                if unread.own_map:
                    raise InputError("The evidence is a map of the former classes. Call fit.")
                reopened = {"n_clusters", "class_proportions"} - set(changes)
                spec = _with(spec, **dict.fromkeys(reopened))
            was_or_is_given = found.confidence is not None or np.ndim(spec.settings.confidence)
            if was_or_is_given and "confidence" not in changes:
                spec = _with(spec, confidence=found.confidence)
            unread = replace(unread, labels=found, old_map=old_map)
        spec, unread = _settled(spec, unread, image)
        axes = self.basis.axes
        lacks_bands = unread.labels and spec.uses_class_model and not axes.bands.size
        if lacks_bands or (spec.settings.n_features and not axes.whitened.size):
            raise InputError("This run has no spectral components to reuse. Call fit instead.")
        origins = self.origins if labels is None else self.origins | _of_labels(labels, unread)
        files = self.files + files_behind(labels)
        return replace(self, spec=spec, unread=unread, files=files, origins=origins)


def _with(spec: Spec, **changes: Any) -> Spec:
    return replace(spec, settings=replace(spec.settings, **changes))


def _of_labels(labels: Any, unread: Unread) -> dict[str, Any]:
    origins = unread.labels and unread.labels.origins
    keys = json.loads(origins.parts[0]).get("keys", [None]) if origins else [None]
    return {"label_files": files_behind(labels), "label_field": keys[0]}


def _settled(spec: Spec, unread: Unread, image: xr.DataArray) -> tuple[Spec, Unread]:
    """The spec with nothing left open, checked against the labels, which get its confidence."""
    labels = unread.labels
    spec = spec.settled(labels.n_classes if labels else 0)
    if labels is None:
        return spec, unread
    if unread.old_map and spec.kind(True) != "default":
        raise InputError(
            "old_map needs the default model. The paper's preset, exact=True, classifiers=False,"
            " tempering and their like have no place for it."
        )
    checked_proportions(spec.settings.class_proportions, labels)
    if (confidence := spec.settings.confidence) is not None:
        confidence = on_grid_of(confidence, image, "confidence map")
        confidence = checked_confidence(confidence, labels.labelled)
    spec = _with(spec, confidence=confidence)
    if confidence is not None and labels.checked is not None:
        confidence = np.where(labels.checked, 1.0, confidence)
    return spec, replace(unread, labels=labels.changed(confidence=confidence))


def _axes(
    found: Survey, spec: Spec, spectra: xr.DataArray, library: MaterialLibrary | None, n_chosen: int
) -> Axes:
    """`n_chosen` bands are kept as they are, for the class model."""
    settings, n_bands = spec.settings, found.sample.shape[1]
    wavelengths, nothing = spectra.coords.get("wavelength"), np.empty((n_bands, 0))
    whitened, principal = nothing, nothing
    if spec.preset.unlabelled["n_features"] or settings.n_features or n_chosen:
        count = max(COMPONENTS, settings.n_features or 0)
        whitened, principal = component_axes(found, count, np.isnan(spectra.values[0]))
    return Axes(
        preview_axes(n_bands, None if wavelengths is None else wavelengths.values),
        whitened,
        principal,
        np.eye(n_bands)[:, np.unique(np.linspace(0, n_bands - 1, n_chosen).round().astype(int))],
        library.axes()[0] if library else nothing,
        found.sample.mean(0),
    )


def _surveyed(image: xr.DataArray, settings: Settings) -> tuple[Cube, Survey]:
    cube = Cube(image) if settings.find_fill is False else Cube(image).without_fill()
    if settings.missing_bands == "use":
        cube = FilledCube(cube, learn_factors(cube))
    found = survey(cube)
    if isinstance(cube, FilledCube) or not found.valid.all():
        report_gaps(count_gaps(cube), cube, names_of_bands(cube.band_axis))
    return cube, found


def _old_cube(old_image: Any, image: xr.DataArray, basis: Basis, settings: Settings) -> Cube:
    """The old image on the image's grid and bands."""
    is_placed = isinstance(old_image, xr.DataArray | xr.Dataset | str | os.PathLike | list | tuple)
    earlier = opened_image(old_image)
    if is_placed:
        bands = {n: c.variable for n, c in earlier.coords.items() if c.dims == ("band",)}
        earlier = on_grid_of(earlier, image, "old image", is_map=False).assign_coords(bands)
    if earlier.shape[:2] != image.shape[:2]:
        raise InputError(
            f"old_image has {earlier.shape[:2]} rows and columns, and the image {image.shape[:2]}."
            " Without georeferencing in both, they must be the same."
        )
    try:
        return basis.on_bands(as_image(earlier), replace(settings, missing_bands=None))
    except InputError as error:
        raise InputError(f"old_image needs the image's bands. {error}") from error


def read_inputs(
    image: Any,
    labels: Any = None,
    old_map: Any = None,
    legend: Any = None,
    old_image: Any = None,
    endmembers: Any = None,
    materials: Any = None,
    evidence: Any = None,
    priors: Mapping | None = None,
    features: Any = None,
    outline: Any = None,
    **given: Any,
) -> Inputs:
    settings, classifier = checked_settings(priors, **given), classifier_in(evidence)
    spec = Spec(settings, {name: p for name, p in (priors or {}).items() if p is not None})
    if old_map is None and (legend is not None or old_image is not None):
        raise InputError("legend and old_image belong to an old map. Give that as old_map.")
    with collected_notes() as notes:
        image = opened_image(image)
        origins: dict[str, Any] = {"image": origin_of(image), "outline": outline is not None}
        if outline is not None:
            image = outlined(image, inside := read_outline(outline, image))
        cube, found = _surveyed(image, settings)
        if outline is not None and labels is not None:
            labels = labels_inside(opened_labels(labels, image), inside)
        old = None if old_map is None else GivenOldMap.read(old_map, legend, image, found.valid)
        is_default = settings.preset == "auto"
        unread = Unread(cube, *read_sources(labels, old, image, found.valid, is_default))
        if unread.old_map:
            warn_if_unrelated(unread.old_map, found)
        n_classes = unread.labels.n_classes if unread.labels else 0
        if n_classes:
            unread.places = np.broadcast_arrays(*np.indices(cube.shape, np.int32, sparse=True))
        has_unmixer = spec.settled(n_classes).kind(n_classes > 0) == "default"
        found = found.without_wild_values() if has_unmixer else found
        whole, spectra, library = mixing_spectra(
            endmembers, materials, cube, found, unread.labels, spec, has_unmixer
        )
        if unread.labels and "confidence" not in spec.priors:
            settings = settings.with_defaults(confidence=unread.labels.confidence)
        if not np.nan_to_num(spectra.values).any(1).all():
            settings = settings.with_defaults(brightness=True)
        spec, unread = _settled(replace(spec, settings=settings), unread, image)
        if evidence is not None and not (labels is not None and spec.settings.classifiers):
            raise InputError(
                "evidence needs labels, from which its weight is learnt, and classifiers=True. The"
                " paper's preset and exact=True have no place for it."
            )
        if unread.labels and evidence is not None and classifier is None:
            layers = opened_layers(evidence, image)
            unread.own_map = own_map_cube(layers, cube, unread.labels.ids, unread.labels.names)
        wants_bands = bool(unread.labels) and (spec.uses_class_model or is_default)
        n_chosen = MOST_BANDS * wants_bands if classifier is None else len(cube.bands)
        axes = _axes(found, spec, whole, library, n_chosen)
        errors, factors = None, Factors.of(found.sample.mean(0), found.covariance)
        if is_default:
            errors, axes.unmixing = ErrorShapes.of(spectra.values, found.sample)
        landmarks = Landmarks.of(found.sample)
        basis = Basis(spectra, axes, image.attrs["source_bands"], factors, landmarks, errors)
        if features is not None:
            if labels is None or not spec.settings.classifiers:
                raise InputError(
                    "features need the default model, and labels to learn their weight from."
                )
            unread.features = feature_cube(features, image)
            rule = FeatureRule.of(covered_sample(unread.features, found.valid))
            basis = replace(basis, features=rule)
        if isinstance(old_image, str | os.PathLike | list):
            old_image = opened_image(old_image)
        if old_image is not None:
            unread.old_cube = _old_cube(old_image, image, basis, spec.settings)
    others = {"old_image": old_image, "evidence": evidence, "features": features}
    files = files_behind(image, labels, old_map, legend, old_image, endmembers, evidence)
    files += files_behind(settings.confidence, features, outline)
    origins |= {name: origin_of(value) for name, value in others.items()}
    origins |= _of_labels(labels, unread)
    is_count = isinstance(endmembers, int | np.integer)
    origins["endmembers"] = int(endmembers) if is_count else None if endmembers is None else "given"
    read = spec, basis, unread, found.valid, library, classifier, old
    return Inputs(*read, notes, files, whole, found.sample.astype("f4"), found.places, origins)
