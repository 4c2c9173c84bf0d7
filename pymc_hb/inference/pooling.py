"""Pool the chains' summaries into maps, and their draws into the groups that ArviZ reads."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from custom_steps.toolkit import Overlay
from pymc_hb.inference.context import Context
from pymc_hb.inference.matching import most_voted
from pymc_hb.inference.summaries import Chains, ChainSummary, watched_sites
from pymc_hb.scene.labels import TrainingLabels
from pymc_hb.scene.projection import Projected

GRID = ("y", "x")
MOST_KEPT = 200_000
LEFT_OUT = (
    "It counts the noise and the variation of the materials' spectra and brightness. It leaves out"
    " materials that the endmembers lack, error in the endmembers, and variation that makes one"
    " material look like another."
)
ABUNDANCE_SD = (
    "It counts the noise alone. It leaves out error in the endmembers and their variation from"
    " place to place, which on real scenes is several times larger."
)


def no_class(ids: np.ndarray) -> int:
    """The value of a class map where the image has no data."""
    return 0 if 0 not in ids else min(int(ids.min()), 0) - 1


def _dims_of(model: pm.Model, name: str, ndim: int) -> tuple[str, ...]:
    given = model.named_vars_to_dims.get(name) or (None,) * ndim
    return tuple(dim or f"{name}_dim_{axis}" for axis, dim in enumerate(given))


def _with_coords(model: pm.Model, dataset: xr.Dataset) -> xr.Dataset:
    new = (dim for dim in dataset.dims if dim not in dataset.coords and dim not in GRID)
    given = {dim: model.coords.get(dim) or range(dataset.sizes[dim]) for dim in new}
    return dataset.assign_coords({dim: np.array(values) for dim, values in given.items()})


def stack_draws(
    model: pm.Model, by_chain: Sequence[Mapping[str, list]], dims: Mapping[str, tuple] | None = None
) -> xr.Dataset:
    """Draws (chain, draw, ...). After an interruption, as many of each as the shortest has."""
    variables = {}
    for name in by_chain[0]:
        length = min(len(chain[name]) for chain in by_chain)
        values = np.array([chain[name][:length] for chain in by_chain])
        own = (dims or {}).get(name) or _dims_of(model, name, values.ndim - 2)
        variables[name] = ("chain", "draw", *own), values
    return _with_coords(model, xr.Dataset(variables))


def observed_group(model: pm.Model, observed: Mapping[str, np.ndarray]) -> xr.Dataset:
    """The labels and the `observed` variables, but for those that would swell a saved run."""
    small = {name: values for name, values in observed.items() if values.size <= MOST_KEPT}
    variables = {name: (_dims_of(model, name, x.ndim), x) for name, x in small.items()}
    if "labels_data" in model.named_vars:
        variables.setdefault("labels", (("label",), model["labels_data"].get_value()))
    return _with_coords(model, xr.Dataset(variables))


def trace_groups(chains: Chains, keep_every: int | None) -> dict[str, Any]:
    model, summaries = chains.structure.view.model, chains.summaries
    dims = {
        "class_areas": ("class_id",),
        "watched_abundances": ("watched_pixel", "endmember"),
        "watched_probabilities": ("watched_pixel", "class_id"),
        "watched_label_errors": ("watched_label",),
    }
    posterior = stack_draws(model, [summary.draws for summary in summaries], dims)
    if "watched_pixel" in posterior.dims:
        lattice = chains.roles.lattice
        posterior["watched_pixel"] = lattice.pixels[watched_sites(lattice.size)]
    stats = stack_draws(model, [summary.stats for summary in summaries]).rename(log_density="lp")
    groups = {"posterior": posterior, "sample_stats": stats}
    if summaries[0].held_out:
        by_chain = [{"labels": summary.log_likelihoods} for summary in summaries]
        groups["log_likelihood"] = stack_draws(model, by_chain, {"labels": ("held_out",)})
    if keep_every:
        pixels = stack_draws(model, [summary.pixel_draws for summary in summaries])
        small = posterior[list(chains.roles.small)].isel(draw=slice(None, None, keep_every))
        groups["pixel_draws"] = small.merge(pixels.assign_coords(draw=small["draw"]))
    return groups


def chain_agreement(chains: Chains) -> xr.Dataset:
    """For each field and pair of chains, how alike their maps are.

    `same` is the share of pixels with the same most frequent label. `opposed` is the share on
    which the chains' label probabilities are more than 0.9 apart in total variation, which
    sampling noise does not bring about. `apart` is the share beyond 0.5, and `distance` the mean.
    ``cluster_shares`` holds each chain's own.
    """
    roles, summaries = chains.roles, chains.summaries
    shares = [s.votes[roles.clusters].mean(1) / s.count for s in summaries]
    variables: dict[str, tuple] = {"cluster_shares": (("chain", "cluster"), shares)}
    for role, field in {"clusters": roles.clusters, "classes": roles.classes}.items():
        if field is not None and len(summaries) > 1:
            is_averaged = field in summaries[0].beliefs
            sums = [s.beliefs[field].T if is_averaged else s.votes[field] for s in summaries]
            variables |= agreement_of(role, sums, [s.count for s in summaries])
    return xr.Dataset(variables)


def agreement_of(role: str, sums: Sequence[np.ndarray], counts: Sequence[int]) -> dict[str, tuple]:
    """The figures of `chain_agreement`, from each chain's `sums` (K, P) over `counts` draws."""
    found = []
    for (first, m), (second, n) in combinations(zip(sums, counts, strict=True), 2):
        apart = 1 - sum(np.minimum(a / m, b / n) for a, b in zip(first, second, strict=True))
        same = most_voted(first) == most_voted(second)
        found.append([same.mean(), np.mean(apart > 0.9), np.mean(apart > 0.5), np.mean(apart)])
    names = ("same", "opposed", "apart", "distance")
    return {f"{role}_{n}": ("pair", x) for n, x in zip(names, np.transpose(found), strict=False)}


def class_maps(
    probabilities: np.ndarray, ids: np.ndarray, labels: TrainingLabels | None, grid: tuple
) -> dict[str, tuple]:
    """The maps that follow from class probabilities (H, W, J), which are NaN for no data."""
    valid = ~np.isnan(probabilities[..., 0])
    classes = np.where(valid, ids[probabilities.argmax(-1)], no_class(ids)).astype(np.int32)
    maps = {
        "classes": (grid, classes, {"no_data": no_class(ids)}),
        "class_probabilities": ((*grid, "class_id"), probabilities),
    }
    if labels is not None:
        given = np.take_along_axis(probabilities, np.maximum(labels.index, 0)[..., None], -1)
        maps["label_error"] = GRID, np.where(labels.labelled, 1 - given[..., 0], np.nan)
        maps |= label_maps(labels)
    return maps


def label_maps(labels: TrainingLabels) -> dict[str, tuple]:
    given = np.where(labels.labelled, labels.ids[labels.index], np.nan)
    return {"labels": (GRID, given), "label_patches": (GRID, labels.patches)}


def preview_map(projected: Projected) -> tuple:
    preview = np.full((*projected.valid.shape, 3), np.nan, np.float32)
    preview[projected.valid] = projected.preview
    return (*GRID, "rgb"), preview


def _residual(chains: Chains, context: Context, latent: np.ndarray) -> np.ndarray:
    """Each pixel's root mean square error over the bands, at the posterior means."""
    mixing, summaries = chains.roles.mixing, chains.summaries
    assert mixing is not None
    state = chains.structure.initial_state()
    draws = {n: [x for s in summaries for x in s.draws[n]] for n in mixing.loadings.parents}
    means = {name: np.mean(values, 0) for name, values in draws.items()}
    errors = mixing.image - latent @ mixing.loadings(Overlay(state, means))[0]
    squares = np.einsum("pd,pd->p", errors, errors)
    if context.outside is None or context.endmembers is None:
        return np.sqrt(squares / errors.shape[1])
    return np.sqrt((squares + context.outside) / int(context.endmembers[0].count()))


def _mean_and_sd(summaries: list[ChainSummary], name: str) -> tuple[np.ndarray, np.ndarray]:
    count = sum(summary.count for summary in summaries)
    parts = [(summary.count / count, *summary.moments[name]) for summary in summaries]
    mean = sum(share * own for share, own, _ in parts)
    variance = sum(scatter / count + share * (own - mean) ** 2 for share, own, scatter in parts)
    return np.asarray(mean), np.sqrt(variance)


def _map_dims(model: pm.Model, field: str, ndim: int) -> tuple[str, ...]:
    named = model.named_vars_to_dims.get(field) or (None,)
    if ndim == 2 or None in named:
        return {1: ("node",), 2: GRID, 3: ("z", *GRID)}[ndim]
    return tuple(map(str, named))


def pooled_maps(chains: Chains, context: Context) -> xr.Dataset:
    """Posterior means, standard deviations and label frequencies, on the grid."""
    roles, summaries, model = chains.roles, chains.summaries, chains.structure.view.model
    lattice, count = roles.lattice, sum(summary.count for summary in summaries)

    grid = _map_dims(model, roles.clusters, lattice.ndim)

    def on_grid(rows: ArrayLike, dtype: type = np.float32) -> np.ndarray:
        return lattice.to_grid(np.ascontiguousarray(rows, dtype), np.nan)

    maps: dict[str, tuple] = {}
    for field in summaries[0].votes:
        votes = np.zeros(summaries[0].votes[field].shape, np.uint32)
        for summary in summaries:
            votes += summary.votes[field]
        if field == roles.classes:
            ids = context.labels.ids if context.labels else _class_ids(model, len(votes))
            total = sum(summary.shares(field) * summary.count for summary in summaries)
            maps |= class_maps(on_grid(total / count), ids, context.labels, grid)
        if field == roles.clusters or field != roles.classes:
            name = "clusters" if field == roles.clusters else field
            maps[name] = grid, lattice.to_grid(most_voted(votes), -1), {"no_data": -1}
    given = chains.structure.view.observed.get(model.name_for("classes"))
    if given is not None and given.shape == lattice.shape and context.labels:
        ids = context.labels.ids
        certain = on_grid(np.eye(len(ids))[lattice.to_sites(given)])
        maps |= class_maps(certain, ids, context.labels, grid)
    for name in roles.per_pixel:
        mean, sd = _mean_and_sd(summaries, name)
        if roles.mixing and name == roles.mixing.latent:
            maps["residual"] = grid, on_grid(_residual(chains, context, mean))
            if name != roles.abundances:
                continue
        if name == roles.abundances:
            names, dims = ("abundances", "abundance_sd"), ("endmember",) * (mean.ndim - 1)
        else:
            own = _dims_of(model, name, model[name].ndim)
            names, dims = (name, f"{name}_sd"), own[len(own) - mean.ndim + 1 :]
        maps[names[0]] = (*grid, *dims), on_grid(mean, mean.dtype.type)
        maps[names[1]] = (*grid, *dims), on_grid(sd)
    pooled = xr.Dataset(maps, context.grid)
    if "abundance_sd" in pooled:
        has_variation = "spectral_variation" in roles.small
        pooled["abundance_sd"].attrs["comment"] = LEFT_OUT if has_variation else ABUNDANCE_SD
    if "classes" in pooled.data_vars and "class_id" in pooled.dims:
        pooled["class_id"] = ids
    return _with_coords(model, pooled)


def _class_ids(model: pm.Model, count: int) -> np.ndarray:
    """The model's coordinate "class_id" if it has one, else the labels' own numbers."""
    ids = np.array(model.coords.get("class_id") or ())
    return ids if ids.shape == (count,) and ids.dtype.kind in "iu" else np.arange(count)
