"""What the commands print, and their exit statuses."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pymc_hb.errors import InputWarning
from pymc_hb.products.text import printable

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def complain(kind: str, message: object) -> None:
    print(f"{kind}: {printable(message).strip()}", file=sys.stderr)


def say(text: object) -> None:
    """Print, even where the terminal's encoding lacks a letter of a class name."""
    encoding = sys.stdout.encoding or "utf-8"
    print(str(text).encode(encoding, "replace").decode(encoding), flush=True)


@contextmanager
def plain_warnings() -> Iterator[list[str]]:
    """Show each warning as one line. Yields the list of those that are about the input."""
    about_input: list[str] = []

    def show(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        complain("warning", message)
        if issubclass(category, InputWarning):
            about_input.append(str(message))

    with warnings.catch_warnings():
        warnings.showwarning = show
        warnings.simplefilter("default", InputWarning)
        # These are addressed to programmers.
        for category in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
            warnings.simplefilter("ignore", category)
        yield about_input
