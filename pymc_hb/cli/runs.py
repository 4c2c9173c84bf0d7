"""What the commands share: what they print, their exit statuses, and the writing of a run."""

import shutil
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any

import pymc_hb as hb
from pymc_hb.cli.options import flag
from pymc_hb.errors import InputError, InputWarning
from pymc_hb.files import claimed
from pymc_hb.products.folder import REPORT, RUN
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


Polygons = Annotated[bool, flag("Also write the classes as polygons.", negative=())]

TILES = "tiles"
TILES_CLAIM = ".tiles-of-pymc-hb"
"""Says that the folder of tiles beside it is a run's own. Users have folders of that name too."""


def run_file(path: Path) -> Path:
    return path / RUN if path.is_dir() else path


def _reopened(path: Path) -> "hb.Result":
    from pymc_hb.runs.storage import read_run

    return hb.Result(read_run(path, lazy=True))


def run_and_write(
    run: Callable[..., "hb.Result"],
    command: Callable[["hb.Result"], str],
    out: Path,
    overwrite: bool,
    notes: list[str],
    polygons: bool = False,
) -> "hb.Result":
    """Call `run` with a `work_dir` for its tiles, and write its result and the readers' `notes`."""
    from pymc_hb.products.outputs import write_folder

    tiles, claim, is_new = out / TILES, out / TILES_CLAIM, not out.exists()
    try:
        out.mkdir(parents=True, exist_ok=True)
        if not tiles.exists():
            claim.touch()
    except OSError as error:
        raise InputError(f"Cannot write to {out}: {error.strerror}.") from error
    stack = ExitStack()
    if not stack.enter_context(claimed(out / f".{TILES}")):
        raise InputError(
            f"Another command is writing to {out}. Wait for it, or choose another folder."
        )
    try:
        result = run(work_dir=tiles)
        result._run.notes = list(dict.fromkeys([*notes, *result.notes]))
        result._run.command = command(result)
        write_folder(result._run, out, overwrite, None, polygons)
        if claim.exists() and tiles.exists() and not result.partial:
            # Large maps are read from the tiles as they are used.
            is_lazy = any(values.chunks for values in result.maps.values())
            result = _reopened(out / RUN) if is_lazy else result
            shutil.rmtree(tiles, ignore_errors=True)
    finally:
        stack.close()
        if not tiles.exists():
            claim.unlink(missing_ok=True)
        if is_new:
            with suppress(OSError):  # It goes only if nothing was written to it.
                out.rmdir()
    return result


def conclude(result: "hb.Result", out: Path, shown: list[str]) -> int:
    """Print the outcome, without the notes already `shown`, and return the exit status."""
    from pymc_hb.products.display import as_text

    say(f"Verdict: {result.diagnostics().verdict}")
    say(as_text(result._run, shown))
    say(f"Wrote {'a partial result to ' if result.partial else ''}{out}. Open {out / REPORT}")
    return INTERRUPTED if result.partial else 0
