"""The output folder: what goes into it, and when it may be written."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pymc_hb.errors import InputError
from pymc_hb.interrupts import deferred_interrupt
from pymc_hb.views.ownership import AREAS, DEMO_NOTE, EVALUATION, OUTPUTS, is_ours


def check_folder(folder: Path, overwrite: bool, inputs: Iterable[object] = ()) -> list[str]:
    """The earlier run's files. Refuses a folder in which writing would fail or lose something."""
    try:
        nearest = next(p for p in (folder, *folder.parents) if p.exists() or p.is_symlink())
        if not nearest.is_dir():
            raise InputError(f"Cannot write to {folder}: {nearest} is not a folder.")
        tempfile.TemporaryFile(dir=nearest).close()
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
        raise InputError(
            f"{folder / foreign[0]} has the name of a result, but pymc-hb did not write it, so it"
            " is never replaced. Move it, or choose another folder."
        )
    if earlier and not overwrite:
        raise InputError(
            f"{folder} holds earlier results, such as {earlier[0]}. Choose another folder, or"
            " replace them with overwrite=True (--overwrite)."
        )
    return earlier


def _exchange(folder: Path, new: Path, old: Path, earlier: list[str]) -> None:
    """Move the `earlier` files to `old` and those of `new` to `folder`: all of them, or none."""
    moves = [(folder / name, old / name) for name in earlier]
    moves += [(path, folder / path.name) for path in sorted(new.iterdir())]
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
    earlier, is_new = check_folder(folder, overwrite, inputs), not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    new, old = (Path(tempfile.mkdtemp(prefix=f".pymc-hb-{n}-", dir=folder)) for n in ("new", "old"))
    try:
        yield new
        with deferred_interrupt():
            _exchange(folder, new, old, earlier)
            shutil.rmtree(old, ignore_errors=True)
    finally:
        shutil.rmtree(new, ignore_errors=True)
        # These go only if they are empty.
        for empty in [old, folder][: 1 + is_new]:
            with suppress(OSError):
                empty.rmdir()
