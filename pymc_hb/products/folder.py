"""The output folder: which of its files a run wrote, and when it may be written again."""

import csv
import os
import random
import shutil
import sqlite3
import tempfile
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from pymc_hb.errors import InputError
from pymc_hb.files import abandoned, claimed
from pymc_hb.progress import deferred_interrupt

RASTERS = (
    "classes", "class_probabilities", "clusters", "abundances", "abundance_sd", "label_error",
    "residual", "novelty", "cover", "cover_low", "cover_high", "cover_distance",
    "abundances_low", "abundances_high", "change_probability", "transitions",
)  # fmt: skip
RUN, REPORT, DEMO_NOTE = "run.nc", "report.html", "demo.txt"
EVALUATION = ("accuracy.csv", "confusion.csv")
AREAS = "areas.csv"
_MARKS = {
    REPORT: b"Made by pymc-hb",
    DEMO_NOTE: b"Made by pymc-hb",
    "overview.png": b"Matplotlib",
    "label_issues.csv": b"patch,row,column,x,y,pixels,given_class",
    "accuracy.csv": b"class_id,name,pixels,recall,precision,f1",
    "confusion.csv": b"true class (rows) by predicted class",
    AREAS: b"class_id,name,mapped,pixels,low,high",
    "areas_by_zone.csv": b"zone,class_id,name,mapped,pixels,low,high",
    "areas_of_transitions.csv": b"code,old,new,name,mapped,pixels,low,high",
    "areas_of_transitions_by_zone.csv": b"zone,code,old,new,name,mapped,pixels,low,high",
    "error_matrix.csv": b"unit,mapped,name,true_",
    "error_matrix_of_transitions.csv": b"unit,mapped,name,true_",
    "transitions.csv": b"old_name,new_name,code",
    "old_map_confusion.csv": b"class_id,name,old_code_",
    "subtypes.csv": b"class_id,cluster,share,pixels,hectares",
    "signatures.csv": b"band_number,",
    "matches.csv": b"endmember,rank,name,angle",
    "fraction_totals.csv": b"material,share,low,high,pixels",
    "endmembers.hdr": b"Made by pymc-hb",
    "purest_pixels.csv": b"endmember,rank,row,column,x,y",
}
_LAYERS = (*(f"{name}.tif" for name in RASTERS), "mended_labels.tif", "label_issues.gpkg")
_SIDECARS = {
    **{f"{layer}{ending}": layer for layer in _LAYERS[:-1] for ending in (".aux.xml", ".ovr")},
    **{f"{layer.partition('.')[0]}.qml": layer for layer in _LAYERS},
    **dict.fromkeys(["endmembers.sli", "endmembers.csv", "endmembers_sd.csv"], "endmembers.hdr"),
}
"""Our styles, and the statistics and pyramids that a GIS adds. They belong to their layer."""
OUTPUTS = (RUN, *_MARKS, *_LAYERS, "classes.gpkg", "mended_labels.gpkg", *_SIDECARS)
"""Every name that a run's file may have."""


def _database(path: Path, mode: str) -> closing[sqlite3.Connection]:
    return closing(sqlite3.connect(f"{path.absolute().as_uri()}?{mode}", uri=True))


def is_ours(path: Path) -> bool:
    """Whether the file bears the mark of what pymc-hb writes under such a name."""
    if layer := _SIDECARS.get(path.name):
        return is_ours(path.with_name(layer))
    try:
        if path.suffix == ".nc":
            import h5py

            with h5py.File(path, "r") as file:
                return "pymc-hb run" in str(file.attrs.get("format"))
        if path.suffix == ".tif":
            from pymc_hb.io.rasters.gdal import open_dataset

            with open_dataset(path) as raster:
                return raster.tags().get("TIFFTAG_SOFTWARE") == "pymc-hb"
        if path.suffix == ".gpkg":
            with _database(path, "immutable=1") as layers:
                if path.name == "classes.gpkg":
                    styles = layers.execute("select description from layer_styles")
                    return ("Made by pymc-hb",) in styles
                if path.name == "mended_labels.gpkg":
                    return layers.execute("select hb_checked from mended_labels") is not None
                return layers.execute("select suggested_class from label_issues") is not None
        mark = _MARKS[max(filter(path.name.endswith, _MARKS), key=len)]
        return mark in path.read_bytes() and (path.suffix != ".png" or is_ours(path.with_name(RUN)))
    except (OSError, RuntimeError, KeyError, sqlite3.Error):
        return False


def users_additions(path: Path) -> str | None:
    """In words, what the user has added to a file of ours."""
    with suppress(OSError, sqlite3.Error, csv.Error):
        if path.name == "label_issues.csv":
            rows = csv.DictReader(path.read_text("utf-8-sig", "replace").splitlines())
            return "your decisions" if any(row.get("decision") for row in rows) else None
        if path.suffix == ".gpkg":
            with _database(path, "mode=ro") as file:
                layers = {name for (name,) in file.execute("select table_name from gpkg_contents")}
                if own := layers - {path.stem, "layer_styles"}:
                    return f"your layer {min(own)!r}"
                if file.execute("select 1 from label_issues where decision != ''").fetchone():
                    return "your decisions"
    return None


def is_damaged(path: Path) -> bool:
    """Whether the file starts as a run or a raster does, but cannot be opened."""
    import h5py

    from pymc_hb.io.rasters.gdal import open_dataset

    try:
        with path.open("rb") as file:
            start = file.read(4)
        if path.suffix == ".nc" and start == b"\x89HDF":
            with h5py.File(path, "r") as run:
                dict(run.attrs)
        elif path.suffix == ".tif" and start[:2] in (b"II", b"MM"):
            with open_dataset(path):
                pass
    except (PermissionError, BlockingIOError, FileNotFoundError):
        return False
    except (OSError, RuntimeError, KeyError):
        return True
    return not start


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


def _nearest_entry(path: Path) -> Path:
    """From Python 3.14 on, `exists` would hide a name that is too long or may not be read."""
    try:
        path.lstat()
    except (FileNotFoundError, NotADirectoryError):
        if path == path.parent:
            raise
        return _nearest_entry(path.parent)
    return path


def check_folder(folder: Path, overwrite: bool, inputs: Iterable[object] = ()) -> list[str]:
    """The earlier run's files. Refuses a folder in which writing would fail or lose something."""
    try:
        nearest = _nearest_entry(folder)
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
    excused = (*earlier, *EVALUATION, AREAS, DEMO_NOTE)
    if foreign := [name for name in present if name not in excused]:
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
