"""What the benchmarks share: timing sweeps inside a real run, and watching a fresh process."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from unittest import mock

import numpy as np

from custom_steps import GibbsSweep


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


@contextmanager
def sweep_clock() -> Iterator[list[tuple[float, bool]]]:
    """When each sweep in this process began, and whether it was tuning."""
    starts: list[tuple[float, bool]] = []
    step = GibbsSweep.step

    def timed(self: GibbsSweep, point: dict) -> tuple:
        starts.append((time.perf_counter(), self.tune))
        return step(self, point)

    with mock.patch.object(GibbsSweep, "step", timed):
        yield starts


def kept_sweep_seconds(run: Callable[[], object]) -> float:
    """The median time from one kept sweep to the next: the step, PyMC's loop and the summaries."""
    with sweep_clock() as starts:
        run()
    return float(np.median(np.diff([start for start, tuning in starts if not tuning])))


def in_new_process(*arguments: str) -> tuple[float, float]:
    """Seconds and peak resident bytes of ``python *arguments``, or of its largest child."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise RuntimeError(f"{arguments} ended with status {process.returncode}")
    return time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
