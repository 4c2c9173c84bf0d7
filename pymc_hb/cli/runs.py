"""What the commands that make or read a run share."""

import shutil
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from pymc_hb.cli.console import INTERRUPTED, say
from pymc_hb.cli.options import flag
from pymc_hb.errors import InputError
from pymc_hb.files import claimed
from pymc_hb.products.ownership import REPORT, RUN

if TYPE_CHECKING:
    from pymc_hb.result import Result

Polygons = Annotated[bool, flag("Also write the classes as polygons.", negative=())]

TILES = "tiles"
TILES_CLAIM = ".tiles-of-pymc-hb"
"""Says that the folder of tiles beside it is a run's own. Users have folders of that name too."""


def run_file(path: Path) -> Path:
    return path / RUN if path.is_dir() else path


def _reopened(path: Path) -> "Result":
    from pymc_hb.result import Result
    from pymc_hb.runs.storage import read_run

    return Result(read_run(path, lazy=True))


def run_and_write(
    run: Callable[[Path], "Result"],
    command: Callable[["Result"], str],
    out: Path,
    overwrite: bool,
    notes: list[str],
    polygons: bool = False,
) -> "Result":
    """Call `run` with the folder for its tiles, and write its result and the readers' `notes`."""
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
        result = run(tiles)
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


def conclude(result: "Result", out: Path, shown: list[str]) -> int:
    """Print the outcome, without the notes already `shown`, and return the exit status."""
    from pymc_hb.products.display import as_text

    say(f"Verdict: {result.diagnostics().verdict}")
    say(as_text(result._run, shown))
    say(f"Wrote {'a partial result to ' if result.partial else ''}{out}. Open {out / REPORT}")
    return INTERRUPTED if result.partial else 0
