"""`pymc-hb demo`."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pymc_hb as hb
from pymc_hb.cli.evaluate import save_evaluation
from pymc_hb.cli.fit import read_values
from pymc_hb.cli.options import (
    ModelOptions,
    Out,
    Overwrite,
    RunningOptions,
    SamplingOptions,
    command_line,
    given,
)
from pymc_hb.cli.runs import TILES, TILES_CLAIM, conclude, run_and_write, say
from pymc_hb.errors import InputError
from pymc_hb.files import whole_file
from pymc_hb.products.folder import DEMO_NOTE, OUTPUTS, RUN, check_folder

if TYPE_CHECKING:
    import xarray as xr


WRONG_SHARE = 0.2
_LEFT_BY_FILE_MANAGERS = (".DS_Store", "Thumbs.db")


def demo(
    *,
    out: Out = Path("pymc-hb-demo"),
    overwrite: Overwrite = False,
    model: ModelOptions | None = None,
    sampling: SamplingOptions | None = None,
    running: RunningOptions | None = None,
) -> int:
    """Classify the Indian Pines scene from polygons of which a fifth are wrong.

    The results go to the folder pymc-hb-demo, unless --out names another.
    """
    overwrite = overwrite or _holds_only_a_demo(out)
    check_folder(out, overwrite)

    from pymc_hb.evaluation import assess
    from pymc_hb.evaluation.indian_pines import (
        CREDIT,
        by_cover,
        indian_pines,
        split_fields,
        with_wrong_polygons,
    )

    flags: dict[str, Any] = {"seed": 0} | given(model, sampling, running)
    if flags["seed"] < 0:
        raise InputError(f"--seed must be 0 or more, got {flags['seed']}.")
    image, truth = indian_pines()
    right, held_out = split_fields(by_cover(truth), flags["seed"])
    labels = with_wrong_polygons(right, WRONG_SHARE, flags["seed"])
    wrong = (labels != right) & right.notnull()
    setup = (
        f"Training on polygons of {int(right.count()):,} pixels. A fifth of the polygons, with"
        f" {int(wrong.sum())} pixels, were given a wrong class. Other fields are the test."
    )
    notes = [f"{CREDIT}.", setup]
    say("\n".join(notes))
    keywords = flags | read_values(flags, image)
    if "maps" in keywords:
        keywords["maps"] = [*keywords["maps"], "classes", "label_error"]  # The scores need these.

    run = partial(hb.fit, image, labels, **keywords)
    command = command_line(["demo"], flags | {"out": out})
    result = run_and_write(run, lambda _: command, out, overwrite, notes)
    accuracy = assess(result, held_out)
    save_evaluation(result, out / RUN, accuracy, "the other fields", [], overwrite=True)
    scores = f"{_kappas(result, image, labels, held_out)}\n{_wrong_labels_found(result, wrong)}"
    with whole_file(out / DEMO_NOTE) as scratch:
        scratch.write_text("\n".join(["Made by pymc-hb demo.", *notes, scores, ""]), "utf-8")
    status = conclude(result, out, notes)
    say(scores)
    return status


def _holds_only_a_demo(folder: Path) -> bool:
    try:
        names = {path.name for path in folder.iterdir()}
    except OSError:
        return False
    return DEMO_NOTE in names and names <= {*OUTPUTS, TILES, TILES_CLAIM, *_LEFT_BY_FILE_MANAGERS}


def _kappas(
    result: "hb.Result", image: "xr.DataArray", labels: "xr.DataArray", held_out: "xr.DataArray"
) -> str:
    from scipy.ndimage import distance_transform_edt

    from pymc_hb.evaluation import RandomForest, kappa

    forest = RandomForest(100)(image, labels).classes
    nearest = labels.values[*distance_transform_edt(labels.isnull(), None, False, True)]
    return (
        f"Kappa: {kappa(held_out, result.maps['classes']):.3f}, on {int(held_out.count()):,}"
        f" held-out pixels. A random forest has {kappa(held_out, forest):.3f}, and the nearest"
        f" label has {kappa(held_out, nearest):.3f}."
    )


def _wrong_labels_found(result: "hb.Result", wrong: "xr.DataArray") -> str:
    flagged = result.maps["label_error"].values > 0.5
    return (
        f"Wrong labels found: {(flagged & wrong.values).sum()} of {int(wrong.sum())}."
        f" Right labels flagged by mistake: {(flagged & ~wrong.values).sum()}."
    )
