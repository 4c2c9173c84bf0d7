"""Sample a model in rounds, until its checks pass."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from custom_steps import ApproximationWarning
from custom_steps.toolkit import approximations, label_axes
from pymc_hb.inference.chains import FieldSampler, Start
from pymc_hb.inference.context import Context, current_context
from pymc_hb.inference.diagnostics import needs_draws
from pymc_hb.inference.pooling import chain_agreement, observed_group, pooled_maps, trace_groups
from pymc_hb.inference.run import Run
from pymc_hb.inference.summaries import Chains
from pymc_hb.settings import Schedule
from pymc_hb.spec import OWN_MODEL_SWEEPS, ROUNDS, Preset


class Sampled(NamedTuple):
    """A run, with what only this process has of it."""

    run: Run
    model: pm.Model
    last_states: list[dict[str, np.ndarray]]

    def starts(self, chains: int) -> list[dict[str, np.ndarray]]:
        return [self.last_states[chain % len(self.last_states)] for chain in range(chains)]


def round_totals(usual: int, asked: int | None, fewest: int = 0) -> list[int]:
    """The draws after each round. They are the same if the number that was chosen is given back."""
    totals = [total for factor in ROUNDS if (total := int(usual * factor)) >= fewest]
    return totals if asked is None else [*(total for total in totals if total < asked), asked]


def sample_model(
    model: pm.Model,
    schedule: Schedule,
    preset: Preset | None = None,
    starts: Sequence[Start] | None = None,
    fewest: int = 0,
    prepare: Callable[[FieldSampler], Sequence[Start]] | None = None,
    **options: Any,
) -> Sampled:
    """Unless their number is given, the chains make at least `fewest` draws.

    `prepare` may adjust the sampler, and gives the chains' starts.
    """
    usual, tune = preset.sweeps if preset else OWN_MODEL_SWEEPS
    schedule, starts = schedule.with_defaults(tune=tune), options.pop("initvals", None) or starts
    is_overfitted, asked = bool(preset and preset.overfits_clusters), schedule.draws
    with warnings.catch_warnings():
        if preset:
            # The approximations of a preset's unmixing are in the docs.
            warnings.simplefilter("ignore", ApproximationWarning)
        averaged = bool(preset and preset.averages_conditionals)
        sampler = FieldSampler(model, schedule, averaged, options)
    starts = prepare(sampler) if prepare else starts
    totals = round_totals(usual, asked, fewest) if preset or asked is None else [asked]

    def is_enough(chains: Chains) -> bool:
        return asked is None and not needs_draws(draws_of(chains, is_overfitted))

    chains = sampler.run(starts or {}, totals, is_enough)
    last_states = [summary.last_state for summary in chains.summaries]
    return Sampled(gather(chains, schedule, is_overfitted), model, last_states)


def draws_of(chains: Chains, is_overfitted: bool, keep_every: int | None = None) -> Run:
    """A run with all that the diagnostics need, and no maps."""
    view, roles = chains.structure.view, chains.roles
    groups: dict[str, Any] = trace_groups(chains, keep_every)
    groups["agreement"] = chain_agreement(chains)
    run = Run(xr.Dataset(), **groups, partial=chains.is_partial, judges_clusters=not is_overfitted)
    if roles.clusters != roles.classes:
        run.by_cluster = sorted(label_axes(view, roles.clusters))
    sizes = {name: view.point[key].size for name, key in view.value_names.items()}
    run.sampled = [name for name in roles.small if sizes.get(name)]
    return run


def gather(chains: Chains, schedule: Schedule, is_overfitted: bool) -> Run:
    view, first = chains.structure.view, chains.summaries[0]
    context, run = current_context(view.model), draws_of(chains, is_overfitted, schedule.keep_every)
    run.maps, run.interaction = pooled_maps(chains, context), _interaction_name(chains)
    run.settings = {name: getattr(schedule, name) for name in ("draws", "tune", "chains", "seed")}
    run.settings["draws"], run.chose_draws = schedule.draws or first.count, schedule.draws is None
    if first.held_out:
        sums = np.sum([summary.held_out_sums for summary in chains.summaries], 0)
        run.held_out_score, run.held_out_agreement = first.held_out.figures(sums)
        confusion = np.zeros((sums.shape[1] - 2,) * 2)
        np.add.at(confusion, (first.held_out.given, sums[:, 2:].argmax(1)), 1)
        run.held_out_confusion = confusion.tolist()
    run.summarised = sorted(field.options.token for field in chains.structure.fields.values())
    run.observed_data = observed_group(view.model, view.observed)
    run.recipe = _endmembers(chains, context, run)
    if found := approximations(chains.structure):
        run.notes = [f"The sampler is not exact: {'; '.join(found)}."]
    if labels := context.labels:
        run.label_shapes = labels.shapes_by_patch()
        run.given_names = {str(i): name for i, name in labels.names.items()}
        run.given_colors = {str(i): color for i, color in labels.colors.items()}
    return run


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
    is_whole = layout is not None and layout.shape == chains.structure.view.shape(name)
    return name if is_whole else None
