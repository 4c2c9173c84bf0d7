"""What a run needs to be applied to other pixels, and how that is kept with the result."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.errors import InputError, warn_input
from pymc_hb.model.fields import checked_proportions
from pymc_hb.model.presets import Problem
from pymc_hb.model.settings import Settings
from pymc_hb.spectra.cube import Cube, ResampledCube
from pymc_hb.spectra.endmembers import SCALE_MISMATCH
from pymc_hb.spectra.features import Features
from pymc_hb.spectra.projection import Axes
from pymc_hb.spectra.resampling import format_band_numbers, resampling_matrix


def recipe_dataset(problem: Problem) -> xr.Dataset:
    axes, features = problem.axes, problem.features
    variables: dict[str, Any] = {
        "endmembers": problem.endmembers,
        "origin": ("band", axes.origin),
        "preview": (("band", "rgb"), axes.preview),
        "source_bands": problem.source_bands,
    }
    if features is not None:
        variables |= {
            "whitened": (("band", "component"), axes.whitened),
            "principal": (("band", "component"), axes.principal),
            "contrast": features.contrast,
            "centre": ("feature", features.centre),
            "spread": ("feature", features.spread),
        }
    if problem.labels is not None:
        given = problem.settings.class_proportions
        variables["class_proportions"] = "class_id", checked_proportions(given, problem.labels)
    return xr.Dataset(variables)


@dataclass
class Recipe:
    settings: Settings
    endmembers: xr.DataArray
    axes: Axes
    features: Features | None
    source_bands: int
    class_ids: np.ndarray | None
    draws: dict[str, np.ndarray]
    """The shared parameters, (chain, draw, ...)."""
    tune: int

    @classmethod
    def of(cls, groups: Mapping[str, xr.Dataset], record: Mapping[str, Any]) -> "Recipe":
        data, saved = groups["recipe"], record["settings"]
        if "origin" not in data:
            raise InputError(
                "Only a run of `fit` or `build_model` can be applied to another image."
            )
        given = {field.name: saved.get(field.name) for field in fields(Settings)}
        if "class_proportions" in data:
            given["class_proportions"] = data["class_proportions"].values
        settings, nothing = Settings(**given), xr.DataArray(np.empty((data.sizes["band"], 0)))
        axes = Axes(*(data.get(part.name, nothing).values for part in fields(Axes)))
        features = None
        if "contrast" in data:
            shape = bool(settings.whiten), settings.n_features or 0, settings.smoothing or 0
            scale = (data[name].values for name in ("centre", "spread"))
            features = Features(*shape, float(data["contrast"]), *scale)
        ids = groups["maps"]["class_id"].values if "class_id" in groups["maps"].coords else None
        draws = {str(name): draws.values for name, draws in groups["posterior"].items()}
        endmembers, source_bands = data["endmembers"], int(data["source_bands"])
        return cls(settings, endmembers, axes, features, source_bands, ids, draws, saved["tune"])

    @property
    def n_chains(self) -> int:
        return len(self.draws["noise_variance"])

    @property
    def n_draws(self) -> int:
        return self.draws["noise_variance"].shape[1]

    def cube(self, image: Any) -> Cube:
        """Another image on the run's bands: the same ones, or resampled by wavelength."""
        cube = self._on_bands(Cube(image))
        for _, block in cube.blocks():
            if (spectra := block[np.isfinite(block).all(-1)].astype(float)).any():
                ratio = np.linalg.norm(spectra, axis=1).mean() / np.linalg.norm(self.axes.origin)
                if not 1 / SCALE_MISMATCH**2 < ratio < SCALE_MISMATCH**2:
                    warn_input(
                        f"The image's values are about {ratio:.3g} times those of the image that"
                        " the run was fitted on. It needs the same unit."
                    )
                return cube
        raise InputError("No pixel of the image has a value in every band that the run uses.")

    def _on_bands(self, cube: Cube) -> Cube:
        have, want = cube.band_axis, self.endmembers
        if "wavelength" in have.coords and "wavelength" in want.coords:
            source, target = have["wavelength"].values, want["wavelength"].values
            if not np.array_equal(source, target):
                return ResampledCube(cube, resampling_matrix(source, target))
            return cube
        if have.attrs["source_bands"] == self.source_bands:
            if (missing := np.setdiff1d(want["band"], have["band"])).size:
                raise InputError(
                    f"The image lacks bands that the run uses: {format_band_numbers(missing)}."
                    " Fit again with those bands excluded."
                )
            return Cube(
                cube.image, cube.bands[have.indexes["band"].get_indexer(want["band"].values)]
            )
        if have.size != want.sizes["band"]:
            raise InputError(
                f"The image has {have.size} bands, and the run uses {want.sizes['band']} of"
                f" {self.source_bands}. Without wavelengths in both, they cannot be resampled."
            )
        return cube
