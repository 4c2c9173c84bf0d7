"""The commands that make a new run or a new folder from a saved run, and `compare`."""

from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import pymc_hb as hb
from pymc_hb.cli.fit import Labels, Prior, read_labels, read_values
from pymc_hb.cli.options import (
    ChangedOptions,
    Evidence,
    Features,
    ImageOptions,
    Images,
    LabelFileOptions,
    Out,
    Outline,
    Overwrite,
    RunningOptions,
    RunPath,
    command_line,
    flag,
    given,
)
from pymc_hb.cli.points import Of, ZoneField, ZonesFile
from pymc_hb.cli.runs import Polygons, conclude, plain_warnings, run_and_write, run_file, say
from pymc_hb.errors import InputError
from pymc_hb.products.folder import REPORT, RUN, check_folder
from pymc_hb.products.text import printable


def predict(
    run: RunPath,
    image: Images,
    /,
    *,
    out: Out,
    maps: Annotated[
        str | None,
        flag("Make only these: classes,class_probabilities. By default the run's.", "LIST"),
    ] = None,
    evidence: Evidence = None,
    features: Features = None,
    outline: Outline = None,
    missing_bands: Annotated[
        str | None, flag("As for fit. By default as the run was fitted.", "drop|use")
    ] = None,
    overwrite: Overwrite = False,
    polygons: Polygons = False,
    reading: ImageOptions | None = None,
    running: RunningOptions | None = None,
) -> int:
    """Apply a saved run to another image."""
    inputs = [*image, evidence, features, outline, *given(reading).values()]
    more: dict = {"evidence": evidence, "missing_bands": missing_bands}
    more |= {"features": features, "outline": outline}
    more["maps"] = None if maps is None else [name.strip() for name in maps.split(",")]

    def command(result: "hb.Result") -> str:
        flags = {"seed": result.settings.get("seed")} | given(reading, running) | more
        return command_line(["predict", run, *image], flags | {"out": out})

    with plain_warnings() as notes:
        trained = _load_for(run, out, overwrite, inputs)
        cube = hb.open_image(image, **given(reading))
        apply = partial(trained.predict, cube, **more, **given(running))
        result = run_and_write(apply, command, out, overwrite, notes, polygons)
    return conclude(result, out, notes)


Count = Annotated[int | None, flag("As for fit. By default as in the run.", "N")]


def refit(
    run: RunPath,
    /,
    *,
    out: Out,
    decisions: Annotated[str | None, flag("The run's label_issues, filled in.", "FILE")] = None,
    labels: Labels = None,
    add_labels: Annotated[list[str] | None, flag("Labels to add to the run's.", "FILE")] = None,
    image: Annotated[list[str] | None, flag("The run's image, if it has moved.", "FILE")] = None,
    old_image: Annotated[str | None, flag("Its old image, if that has moved.", "FILE")] = None,
    evidence: Evidence = None,
    features: Features = None,
    confidence_field: Annotated[str | None, flag("As for fit.", "NAME")] = None,
    prior: Prior = None,
    draws: Count = None,
    tune: Count = None,
    chains: Count = None,
    seed: Count = None,
    cores: Annotated[int | None, flag("By default all.", "N")] = None,
    progress: Annotated[bool, flag("Show the progress.")] = True,
    overwrite: Overwrite = False,
    polygons: Polygons = False,
    label_file: LabelFileOptions | None = None,
    model: ChangedOptions | None = None,
) -> int:
    """Fit a saved run again, with your decisions on its suspects, more labels or other priors."""
    from pymc_hb.products.ground import any_map

    moved = {"old_image": old_image, "evidence": evidence, "features": features}
    sweeps = {"draws": draws, "tune": tune, "chains": chains, "seed": seed, "cores": cores}
    lists = {"labels": labels, "add_labels": add_labels, "image": image, "prior": prior}
    fields = given(label_file) | {"confidence_field": confidence_field}
    flags: dict[str, Any] = {"decisions": decisions}
    flags |= {name: tuple(x or ()) for name, x in lists.items()}
    flags |= moved | fields | sweeps | given(model) | {"out": out}
    with plain_warnings() as notes:
        before = _load_for(run, out, overwrite, [decisions, *(labels or ()), *(add_labels or ())])
        grid = any_map(before.maps)
        keywords: dict[str, Any] = given(model) | sweeps | moved
        if not given(label_file) and (sources := before._run.sources):
            fields["usual_field"] = sources.get("label_field")
        for name in ("labels", "add_labels"):
            keywords[name] = read_labels(fields | {"labels": lists[name]}, grid)
        keywords |= read_values(given(model) | {"prior": prior}, grid)
        keywords |= {"decisions": decisions, "image": image, "progress": progress}
        again, command = (lambda **_: before.refit(**keywords)), command_line(["refit", run], flags)
        result = run_and_write(again, lambda _: command, out, overwrite, notes, polygons)
    if "classes" in result.maps or "clusters" in result.maps:
        say(before.compare(result))
    return conclude(result, out, notes)


def compare(run: RunPath, new: RunPath, /) -> int:
    """Say what changed from one run to another on the same grid: the map, and the labels."""
    import pandas as pd

    results = [hb.load(run_file(path)) for path in (run, new)]
    say(results[0].compare(results[1]))
    columns = [
        {
            "labels that are predicted when held out": _share(result.held_out_agreement),
            "labels that are estimated to be wrong": _share(result.wrong_label_share),
            "patches worth checking": "-" if (x := result.label_issues) is None else len(x),
        }
        for result in results
    ]
    say(pd.DataFrame(columns, ["before", "after"]).T.to_string())
    return 0


def _share(value: float | None) -> str:
    return "-" if value is None else f"{value:.1%}"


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


def _load_for(run: Path, out: Path, overwrite: bool, inputs: Iterable[object] = ()) -> "hb.Result":
    if run_file(run).resolve() == (out / RUN).resolve():
        raise InputError(f"{out} holds the run itself, which would be lost. Choose another folder.")
    check_folder(out, overwrite, inputs)
    return hb.load(run_file(run))


def _write(result: "hb.Result", out: Path, **keywords: Any) -> int:
    result.write(out, **keywords)
    say(f"Wrote {out}. Open {out / REPORT}")
    return 0
