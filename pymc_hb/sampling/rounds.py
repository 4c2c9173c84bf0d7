"""Sample a model in rounds, until its checks pass."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import pymc as pm

from custom_steps import ApproximationWarning
from pymc_hb.runs.diagnostics import needs_draws
from pymc_hb.runs.run import Run
from pymc_hb.sampling.chains import Sampler, Start
from pymc_hb.sampling.gathering import draws_of, gather
from pymc_hb.sampling.summaries import Chains
from pymc_hb.settings import Schedule
from pymc_hb.spec import OWN_MODEL_SWEEPS, ROUNDS, Preset


def sample_model(
    model: pm.Model,
    schedule: Schedule,
    preset: Preset | None = None,
    starts: Sequence[Start] | None = None,
    as_judged: Callable[[Run], Run] = lambda run: run,
    totals: Sequence[int] | None = None,
    prepare: Callable[[Sampler], Sequence[Start]] | None = None,
    **options: Any,
) -> Run:
    """`totals` are the draws after each round, of which `as_judged` gives what is checked.

    `prepare` may adjust the sampler, and gives the chains' starts.
    """
    usual, tune = preset.sweeps if preset else OWN_MODEL_SWEEPS
    schedule, starts = schedule.with_defaults(tune=tune), options.pop("initvals", None) or starts
    is_overfitted, asked = bool(preset and preset.overfits_clusters), schedule.draws
    with warnings.catch_warnings():
        if preset:
            # A preset's approximations are documented, and are listed in its result.
            warnings.simplefilter("ignore", ApproximationWarning)
        sampler = Sampler(model, schedule, bool(preset and preset.averages_conditionals), options)
    starts = prepare(sampler) if prepare else starts
    if totals is None:
        totals = [int(usual * factor) for factor in ROUNDS]
        # A preset's rounds are the same if the number of draws that it chose is given back.
        totals = totals if asked is None else [n for n in totals if n < asked and preset] + [asked]

    def is_enough(chains: Chains) -> bool:
        return asked is None and not needs_draws(as_judged(draws_of(chains, is_overfitted)))

    return as_judged(gather(sampler.run(starts or {}, totals, is_enough), schedule, is_overfitted))
