"""Run `pm.sample`, with a callback that keeps the summaries."""

import os
import signal
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.backends.ndarray import NDArray
from threadpoolctl import ThreadpoolController

from custom_steps import ApproximationWarning, GibbsSweep
from custom_steps.factors.structure import Structure
from custom_steps.graph.initial_point import initial_point
from pymc_hb.errors import InputError
from pymc_hb.inference.roles import Roles, find_roles
from pymc_hb.inference.summaries import ChainSummary
from pymc_hb.model.context import context_of

Start = Mapping[str, np.ndarray]

SWEEPS = {"auto": (100, 40), "paper": (250, 50)}
"""The draws and the tuning sweeps of each preset."""


@dataclass(frozen=True)
class Schedule:
    """See `sample` for the meaning of each."""

    draws: int
    tune: int
    chains: int
    cores: int
    seed: int
    progress: bool = False
    keep_every: int | None = None

    @classmethod
    def of(
        cls,
        preset: str | None,
        draws: int | None,
        tune: int | None,
        chains: int | None,
        cores: int | None,
        seed: int | None,
        progress: bool,
        keep_every: int | None,
    ) -> "Schedule":
        """With the preset's defaults for what is None."""
        defaults = (*SWEEPS.get(preset or "", (500, 200)), 2, available_cores(), new_seed())
        given = zip((draws, tune, chains, cores, seed), defaults, strict=True)
        draws, tune, chains, cores, seed = (usual if x is None else x for x, usual in given)
        return cls(draws, tune, chains, cores, seed, progress, keep_every)

    def __post_init__(self) -> None:
        least = {"draws": 1, "tune": 0, "chains": 1, "cores": 1, "seed": 0}
        for name, bound in (least | ({} if self.keep_every is None else {"keep_every": 1})).items():
            value = getattr(self, name)
            if not isinstance(value, int | np.integer) or value < bound:
                raise InputError(f"{name} must be a whole number, {bound} or more, got {value!r}.")


def new_seed() -> int:
    return int(np.random.default_rng().integers(2**31))


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass
class Chains:
    structure: Structure
    roles: Roles
    summaries: list[ChainSummary]
    is_partial: bool


class _Stopped(Exception):
    """Leaves `pm.sample`, which would answer a KeyboardInterrupt by starting the next chain."""


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C into an event, so that it cannot fall inside a half-added draw."""
    pressed = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield pressed
        return

    def note(*_: Any) -> None:
        if pressed.is_set():
            raise _Stopped
        pressed.set()

    previous = signal.signal(signal.SIGINT, note)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, previous)


_BLAS: list[ThreadpoolController] = []


def single_threaded_blas() -> Any:
    """The matrices are small, and their sums must not depend on the number of cores."""
    if not _BLAS:
        _BLAS.append(ThreadpoolController())
    return _BLAS[0].limit(limits=1, user_api="blas")


class _EmptyTrace(NDArray):
    """PyMC stores nothing but a placeholder: the callback keeps the draws."""

    @classmethod
    def of(cls, model: pm.Model) -> "_EmptyTrace":
        variable = model.value_vars[0]
        shapes, dtypes = {variable.name: ()}, {variable.name: np.int8}
        return cls(model=model, vars=[variable], fn=list, var_shapes=shapes, var_dtypes=dtypes)

    def record(self, *_: Any, **__: Any) -> None:
        self.draw_idx += 1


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


def run_chains(
    model: pm.Model, schedule: Schedule, starts: Sequence[Start] | None = None, **options: Any
) -> Chains:
    """`starts` holds starting values for each chain. `options` go to `pm.sample`."""
    context, processes = context_of(model), min(schedule.cores, schedule.chains)
    threads, given = schedule.cores // processes, options.pop("step", [])
    others = list(given) if isinstance(given, Sequence) else [given]
    with warnings.catch_warnings():
        if context.problem is not None:
            # A preset's approximations are documented, and are listed in its result.
            warnings.simplefilter("ignore", ApproximationWarning)
        point = initial_point(model, context.start)
        step = GibbsSweep(model=model, initial_point=point, threads=threads)
    step.leave_to(others)
    initvals = options.pop("initvals", None) or starts or {}
    if isinstance(initvals, Mapping):
        initvals = _full_start(step.structure, initvals)
    else:
        initvals = [_full_start(step.structure, start) for start in initvals]
    roles = find_roles(step.structure, context.labels is not None)
    if roles.classes and context.problem and context.problem.settings.preset == "auto":
        step.reported = [roles.classes]
    summaries = [
        ChainSummary(step.structure, roles, schedule.draws, schedule.keep_every, threads)
        for _ in range(schedule.chains)
    ]

    def keep(trace: Any, draw: Any) -> None:
        if not draw.tuning:
            summaries[draw.chain].add(draw.point, draw.stats)
        if interrupted.is_set():
            raise _Stopped

    with single_threaded_blas(), _deferred_interrupt() as interrupted, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "`return_inferencedata=False`")
        if processes > 1:
            step.warm_up()
        try:
            pm.sample(
                schedule.draws,
                tune=schedule.tune,
                chains=schedule.chains,
                cores=processes,
                random_seed=schedule.seed,
                step=[step, *others],
                initvals=initvals,
                trace=_EmptyTrace.of(model),
                callback=keep,
                progressbar=schedule.progress,
                quiet=not schedule.progress,
                compute_convergence_checks=False,
                return_inferencedata=False,
                blas_cores=None,
                model=model,
                **options,
            )
        except Exception:
            # Ctrl-C also reaches the chains' processes, whose end PyMC reports as an error.
            if not interrupted.is_set():
                raise
    if not any(summary.count for summary in summaries):
        raise KeyboardInterrupt
    is_partial = any(summary.count < schedule.draws for summary in summaries)
    return Chains(step.structure, roles, [s for s in summaries if s.count], is_partial)
