"""Turn what a run of format 1 or 2 holds into a predictor, which is saved from then on."""

from dataclasses import fields, replace

import numpy as np
import xarray as xr

from pymc_hb.legacy.ensemble import OldStack
from pymc_hb.mapping.predictor import Predictor
from pymc_hb.runs.run import Run
from pymc_hb.sampling.processes import single_threaded_blas
from pymc_hb.saved import to_dataset
from pymc_hb.scene.basis import Basis
from pymc_hb.spectra.features import Features
from pymc_hb.spectra.gaps import Factors
from pymc_hb.spectra.landmarks import Landmarks
from pymc_hb.spectra.projection import Axes
from pymc_hb.unmix.cover import CoverDraws


def _basis(data: xr.Dataset) -> Basis:
    nothing = xr.DataArray(np.empty((data.sizes["band"], 0)))
    axes = Axes(*(data.get(part.name, nothing).values for part in fields(Axes)))
    basis = Basis(data["endmembers"], axes, int(data["source_bands"]))
    if "landmarks" not in data:
        return basis
    factors = Factors(axes.origin, data["factor_loadings"].values, data["factor_noise"].values)
    marks = Landmarks(
        data["landmarks"].values, data["band_quantiles"].values, float(data["radius"])
    )
    return replace(basis, factors=factors, landmarks=marks)


def _cover(data: xr.Dataset) -> CoverDraws:
    parts: dict = {name: values.values for name, values in data.items()}
    parts |= {name: float(value) for name, value in data.attrs.items()}
    return CoverDraws(data["material"].values.tolist(), **parts)


def frozen(run: Run) -> Run:
    """The run in today's format. Its learners are trained here, for the last time."""
    data, settings = run.recipe, run.settings
    if "origin" not in data:
        return run
    predictor = Predictor(_basis(data), cover=None if run.cover is None else _cover(run.cover))
    if "contrast" in data:
        shape = bool(settings["whiten"]), settings["n_features"], settings["smoothing"] or 0
        scale = float(data["contrast"]), data["centre"].values, data["spread"].values
        predictor = replace(predictor, features=Features(*shape, *scale))
    if "class_proportions" in data:
        ids, shares = run.maps["class_id"].values, data["class_proportions"].values
        predictor = replace(predictor, class_ids=ids, proportions=shares)
    if run.evidence is not None:
        with single_threaded_blas():
            predictor = replace(predictor, stack=OldStack.train(run.evidence))
    saved = to_dataset(predictor)
    return replace(run, predictor=saved, recipe=data[["endmembers"]], evidence=None, cover=None)
