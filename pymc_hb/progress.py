"""While a fit or a prediction runs: one line that shows its progress, and Ctrl-C held back."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_DISPLAY: ContextVar[Any] = ContextVar("display", default=None)


@contextmanager
def progress_shown(is_shown: bool) -> Iterator[None]:
    if not is_shown or _DISPLAY.get() is not None:
        yield
        return
    from rich import progress
    from rich.console import Console

    columns = progress.TextColumn("{task.description}"), progress.BarColumn()
    # With no thread to refresh it, a forked chain cannot inherit one of its locks.
    with progress.Progress(
        *columns, console=Console(stderr=True), transient=True, auto_refresh=False
    ) as display:
        display.add_task("", total=1)
        token = _DISPLAY.set(display)
        try:
            yield
        finally:
            _DISPLAY.reset(token)


def report(stage: str, done: int = 0, total: int = 1) -> None:
    """Show that `done` of a stage's `total` steps are done."""
    if (display := _DISPLAY.get()) is not None:
        (task,) = display.tasks
        if stage != task.description or not 0 <= done / total - task.completed < 0.025:
            display.update(task.id, description=stage, completed=done / total, refresh=True)


class Stopped(Exception):
    """Leaves `pm.sample`, which would answer a KeyboardInterrupt by starting the next chain."""


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C into an event, so that it cannot fall inside half-done work."""
    pressed = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield pressed
        return

    def note(*_: Any) -> None:
        if pressed.is_set():
            raise Stopped
        pressed.set()

    previous = signal.signal(signal.SIGINT, note)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, previous)
