"""Run `pm.sample`, with a callback that keeps the summaries, in as many rounds as are needed."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from threadpoolctl import ThreadpoolController

from custom_steps import GibbsSweep
from custom_steps.toolkit import Structure, empty_trace, initial_point
from pymc_hb.errors import InputError
from pymc_hb.inference.context import context_of, current_context
from pymc_hb.inference.matching import match_clusters
from pymc_hb.inference.pooling import stack_draws
from pymc_hb.inference.summaries import Chains, ChainSummary, Trace, find_roles, held_out_of
from pymc_hb.progress import Stopped, deferred_interrupt, report
from pymc_hb.settings import Schedule


@lru_cache(1)
def _libraries(_modules: int) -> ThreadpoolController:
    """Finding them takes milliseconds, and only an import can add one."""
    return ThreadpoolController()


def single_threaded_blas() -> Any:
    """The matrices are small, and their sums must not depend on the number of cores."""
    return _libraries(len(sys.modules)).limit(limits=1, user_api="blas")


@contextmanager
def script_hidden() -> Iterator[None]:
    """Keep spawned workers from running the user's script again, as on Windows and macOS.

    They do not need it: PyMC sends them the steps with cloudpickle, the script's functions too.
    """
    script = vars(sys.modules["__main__"])
    saved = {name: value for name, value in script.items() if name in ("__file__", "__spec__")}
    script.update(dict.fromkeys(saved))
    try:
        yield
    finally:
        script.update(saved)


Start = Mapping[str, np.ndarray]

_REFUSED = {
    "trace": "it keeps running summaries in place of a trace",
    "return_inferencedata": "the draws are in result.idata",
    "compute_convergence_checks": "call result.diagnostics()",
    "discard_tuned_samples": "it keeps no tuning draws",
    "var_names": "it keeps every small variable, and with keep_every the others",
    "idata_kwargs": "it makes result.idata itself",
    "progressbar": "give progress",
    "quiet": "give progress",
    "blas_cores": "each chain has one BLAS thread, so that the cores do not change the draws",
    "nuts_sampler": "only PyMC's own NUTS runs beside the Gibbs step",
}


def _full_start(structure: Structure, start: Start) -> dict[str, np.ndarray]:
    """A value for every variable, which spares PyMC compiling their support points.

    A value is passed over if the model lacks the variable, or its prior no longer allows it.
    """
    state, view = structure.initial_state(), structure.view
    for name, value in start.items():
        if (name := getattr(name, "name", name)) in view.free:
            default = state[name]
            state.set(name, np.broadcast_to(value, default.shape).astype(default.dtype))
            if not np.isfinite(state[view.value_names[name]]).all():
                state.set(name, default)
    return {name: state[name] for name in view.free}


class Sampler:
    """A model's chains, which can be continued. `options` go to `pm.sample`."""

    def __init__(self, model: pm.Model, schedule: Schedule, options: dict[str, Any]) -> None:
        for name in options.keys() & _REFUSED.keys():
            raise InputError(f"hb.sample does not take {name}: {_REFUSED[name]}.")
        self.schedule, self.options = schedule, dict(options)
        self.processes = min(schedule.cores, schedule.chains)
        given = self.options.pop("step", None) or []
        self.callback = self.options.pop("callback", None)
        self.others = list(given) if isinstance(given, Sequence) else [given]
        point = initial_point(model, context_of(model).start)
        threads = schedule.cores // self.processes
        self.step = GibbsSweep(model=model, initial_point=point, threads=threads)
        self.step.leave_to(self.others)
        self.structure = self.step.structure
        self.is_alone = len(self.step.vars) == len(model.value_vars)
        if self.is_alone:
            self.options.pop("target_accept", None)
        self.step.reports_tuning = True
        # PyMC does not reset the steps of forked chains, which then would not report.
        self.step.reset_tuning()
        self._rounds = 0
        self._tuned: dict[int, dict] = {}

    def _round(
        self,
        summaries: Sequence[Trace],
        starts: Start | Sequence[Start],
        total: int,
        is_interrupted: Callable[[], bool],
    ) -> bool:
        """Sample until each chain has `total` draws. Tells whether that was cut short."""
        schedule, model = self.schedule, self.structure.view.model

        def keep(trace: Any, draw: Any) -> None:
            if not draw.tuning:
                summaries[draw.chain].add(draw.point, draw.stats)
                for stats in draw.stats if draw.chain == 0 else ():
                    self._tuned = stats.get("tuned", self._tuned)
            report("Sampling", sum(summary.count for summary in summaries), total * len(summaries))
            if self.callback:
                self.callback(trace=trace, draw=draw)
            # After the last draw, PyMC would only convert a trace that is empty.
            if is_interrupted() or all(summary.count == total for summary in summaries):
                raise Stopped

        self.step.resumed = self._tuned if self._rounds else None
        each = [starts] * schedule.chains if isinstance(starts, Mapping) else starts
        seed = (
            np.random.default_rng([schedule.seed, self._rounds]) if self._rounds else schedule.seed
        )
        try:
            with script_hidden():
                pm.sample(
                    total - summaries[0].count,
                    # Other steps have to tune again: PyMC does not hand back what they learnt.
                    tune=0 if self._rounds and self.is_alone else schedule.tune,
                    chains=schedule.chains,
                    cores=self.processes,
                    random_seed=seed,
                    step=[self.step, *self.others],
                    initvals=[_full_start(self.structure, start or {}) for start in each],
                    trace=empty_trace(model),
                    callback=keep,
                    progressbar=False,
                    quiet=True,
                    compute_convergence_checks=False,
                    blas_cores=self.processes,
                    mp_ctx=schedule.mp_ctx,
                    model=model,
                    **self.options,
                )
        except Stopped:
            pass
        except Exception:
            # Ctrl-C also reaches the chains' processes, whose end PyMC reports as an error.
            if not is_interrupted():
                raise
        if not any(summary.count for summary in summaries):
            raise KeyboardInterrupt
        self._rounds += 1
        return is_interrupted() or any(s.count < total for s in summaries)


class SmallSampler(Sampler):
    """For a model without pixels. It keeps every draw of the variables, and of those `named`."""

    def __init__(
        self, model: pm.Model, schedule: Schedule, named: Sequence[str], options: dict[str, Any]
    ) -> None:
        self.starts = options.pop("initvals", None) or {}
        super().__init__(model, schedule, options)
        view, self.is_partial = self.structure.view, False
        kept = [*model.free_RVs, *model.deterministics, *(model[n] for n in named if n in model)]
        functions = {variable.name: view.function(variable) for variable in kept}
        self.traces = [Trace(self.structure, functions) for _ in range(schedule.chains)]
        self.step.reported = list(self.structure.fields)

    def extend(self, total: int) -> None:
        """Sample until each chain has `total` draws."""
        with single_threaded_blas(), deferred_interrupt() as interrupted:
            if self.processes > 1 and not self._rounds:
                self.step.warm_up()
            self.is_partial = self._round(self.traces, self.starts, total, interrupted.is_set)
        self.traces = [trace for trace in self.traces if trace.count]
        self.starts = [trace.last_state for trace in self.traces]

    def groups(self) -> tuple[xr.Dataset, xr.Dataset]:
        """The posterior and the sample's statistics."""
        model = self.structure.view.model
        stats = stack_draws(model, [trace.stats for trace in self.traces])
        return stack_draws(model, [t.draws for t in self.traces]), stats.rename(log_density="lp")

    def beliefs(self) -> dict[str, np.ndarray]:
        """For each field, each chain's probabilities of the labels (chain, site, K)."""

        def of_chain(trace: Trace, name: str, count: int) -> np.ndarray:
            if name in trace.beliefs:
                return trace.beliefs[name] / trace.count
            return np.eye(count)[trace.draws[name]].mean(0)

        return {
            name: np.array([of_chain(trace, name, field.n_labels) for trace in self.traces])
            for name, field in self.structure.fields.items()
        }


class FieldSampler(Sampler):
    """For a model of pixels, of which it keeps running summaries.

    With `averaged`, the classes' conditional probabilities are summed beside their draws.
    """

    def __init__(
        self, model: pm.Model, schedule: Schedule, averaged: bool, options: dict[str, Any]
    ) -> None:
        super().__init__(model, schedule, options)
        context = current_context(model)
        self.roles = roles = find_roles(self.structure, context.labels is not None)
        self.step.reported = [roles.classes] if roles.classes and averaged else []
        self.held_out = held_out_of(self.structure, context, roles.classes)
        self.labels = context.labels if roles.classes else None

    def _new_summaries(self) -> list[ChainSummary]:
        parts = self.structure, self.roles, self.schedule.keep_every, self.step.threads
        chains = range(self.schedule.chains)
        return [ChainSummary(*parts, self.labels, self.held_out) for _ in chains]

    def run(
        self,
        starts: Start | Sequence[Start],
        totals: Sequence[int],
        is_enough: Callable[[Chains], bool],
    ) -> Chains:
        """Sample up to each of `totals` draws in turn, until the chains so far are enough."""
        chains = Chains(self.structure, self.roles, self._new_summaries())
        with single_threaded_blas(), deferred_interrupt() as interrupted:
            if self.processes > 1:
                self.step.warm_up()
            for total in totals:
                for _ in range(2):
                    chains.is_partial = self._round(
                        chains.summaries, starts, total, interrupted.is_set
                    )
                    if chains.is_partial:
                        chains.summaries = [s for s in chains.summaries if s.count]
                    is_whole = match_clusters(chains)
                    starts = [summary.last_state for summary in chains.summaries]
                    if is_whole or chains.is_partial or self._rounds > 1:
                        break
                    # What was computed from the old numbers is drawn again.
                    chains.summaries = self._new_summaries()
                if chains.is_partial or total == totals[-1] or is_enough(chains):
                    break
        return chains
