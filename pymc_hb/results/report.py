"""The report: one HTML page that holds its own pictures and styles."""

import base64
import io
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import matplotlib.style

from pymc_hb.files import whole_file
from pymc_hb.results import plots
from pymc_hb.results.diagnostics import MAX_R_HAT, MIN_ESS
from pymc_hb.results.display import headline, label_figures, template
from pymc_hb.results.palette import class_colors
from pymc_hb.results.tables import INTERVAL, class_areas, hectares_per_pixel

if TYPE_CHECKING:
    from pymc_hb.results.result import Result

MAX_ISSUES = 15

_EVALUATION = re.compile(r"(<!-- evaluation -->).*?(<!-- /evaluation -->)", re.DOTALL)


def _png(result: "Result", name: str, dpi: int) -> bytes:
    buffer = io.BytesIO()
    # The user's own style must not change the files, and a letter that the font lacks is no fault.
    with matplotlib.style.context("default"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        plots.draw(result, name).savefig(buffer, format="png", dpi=dpi, bbox_inches="tight")
    return buffer.getvalue()


def write_overview(result: "Result", path: Path) -> None:
    with whole_file(path) as scratch:
        scratch.write_bytes(_png(result, "overview", 120))


def _python_call(result: "Result") -> str:
    """How to repeat a run that was not started from the command line."""
    settings = {name: value for name, value in result.settings.items() if value is not None}
    if "prediction" in result._record:
        call, inputs, settings = "run.predict", ["image"], result._record["prediction"]
    elif "preset" not in settings:
        call, inputs = "hb.sample", ["model"]
    else:
        call = "hb.fit"
        inputs = ["image", *["labels"] * bool(result.class_names), "endmembers=result.endmembers"]
        inputs += ["priors=priors"] * bool(result._record["priors"])
    keywords = [
        f"{name}=result.settings[{name!r}]" if hasattr(value, "dims") else f"{name}={value!r}"
        for name, value in settings.items()
    ]
    return f"{call}({', '.join(inputs + keywords)})"


def write_report(result: "Result", path: Path, command: str | None = None) -> None:
    pictures = {
        name: base64.b64encode(_png(result, name, 120)).decode()
        for name in plots.PLOTS
        if name != "overview" and plots.can_draw(result, name)
    }
    has_classes = "classes" in result.maps
    page = template("report.html").render(
        result=result,
        headline=headline(result),
        figures=label_figures(result),
        diagnostics=result.diagnostics(),
        limits={"r_hat": MAX_R_HAT, "ess": MIN_ESS, "issues": MAX_ISSUES},
        pictures=pictures,
        colors=class_colors(result),
        areas=class_areas(result) if has_classes else None,
        hectares=hectares_per_pixel(result),
        interval=INTERVAL,
        command=command or _python_call(result),
        version=result._record["version"],
    )
    _write_page(page, path)


def add_evaluation(
    result: "Result", path: Path, accuracy: Any, truth: str, notes: Sequence[str] = ()
) -> bool:
    """Put an `Accuracy` into the report at `path`. False if that page is not a report."""
    if not path.exists():
        write_report(result, path)
    section = template("evaluation.html").render(
        accuracy=accuracy, truth=truth, notes=notes, colors=class_colors(result)
    )
    page, found = _EVALUATION.subn(
        lambda marks: marks[1] + section + marks[2], path.read_text("utf-8", "replace"), count=1
    )
    if found:
        _write_page(page, path)
    return bool(found)


def _write_page(page: str, path: Path) -> None:
    with whole_file(path) as scratch:
        scratch.write_text(page, "utf-8", "replace")
