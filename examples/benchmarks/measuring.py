"""What the timings share: clocking sweeps inside a real run, and watching a fresh process."""

import os
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
from harness import ROOT

from custom_steps import GibbsSweep

COMMAND = "-c", "import sys; from pymc_hb.cli import main; sys.exit(main())"
# A process inherits the peak memory of the one that starts it, so a small one stands between.
WATCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run([sys.executable, *sys.argv[1:]], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
Starts = dict[frozenset[str], list[tuple[float, bool]]]


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def best_of(turns: int, ways: Sequence[Callable[[], object]]) -> np.ndarray:
    """Each way's least time. They take turns, because a shared machine's speed drifts."""
    return np.min([[seconds(way) for way in ways] for _ in range(turns)], 0)


@contextmanager
def sweep_clock() -> Iterator[Starts]:
    """For each model sampled in this process: when its sweeps began, and if they were tuning."""
    starts: Starts = defaultdict(list)
    step = GibbsSweep.step

    def timed(self: GibbsSweep, point: dict) -> tuple:
        starts[frozenset(point)].append((time.perf_counter(), self.tune))
        return step(self, point)

    with mock.patch.object(GibbsSweep, "step", timed):
        yield starts


def kept_sweep(starts: list[tuple[float, bool]]) -> float:
    """The median time from one kept sweep to the next: the step, PyMC's loop and the summaries."""
    return float(np.median(np.diff([start for start, tuning in starts if not tuning])))


def kept_sweep_seconds(run: Callable[[], object]) -> float:
    """Of one sweep of each model that `run` samples."""
    with sweep_clock() as starts:
        run()
    return sum(map(kept_sweep, starts.values()))


def in_new_process(*arguments: str, checkout: Path = ROOT) -> tuple[float, float]:
    """Seconds and peak resident bytes of ``python *arguments``, or of its largest child."""
    # A safe path keeps the current folder, which may be another checkout, from coming first.
    env = os.environ | {"PYTHONPATH": str(checkout.resolve()), "PYTHONSAFEPATH": "1"}
    watch = [sys.executable, "-c", WATCHER, *arguments]
    elapsed, peak = map(float, subprocess.check_output(watch, env=env).split())
    return elapsed, peak * (1 if sys.platform == "darwin" else 1024)
