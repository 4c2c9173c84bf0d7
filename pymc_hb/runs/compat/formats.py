"""From what a run of format 1, 2 or 3 holds to its predictor."""

from dataclasses import fields, replace
from functools import partial
from typing import Any, cast

import numpy as np
import xarray as xr

from pymc_hb.inference.chains import single_threaded_blas
from pymc_hb.inference.run import Run
from pymc_hb.runs.compat import layers_3, learners_2, members_3, stack_3
from pymc_hb.runs.compat.stack_2 import OldStack
from pymc_hb.runs.predictor import KINDS, Predictor
from pymc_hb.saved import from_dataset, to_dataset
from pymc_hb.scene.basis import Basis
from pymc_hb.scene.features import Features
from pymc_hb.scene.gaps import Factors
from pymc_hb.scene.projection import Axes
from pymc_hb.scene.resemblance import Landmarks
from pymc_hb.unmix.cover import CoverDraws


def _basis(data: xr.Dataset) -> Basis:
    nothing = xr.DataArray(np.empty((data.sizes["band"], 0)))
    axes = Axes(*(data.get(part.name, nothing).values for part in fields(Axes)))
    basis = Basis(data["endmembers"], axes, int(data["source_bands"]))
    if "landmarks" not in data:
        return basis
    factors = Factors(axes.origin, data["factor_loadings"].values, data["factor_noise"].values)
    spectra, quantiles = data["landmarks"].values, data["band_quantiles"].values
    marks = Landmarks(spectra, quantiles, float(data["radius"]))
    return replace(basis, factors=factors, landmarks=marks)


def _cover(data: xr.Dataset) -> CoverDraws:
    parts: dict = {name: values.values for name, values in data.items()}
    parts |= {name: float(value) for name, value in data.attrs.items()}
    return CoverDraws(data["material"].values.tolist(), **parts)


def _with_predictor(run: Run) -> Run:
    """For formats 1 and 2. Its learners are trained here, for the last time."""
    data, settings = run.recipe, run.settings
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
            predictor = replace(predictor, classes=cast(Any, OldStack.train(run.evidence)))
    saved = to_dataset(predictor)
    return replace(run, predictor=saved, recipe=data[["endmembers"]], evidence=None, cover=None)


def _made(kind: Any, /, **saved: Any) -> Any:
    """Without the fields that only a fit read."""
    return kind(**{part.name: saved[part.name] for part in fields(kind) if part.name in saved})


def _predictor(run: Run, stack: Any = None, **saved: Any) -> Predictor:
    found = replace(Predictor(**saved), replays=saved["unmixer"] is None)
    if not (stack := stack or saved.get("classes")):
        return found
    draws, usual = run.posterior, stack.usual_weights
    weights = np.asarray(draws.get("evidence_weights", usual)).reshape(-1, len(usual))
    beta = float(np.mean(draws.get("beta_classes", run.settings["beta_classes"])))
    offsets, neighbours = np.log(np.asarray(found.proportions, "f4")), run.settings["neighbours"]
    return replace(found, classes=stack_3.StackMapper(stack, weights, offsets, beta, neighbours))


_FORMER_KINDS = {
    "Bag": members_3.Bag,
    "Clusters": members_3.Clusters,
    "Discriminant": learners_2.Discriminant,
    "Ensemble": stack_3.Ensemble,
    "Kernel": learners_2.Kernel,
    "LayerRule": layers_3.LayerRule,
    "Likeness": stack_3.Likeness,
    "Novelty": stack_3.Novelty,
    "OldMapLearner": stack_3.OldMapLearner,
    "OldStack": OldStack,
    "OwnClassifier": members_3.OwnCopies,
    "OwnCopies": members_3.OwnCopies,
    "OwnMap": members_3.OwnMap,
    "Process": learners_2.Process,
    "Stack": stack_3.Stack,
    "Trees": members_3.Trees,
}


def converted(run: Run) -> tuple[Run, Predictor | None]:
    """The run with a predictor's arrays, which it keeps when saved again, and that predictor."""
    run = _with_predictor(run) if "origin" in run.recipe else run
    if run.predictor is None:
        return run, None
    kinds = KINDS | {name: partial(_made, kind) for name, kind in _FORMER_KINDS.items()}
    return run, from_dataset(run.predictor, kinds | {"Predictor": partial(_predictor, run)})
