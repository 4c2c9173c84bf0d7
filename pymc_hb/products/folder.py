"""The output folder: what goes into it, and when it may be written."""

import os
import random
import shutil
import tempfile
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pymc_hb.errors import InputError
from pymc_hb.files import abandoned, claimed
from pymc_hb.products.ownership import (
    AREAS,
    DEMO_NOTE,
    EVALUATION,
    OUTPUTS,
    is_damaged,
    is_ours,
    users_additions,
)
from pymc_hb.progress import deferred_interrupt

# A run writes into new/ in a scratch folder. Its turn to change the output folder starts when it
# makes old/. It renames new/ to ready/ once the earlier files are all in old/.
_SCRATCH = ".pymc-hb-"
_PATIENCE_SECONDS = 60


def _clear_killed_runs(folder: Path) -> None:
    """One that was killed while it moved files is finished, or else undone."""
    for scratch in abandoned(folder, f"{_SCRATCH}*"):
        waiting = scratch / ("ready" if (scratch / "ready").exists() else "old")
        for path in list(waiting.glob("*")):
            path.replace(folder / path.name)
        shutil.rmtree(scratch, ignore_errors=True)


def check_folder(folder: Path, overwrite: bool, inputs: Iterable[object] = ()) -> list[str]:
    """The earlier run's files. Refuses a folder in which writing would fail or lose something."""
    try:
        nearest = next(p for p in (folder, *folder.parents) if p.exists() or p.is_symlink())
        if not nearest.is_dir():
            raise InputError(f"Cannot write to {folder}: {nearest} is not a folder.")
        tempfile.TemporaryFile(dir=nearest).close()
        _clear_killed_runs(folder)
        present = [name for name in OUTPUTS if os.path.lexists(folder / name)]
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}.") from error
    if blocking := [name for name in present if (folder / name).is_dir()]:
        raise InputError(f"Cannot write to {folder}: {blocking[0]} there is a folder.")
    sources = [path for path in map(str, inputs) if os.path.isfile(path)]
    for path in (folder / name for name in present if (folder / name).exists()):
        if any(path.samefile(source) for source in sources):
            raise InputError(
                f"{path} is an input of this run, and would be lost. Choose another folder."
            )
    earlier = [name for name in present if is_ours(folder / name)]
    if foreign := [
        name for name in present if name not in (*earlier, *EVALUATION, AREAS, DEMO_NOTE)
    ]:
        if is_damaged(folder / foreign[0]):
            raise InputError(
                f"{folder / foreign[0]} is damaged, perhaps by a copy that was cut short, so"
                " nothing shows whose it is. Delete it, or choose another folder."
            )
        raise InputError(
            f"{folder / foreign[0]} has the name of a result, but pymc-hb did not write it, so it"
            " is never replaced. Move it, or choose another folder."
        )
    for name in earlier if overwrite else ():
        if added := users_additions(folder / name):
            raise InputError(
                f"{folder / name} holds {added}, which would be lost. Move that file, or choose"
                " another folder."
            )
    if earlier and not overwrite:
        raise InputError(
            f"{folder} holds earlier results, such as {earlier[0]}. Choose another folder, or"
            " replace them with overwrite=True (--overwrite)."
        )
    return earlier


def _wait_for_turn(folder: Path, scratch: Path) -> None:
    """Two runs that ask at once see each other, and both step back."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while time.monotonic() < deadline:
        (scratch / "old").mkdir()
        if [path.parent.name for path in folder.glob(f"{_SCRATCH}*/old")] == [scratch.name]:
            return
        (scratch / "old").rmdir()
        _clear_killed_runs(folder)
        time.sleep(random.SystemRandom().uniform(0.01, 0.2))
    raise OSError(
        f"Another run is writing to {folder}. If none is, delete its folders named {_SCRATCH}*."
    )


def _exchange(folder: Path, scratch: Path, earlier: list[str]) -> None:
    """Move the `earlier` files out of `folder` and the new ones in: all of them, or none."""
    moves = [(folder / name, scratch / "old" / name) for name in earlier]
    moves.append((scratch / "new", scratch / "ready"))
    moves += [(scratch / "ready" / n, folder / n) for n in sorted(os.listdir(scratch / "new"))]
    for done, (source, target) in enumerate(moves):
        try:
            source.replace(target)
        except BaseException as error:
            for there, here in reversed(moves[:done]):
                here.replace(there)
            if isinstance(error, PermissionError):
                raise OSError(
                    f"{folder / source.name} is locked, perhaps by QGIS. The folder is as it was."
                    " Close that layer, or choose another folder."
                ) from error
            raise


@contextmanager
def replacing_run(folder: Path, overwrite: bool, inputs: Iterable[object] = ()) -> Iterator[Path]:
    """An empty folder whose files take the place of the earlier run's, if the block ends well."""
    inputs, is_new = list(inputs), not folder.exists()
    check_folder(folder, overwrite, inputs)
    folder.mkdir(parents=True, exist_ok=True)
    scratch = folder / f"{_SCRATCH}{uuid.uuid4().hex[:12]}"
    try:
        with claimed(scratch):
            try:
                (scratch / "new").mkdir(parents=True)
                yield scratch / "new"
                _wait_for_turn(folder, scratch)
                # Another run may have finished in the meantime.
                earlier = check_folder(folder, overwrite, inputs)
                with deferred_interrupt():
                    _exchange(folder, scratch, earlier)
                    shutil.rmtree(scratch / "old", ignore_errors=True)
            finally:
                # Earlier files that could not be moved back wait there for the next run.
                if not any(scratch.glob("old/*")):
                    shutil.rmtree(scratch, ignore_errors=True)
    finally:
        if is_new:
            with suppress(OSError):  # It goes only if it is empty.
                folder.rmdir()
