"""What a run says of its classes and sub-types once the whole map is made."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_hb.inference.run import MOST_SUSPECTS, SUSPECT, Run
from pymc_hb.io.maps import strips, values_at
from pymc_hb.runs.predictor import Predictor
from pymc_hb.runs.problem import Problem
from pymc_hb.scene.inputs import Inputs


def with_map_shares(run: Run, predictor: Predictor | None) -> Run:
    """With Q's draws centred on its posterior mean given every pixel's class and sub-type.

    The chains saw only a sample of the pixels, whose spread the draws keep.
    """
    is_default = predictor and predictor.unmixer and predictor.unmixer.has_subtypes
    if (
        not (is_default and {"classes", "clusters"} <= run.maps.keys())
        or "interaction" in run.priors
    ):
        return run
    draws, ids = run.posterior["interaction"], run.maps["class_id"].values
    mean = draws.values.mean((0, 1))
    counts = (mean > 1e-9).astype(float)
    for strip in strips(run.maps.sizes["y"]):
        classes, clusters = (run.maps[name][strip].values for name in ("classes", "clusters"))
        pairs = np.searchsorted(ids, classes) * mean.shape[1] + clusters
        counts += np.bincount(pairs[clusters >= 0], minlength=mean.size).reshape(mean.shape)
    shares, moved = counts / counts.sum(1, keepdims=True), draws.values
    for _ in range(5):
        moved = moved * (shares + 1e-300) / (moved.mean((0, 1)) + 1e-300)
        moved /= moved.sum(-1, keepdims=True)
    return replace(run, posterior=run.posterior.assign(interaction=draws.copy(data=moved)))


def _moments(name: str, dim: str, spectra: np.ndarray, groups: np.ndarray, count: int) -> dict:
    found = np.full((2, count, spectra.shape[1]), np.nan, np.float32)
    for group in np.unique(groups[groups >= 0]):
        own = spectra[groups == group]
        found[:, group] = own.mean(0, float), own.std(0, float)
    return {f"{name}_mean": ((dim, "band"), found[0]), f"{name}_sd": ((dim, "band"), found[1])}


def _band_misfit(at: xr.Dataset, spectra: np.ndarray, endmembers: np.ndarray) -> np.ndarray:
    amounts = at["abundances"].values.astype(float)
    if "brightness" in at:
        lit = amounts * np.nan_to_num(endmembers).any(1)
        amounts = lit / lit.sum(1, keepdims=True).clip(1e-30) * at["brightness"].values[:, None]
    errors = (spectra - amounts @ endmembers)[np.isfinite(amounts[:, 0])]
    return np.sqrt(np.square(errors).mean(0))


def with_signatures(run: Run, inputs: Inputs) -> Run:
    """With the spectra of its classes and clusters, and each band's misfit, from a sample."""
    names = [n for n in ("classes", "clusters", "abundances", "brightness") if n in run.maps]
    rows, columns = np.divmod(inputs.sample_places, run.maps.sizes["x"])
    at = xr.Dataset(
        {
            n: (("pixel", *run.maps[n].dims[2:]), values_at(run.maps[n], rows, columns))
            for n in names
        }
    )
    spectra, endmembers, found = inputs.sample, inputs.endmembers, dict[str, Any]()
    coords = {n: c.variable for n, c in endmembers.coords.items() if c.dims == ("band",)}
    if "classes" in at:
        ids = run.maps["class_id"].values
        index = np.where(np.isin(at["classes"], ids), np.searchsorted(ids, at["classes"]), -1)
        found |= _moments("class", "class_id", spectra, index, len(ids))
        found["class_pixels"] = "class_id", np.bincount(index + 1, minlength=len(ids) + 1)[1:]
        coords["class_id"] = xr.Variable("class_id", ids)
    if "clusters" in at:
        count = run.settings["n_clusters"]
        found |= _moments("cluster", "cluster", spectra, at["clusters"].values, count)
        coords["cluster"] = xr.Variable("cluster", np.arange(count))
    if "abundances" in at:
        found["band_misfit"] = "band", _band_misfit(at, spectra, endmembers.values)
    suspects = {n: x.variable for n, x in (run.signatures or {}).items() if "suspect" in x.dims}
    return replace(run, signatures=xr.Dataset(found | suspects, coords))


def with_suspect_spectra(run: Run, problem: Problem) -> Run:
    """With the mean spectra of the most doubted patches, in the bands that the scene has kept."""
    scene, labels, inputs = problem.scene, problem.scene.labels, problem.inputs
    if labels is None or "label_error" not in run.maps:
        return replace(run, signatures=None)
    # In a mosaic, the polygons are the whole scene's patches.
    patches = labels.patches if len(inputs.sample) or labels.polygons is None else labels.polygons
    at, bands = labels.labelled, problem.basis.axes.bands
    errors = pd.Series(run.maps["label_error"].values[at]).groupby(patches[at]).mean()
    worst = errors[errors >= SUSPECT].nlargest(MOST_SUSPECTS).index
    if bands.size:
        rows, owners, columns = scene.pixels.bands[at[scene.valid]], patches[at], bands.argmax(0)
    else:
        owners = patches.flat[inputs.sample_places[: len(inputs.sample)]]
        rows, columns = inputs.sample, np.arange(len(bands))
    means = pd.DataFrame(rows[is_worst := np.isin(owners, worst)]).groupby(owners[is_worst]).mean()
    spectra = np.full((len(means), len(bands)), np.nan, np.float32)
    spectra[:, columns] = means.to_numpy()
    found = {
        "suspect_mean": (("suspect", "band"), spectra),
        "suspect_patch": ("suspect", means.index.to_numpy(int)),
    }
    return replace(run, signatures=xr.Dataset(found))
