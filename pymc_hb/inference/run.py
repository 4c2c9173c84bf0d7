"""Sample a model, and gather all that a result holds."""

from collections.abc import Sequence
from importlib.metadata import PackageNotFoundError, version
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from custom_steps.graph.tables import label_axes
from custom_steps.graph.view import State
from custom_steps.steps.assignment import approximations
from pymc_hb.inference.matching import match_clusters
from pymc_hb.inference.pooling import GRID, chain_agreement, pooled_maps, preview_map, trace_groups
from pymc_hb.inference.recipe import recipe_dataset
from pymc_hb.inference.sampling import Chains, Schedule, Start, run_chains
from pymc_hb.model.context import Context, context_of
from pymc_hb.model.presets import Problem
from pymc_hb.model.settings import EXACT


class Run(NamedTuple):
    groups: dict[str, xr.Dataset]
    record: dict[str, Any]
    """Plain values, as JSON can hold them."""
    model: pm.Model | None = None
    last_states: list[dict] | None = None


def run_model(
    model: pm.Model, schedule: Schedule, starts: Sequence[Start] | None = None, **options: Any
) -> Run:
    context = context_of(model)
    chains = run_chains(model, schedule, starts, **options)
    view = chains.structure.view
    states = [State(view, summary.last) for summary in chains.summaries]
    match_clusters(chains)
    groups = trace_groups(chains, schedule.keep_every)
    groups |= {"maps": pooled_maps(chains, context), "agreement": chain_agreement(chains)}
    groups["recipe"] = _endmembers(chains, context, groups)
    record = _record(chains, context, schedule)
    if context.problem is not None:
        _add_problem(context.problem, groups, record)
    return Run(
        groups, record, model, [{name: state[name] for name in view.free} for state in states]
    )


def _endmembers(chains: Chains, context: Context, groups: dict[str, xr.Dataset]) -> xr.Dataset:
    """The fixed mixing matrix, or the posterior mean of a sampled one."""
    mixing, endmembers = chains.roles.mixing, context.endmembers
    if endmembers is None and mixing is not None:
        means = {n: groups["posterior"][n].values.mean((0, 1)) for n in mixing.loadings.parents}
        state = chains.structure.initial_state()
        for name, mean in means.items():
            state.set(name, mean)
        names = {"endmember": groups["maps"]["endmember"].values}
        endmembers = xr.DataArray(mixing.loadings(state)[0], names, ("endmember", "band"))
    return xr.Dataset({} if endmembers is None else {"endmembers": endmembers})


def _record(chains: Chains, context: Context, schedule: Schedule) -> dict[str, Any]:
    labels, roles = context.labels, chains.roles
    by_cluster = label_axes(chains.structure.view, roles.clusters)
    try:
        release = version("pymc-hb")
    except PackageNotFoundError:
        release = "unknown"
    return {
        "version": release,
        "settings": {name: getattr(schedule, name) for name in ("draws", "tune", "chains", "seed")},
        "partial": chains.is_partial,
        "notes": _exactness(chains, context),
        "class_names": {str(i): name for i, name in labels.names.items()} if labels else {},
        "class_colors": {str(i): color for i, color in labels.colors.items()} if labels else {},
        "by_cluster": [] if roles.clusters == roles.classes else sorted(by_cluster),
        "interaction": _interaction_name(chains),
        "priors": [],
        "held_out_agreement": None,
    }


def _exactness(chains: Chains, context: Context) -> list[str]:
    if not (found := approximations(chains.structure)):
        return []
    if context.problem is None:
        return [f"The sampler is not exact: {'; '.join(found)}."]
    settings = context.problem.settings
    given = {name: getattr(settings, name) for name in EXACT}
    listed = ", ".join(f"{name}={value!r}" for name, value in given.items() if value != EXACT[name])
    return [
        f"The sampler is not exact Bayesian inference: it weighs the evidence by {listed}, which"
        " suits real scenes better. The setting exact=True turns this off."
    ]


def _interaction_name(chains: Chains) -> str | None:
    """The variable (class, cluster) that holds p(cluster given class), if there is one."""
    field = chains.structure.fields[chains.roles.clusters]
    if field.parent is None or field.table is None or len(field.table.parents) != 1:
        return None
    (name,) = field.table.parents
    layout = field.table.layout(chains.structure.initial_state(), name, np.exp)
    return (
        name if layout is not None and layout.shape == chains.structure.view.shape(name) else None
    )


def _add_problem(problem: Problem, groups: dict[str, xr.Dataset], record: dict[str, Any]) -> None:
    settings = problem.settings.as_dict()
    groups["maps"]["preview"] = preview_map(problem.projected)
    groups["recipe"] = recipe_dataset(problem)
    if np.ndim(settings["confidence"]):
        groups["maps"]["confidence"] = GRID, np.asarray(settings.pop("confidence"), float)
    plain = {name: np.asarray(value).tolist() for name, value in settings.items()}
    record["settings"] = plain | record["settings"]
    record["notes"] = problem.notes + record["notes"]
    record["held_out_agreement"] = problem.held_out_agreement
    record["priors"] = sorted(problem.priors or ())
