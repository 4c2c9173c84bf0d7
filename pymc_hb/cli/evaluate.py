"""`pymc-hb evaluate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import pymc_hb as hb
from pymc_hb.cli.fit import read_labels
from pymc_hb.cli.options import LabelFileOptions, RunPath, flag, given
from pymc_hb.cli.points import estimate_areas
from pymc_hb.cli.runs import complain, plain_warnings, run_file, say
from pymc_hb.products.folder import EVALUATION, REPORT, RUN, is_ours
from pymc_hb.products.text import printable

if TYPE_CHECKING:
    from pymc_hb.evaluation.accuracy import Accuracy

MAX_PRINTED_CLASSES = 30


def evaluate(
    run: RunPath,
    /,
    *,
    truth: Annotated[str, flag("Labels to score against, in any format that fit reads.", "FILE")],
    by_id: Annotated[bool, flag("Match classes by id, whatever their names.", negative=())] = False,
    overwrite: Annotated[bool, flag("Replace an earlier evaluation.", negative=())] = False,
    label_file: LabelFileOptions | None = None,
) -> int:
    """Score a run's class map, and add the figures to its report.

    Pixels that had a training label are left out. Filled validation points give areas too.
    """
    from pymc_hb.evaluation.accuracy import assess, require_classes
    from pymc_hb.io.files import Address
    from pymc_hb.io.grid import Grid
    from pymc_hb.io.points import sample_subject

    path, chosen = run_file(run), label_file or LabelFileOptions()
    result = hb.load(path)
    if of := sample_subject(truth, Grid.of(require_classes(result))):
        return estimate_areas(path, Path(truth), field=chosen.label_field or "truth", of=of)
    with plain_warnings() as notes:
        labels = read_labels(given(chosen) | {"labels": [truth]}, require_classes(result))
        assert labels is not None
        accuracy = assess(result, labels, by_id=by_id)
    _print_tables(accuracy)
    say(accuracy)
    say("These count pixels. For areas and accuracies with intervals, see validation-points.")
    try:
        name = Address.of(truth).name
        if written := save_evaluation(result, path, accuracy, name, notes, overwrite):
            say(f"Wrote {', '.join(map(str, written))}")
    except OSError as error:
        complain("warning", f"The figures could not be saved beside the run: {error}")
    return 0


def _print_tables(accuracy: "Accuracy") -> None:
    classes = accuracy.per_class
    table = classes.assign(name=classes["name"].map(printable)).reset_index()
    say(table.to_string(index=False, float_format="{:.3f}".format, na_rep="-") + "\n")
    if len(classes) <= MAX_PRINTED_CLASSES:
        # Ids head the columns, where names would make the lines too long.
        confusion = accuracy.confusion.set_axis(classes.index.rename("predicted class"), axis=1)
        names = [f"{row.class_id} {row.name}" for row in table.itertuples()]
        say(confusion.set_axis(names).rename_axis("true class").to_string() + "\n")


def save_evaluation(
    result: "hb.Result",
    run: Path,
    accuracy: "Accuracy",
    truth: str,
    notes: list[str],
    overwrite: bool,
) -> list[Path]:
    """Write the tables beside the file `run` and into its report. Returns the files written."""
    from pymc_hb.products.report import add_section
    from pymc_hb.products.tables import write_csv

    # Several runs saved from Python may share a folder.
    prefix = "" if run.name == RUN else f"{run.stem}_"
    by_class, confusion, report = (run.with_name(prefix + name) for name in (*EVALUATION, REPORT))
    if not overwrite and (by_class.exists() or confusion.exists()):
        complain("warning", f"An earlier evaluation in {run.parent} is kept. See --overwrite.")
        return []
    if foreign := [path for path in (by_class, confusion) if path.exists() and not is_ours(path)]:
        complain("warning", f"{foreign[0]} was not written by pymc-hb, so no figures are saved.")
        return []
    write_csv(accuracy.per_class.round(4).reset_index(), by_class)
    axes = "true class (rows) by predicted class (columns)"
    write_csv(accuracy.confusion.reset_index(names=axes), confusion)
    if add_section(result._run, report, "evaluation", accuracy=accuracy, truth=truth, notes=notes):
        if "checked points" not in report.read_text("utf-8", "replace").partition("</section>")[0]:
            content = {"accuracy": accuracy, "partial": result.partial}
            add_section(result._run, report, "measured", "verdict", **content)
        return [by_class, confusion, report]
    complain("warning", f"{report} is not a report of pymc-hb, and is left as it is.")
    return [by_class, confusion]
