"""`pymc-hb sieve`, `with-classes` and `write`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import pymc_hb as hb
from pymc_hb.cli.console import say
from pymc_hb.cli.options import Out, Overwrite, RunPath, flag
from pymc_hb.cli.points import Of, ZoneField, ZonesFile
from pymc_hb.cli.runs import Polygons, run_file
from pymc_hb.errors import InputError
from pymc_hb.products.folder import check_folder
from pymc_hb.products.ownership import REPORT, RUN
from pymc_hb.products.text import printable

if TYPE_CHECKING:
    from pymc_hb.result import Result


def sieve(
    run: RunPath,
    /,
    *,
    out: Out,
    min_pixels: Annotated[int | None, flag("The smallest region to keep.", "N")] = None,
    min_hectares: Annotated[float | None, flag("The same, on the ground.", "AREA")] = None,
    polygons: Polygons = False,
    overwrite: Overwrite = False,
) -> int:
    """Merge small regions of the class map into their neighbours, and write a new run."""
    before = _load_for(run, out, overwrite)
    after = before.sieve(min_pixels, min_hectares=min_hectares)
    say(printable(after.notes[len(before.notes)]))
    return _write(after, out, overwrite=overwrite, polygons=polygons)


def with_classes(
    run: RunPath,
    edited: Annotated[Path, flag("A raster of the run's class ids.")],
    /,
    *,
    out: Out,
    polygons: Polygons = False,
    overwrite: Overwrite = False,
) -> int:
    """Take a class map that was edited elsewhere, and write a new run."""
    before = _load_for(run, out, overwrite)
    after = before.with_classes(edited)
    say(printable(after.notes[len(before.notes)]))
    return _write(after, out, overwrite=overwrite, polygons=polygons)


def write(
    run: RunPath,
    /,
    *,
    out: Out,
    polygons: Polygons = False,
    points: Annotated[Path | None, flag("Validation points, filled in.", "FILE")] = None,
    zones: ZonesFile = None,
    zone_field: ZoneField = None,
    of: Of = "classes",
    deliver: Annotated[bool, flag("Write only the files for a client.", negative=())] = False,
    overwrite: Overwrite = False,
) -> int:
    """Write a saved run's maps and report, with polygons or checked points."""
    check_folder(out, overwrite, [points, zones])
    areas = {"points": points, "zones": zones, "zone_field": zone_field, "of": of}
    files = {"overwrite": overwrite, "polygons": polygons, "deliver": deliver}
    return _write(hb.load(run_file(run)), out, **files, **areas)


def _load_for(run: Path, out: Path, overwrite: bool) -> "Result":
    if run_file(run).resolve() == (out / RUN).resolve():
        raise InputError(f"{out} holds the run itself, which would be lost. Choose another folder.")
    check_folder(out, overwrite)
    return hb.load(run_file(run))


def _write(result: "Result", out: Path, **keywords: Any) -> int:
    result.write(out, **keywords)
    say(f"Wrote {out}. Open {out / REPORT}")
    return 0
