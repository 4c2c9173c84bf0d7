"""Gather the chains into a run."""

from functools import partial

import numpy as np
import pymc as pm
import xarray as xr

from custom_steps.factors.calibration import calibrations
from custom_steps.graph.tables import label_axes
from custom_steps.graph.view import State
from custom_steps.steps.assignment import approximations
from pymc_hb.model.context import Context, context_of
from pymc_hb.runs.run import Run
from pymc_hb.sampling.held_out import figures
from pymc_hb.sampling.pooling import chain_agreement, pooled_maps, trace_groups
from pymc_hb.sampling.summaries import Chains
from pymc_hb.settings import Schedule


def draws_of(chains: Chains, is_overfitted: bool, keep_every: int | None = None) -> Run:
    """A run with all that the diagnostics need, and no maps."""
    view, roles = chains.structure.view, chains.roles
    run = Run(
        maps=xr.Dataset(),
        agreement=chain_agreement(chains),
        **trace_groups(chains, keep_every),
        partial=chains.is_partial,
        judges_clusters=roles.classes in (None, roles.clusters) and not is_overfitted,
    )
    if roles.clusters != roles.classes:
        axes = label_axes(view, roles.clusters)
        run.by_cluster = sorted(axes)
    sizes = {name: view.point[key].size for name, key in view.value_names.items()}
    run.sampled = [name for name in roles.small if sizes.get(name)]
    return run


def gather(chains: Chains, schedule: Schedule, is_overfitted: bool) -> Run:
    view, first = chains.structure.view, chains.summaries[0]
    context, run = context_of(view.model), draws_of(chains, is_overfitted, schedule.keep_every)
    states = [State(view, summary.last) for summary in chains.summaries]
    run.maps, run.interaction = pooled_maps(chains, context), _interaction_name(chains)
    run.last_states = [{name: state[name] for name in view.free} for state in states]
    run.declare = partial(_same, view.model)
    run.settings = {name: getattr(schedule, name) for name in ("draws", "tune", "chains", "seed")}
    run.settings["draws"], run.chose_draws = schedule.draws or first.count, schedule.draws is None
    if first.held_out:
        sums = np.sum([summary.held_out_sums for summary in chains.summaries], 0)
        run.held_out_score, run.held_out_agreement = figures(first.held_out, sums)
    # The evidence has left each label's patch out, so labels can be predicted without the pixels.
    unseen = chains.structure.fields.keys() - {c.field.name for c in calibrations(chains.structure)}
    run.summarised = [chains.structure.fields[name].options.token for name in sorted(unseen)]
    run.recipe = _endmembers(chains, context, run)
    if found := approximations(chains.structure):
        run.notes = [f"The sampler is not exact: {'; '.join(found)}."]
    if labels := context.labels:
        run.label_shapes = labels.shapes_by_patch()
        run.given_names = {str(i): name for i, name in labels.names.items()}
        run.given_colors = {str(i): color for i, color in labels.colors.items()}
    return run


def _same(model: pm.Model) -> pm.Model:
    return model


def _endmembers(chains: Chains, context: Context, run: Run) -> xr.Dataset:
    """The fixed mixing matrix, or the posterior mean of a sampled one."""
    mixing, endmembers = chains.roles.mixing, context.endmembers
    if endmembers is None and mixing is not None:
        means = {n: run.posterior[n].values.mean((0, 1)) for n in mixing.loadings.parents}
        state = chains.structure.initial_state()
        for name, mean in means.items():
            state.set(name, mean)
        names = {"endmember": run.maps["endmember"].values}
        endmembers = xr.DataArray(mixing.loadings(state)[0], names, ("endmember", "band"))
    return xr.Dataset({} if endmembers is None else {"endmembers": endmembers})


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
