"""All the files of a run."""

from pathlib import Path

from pymc_hb.errors import InputError
from pymc_hb.inference.run import Run
from pymc_hb.products.assessment import Assessment, write_assessment
from pymc_hb.products.class_map import (
    class_map,
    has_transitions,
    old_map_confusion,
    transition_table,
)
from pymc_hb.products.endmembers import write_endmembers, write_signatures
from pymc_hb.products.folder import RASTERS, REPORT, RUN, is_ours, replacing_run
from pymc_hb.products.fractions import fraction_name, fraction_totals
from pymc_hb.products.label_issues import label_issues
from pymc_hb.products.mending import write_mended
from pymc_hb.products.plots import can_draw, require_image
from pymc_hb.products.polygons import write_polygons
from pymc_hb.products.rasters import write_raster
from pymc_hb.products.report import write_overview, write_report
from pymc_hb.products.styles import write_issue_style, write_raster_style
from pymc_hb.products.tables import write_csv, write_issue_layer
from pymc_hb.runs.storage import write_run

FOR_A_CLIENT = {"report", "overview", "classes", "class_probabilities", "label_issues"}
FOR_A_CLIENT |= {"abundances", "cover", "change_probability", "transitions"}
"""The names of a delivery's files, without their endings. Estimates of areas join them."""


def write_folder(
    run: Run,
    folder: Path,
    overwrite: bool = False,
    command: str | None = None,
    polygons: bool = False,
    assessment: Assessment | None = None,
    deliver: bool = False,
) -> None:
    """Write all that the run has. `command` is the command line that repeats it."""
    require_image(run)
    if deliver and (folder / RUN).exists():
        raise InputError(f"{folder} holds a saved run, which would be lost. Choose another folder.")
    if polygons:
        class_map(run)  # Refuses a run without classes before anything is written.
    for name in assessment.tables() if assessment else ():
        if (folder / name).exists() and not is_ours(folder / name):
            raise InputError(
                f"{folder / name} was not written by pymc-hb, so it is never replaced. Move it, or"
                " choose another folder."
            )
    with replacing_run(folder, overwrite, run.inputs) as new:
        if not deliver:
            write_run(new / RUN, run)
        for name in RASTERS:
            if name in run.maps or (name == "transitions" and has_transitions(run)):
                write_raster(run, name, new / f"{name}.tif")
                write_raster_style(run, name, new / f"{name}.qml")
        if polygons:
            write_polygons(run, new / "classes.gpkg")
        if (issues := label_issues(run)) is not None:
            write_csv(issues.round({"probability": 4}), new / "label_issues.csv")
            if kind := write_issue_layer(run, new / "label_issues.gpkg"):
                write_issue_style(kind, new / "label_issues.qml")
        write_mended(run, new)
        if has_transitions(run):
            write_csv(transition_table(run).round(4), new / "transitions.csv")
        if (confusion := old_map_confusion(run)) is not None:
            table = confusion.round(4).add_prefix("old_code_").reset_index()
            table.insert(1, "name", table["class_id"].map(run.class_names))
            write_csv(table, new / "old_map_confusion.csv")
        if run.endmembers is not None:
            write_endmembers(run, new)
        write_signatures(run, new)
        if fraction_name(run):
            totals = fraction_totals(run, None).round(4).reset_index()
            write_csv(totals, new / "fraction_totals.csv")
        if can_draw(run, "overview"):
            write_overview(run, new / "overview.png")
        write_report(run, new / REPORT, command, not deliver)
        if deliver:
            for path in list(new.iterdir()):
                if path.name.partition(".")[0] not in FOR_A_CLIENT:
                    path.unlink()
        if assessment:
            write_assessment(run, assessment, new)
