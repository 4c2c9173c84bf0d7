"""What a run needs of its process and its workers: BLAS threads, and spawning."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import threadpool_limits


def single_threaded_blas() -> Any:
    """The matrices are small, and their sums must not depend on the number of cores."""
    return threadpool_limits(1, "blas")


@contextmanager
def script_hidden() -> Iterator[None]:
    """Keep spawned workers from running the user's script again, as on Windows and macOS.

    They do not need it: PyMC sends them the steps with cloudpickle, the script's functions too.
    """
    script = vars(sys.modules["__main__"])
    saved: dict[str, Any] = {
        name: script[name] for name in ("__file__", "__spec__") if name in script
    }
    script.update(dict.fromkeys(saved))
    try:
        yield
    finally:
        script.update(saved)
