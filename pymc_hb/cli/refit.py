"""`pymc-hb refit` and `compare`."""

from typing import Annotated, Any

import pymc_hb as hb
from pymc_hb.cli.console import plain_warnings, say
from pymc_hb.cli.fit import Labels, Prior, read_labels, read_values
from pymc_hb.cli.options import (
    ChangedOptions,
    Evidence,
    Features,
    LabelFileOptions,
    Out,
    Overwrite,
    RunPath,
    command_line,
    flag,
    given,
)
from pymc_hb.cli.runs import Polygons, conclude, run_and_write, run_file
from pymc_hb.errors import InputError
from pymc_hb.products.folder import check_folder
from pymc_hb.products.ownership import RUN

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

    if run_file(run).resolve() == (out / RUN).resolve():
        raise InputError(f"{out} holds the run itself, which would be lost. Choose another folder.")
    check_folder(out, overwrite, [decisions, *(labels or ()), *(add_labels or ())])
    moved = {"old_image": old_image, "evidence": evidence, "features": features}
    sweeps = {"draws": draws, "tune": tune, "chains": chains, "seed": seed, "cores": cores}
    lists = {"labels": labels, "add_labels": add_labels, "image": image, "prior": prior}
    fields = given(label_file) | {"confidence_field": confidence_field}
    flags: dict[str, Any] = {"decisions": decisions}
    flags |= {name: tuple(x or ()) for name, x in lists.items()}
    flags |= moved | fields | sweeps | given(model) | {"out": out}
    with plain_warnings() as notes:
        before = hb.load(run_file(run))
        grid = any_map(before.maps)
        if not given(label_file) and (sources := before._run.sources):
            fields["usual_field"] = sources.get("label_field")
        files = {
            n: read_labels(fields | {"labels": lists[n]}, grid) for n in ("labels", "add_labels")
        }
        keywords: dict[str, Any] = given(model) | sweeps
        keywords |= read_values(given(model) | {"prior": prior}, grid) | files | moved
        result = run_and_write(
            lambda _: before.refit(decisions=decisions, image=image, progress=progress, **keywords),
            lambda _: command_line(["refit", run], flags),
            out,
            overwrite,
            notes,
            polygons,
        )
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
