"""A result in a few lines, for a terminal, a notebook and the top of the report."""

from collections.abc import Collection
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymc_hb.inference.run import Run
from pymc_hb.products.ground import any_map
from pymc_hb.products.label_issues import label_issues
from pymc_hb.products.palette import class_colors
from pymc_hb.products.text import printable

if TYPE_CHECKING:
    import jinja2


def counted(number: int, singular: str, plural: str | None = None) -> str:
    return f"{number:,} {singular if number == 1 else plural or singular + 's'}"


def headline(run: Run) -> str:
    sizes, draws = run.maps.sizes, run.posterior.sizes
    shape = any_map(run.maps).shape
    parts = [f"{' x '.join(map(str, shape))} {'nodes' if len(shape) == 1 else 'pixels'}"]
    if run.class_names:
        parts.append(counted(len(run.class_names), "class", "classes"))
    if n_clusters := run.settings.get("n_clusters"):
        parts.append(counted(n_clusters, "cluster"))
    if "endmember" in sizes:
        parts.append(counted(sizes["endmember"], "endmember"))
    if "chain" in draws:
        parts.append(f"{counted(draws['chain'], 'chain')} of {counted(draws['draw'], 'draw')}")
    return ", ".join(parts)


def label_figures(run: Run) -> list[tuple[str, str]]:
    """What the run says of its training labels: each figure, and the words that follow it."""
    figures = []
    if (agreement := run.held_out_agreement) is not None:
        words = (
            "of the training labels, wrong ones included, agree with a model that did not see them."
            " This is not the map's accuracy"
        )
        figures.append((f"{agreement:.1%}", words))
    if (wrong := run.wrong_label_share) is not None:
        figures.append((f"{wrong:.1%}", "of labelled pixels are estimated to be wrong"))
    if (issues := label_issues(run)) is not None:
        patches = "patch is" if len(issues) == 1 else "patches are"
        figures.append((f"{len(issues):,}", f"labelled {patches} worth checking"))
    return figures


def as_text(run: Run, known_notes: Collection[str] = ()) -> str:
    """Without the diagnostics, which take seconds."""
    lines = [f"{'Partial result' if run.partial else 'Result'}: {headline(run)}"]
    lines += [f"  {figure} {words}" for figure, words in label_figures(run)]
    lines += [f"  Note: {printable(note)}" for note in run.notes if note not in known_notes]
    return "\n".join(lines)


def as_html(run: Run) -> str:
    return template("notebook.html").render(
        run=run, headline=headline(run), figures=label_figures(run), colors=class_colors(run)
    )


def template(name: str) -> "jinja2.Template":
    return _environment().get_template(name)


@cache
def _environment() -> "jinja2.Environment":
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pymc_hb.products"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = format_number
    return environment


def format_number(value: float, spec: str = ",.0f") -> str:
    return "–" if value != value else format(value, spec)


def evidence_weights(run: Run) -> pd.DataFrame | None:
    if (draws := run.posterior.get("evidence_weights")) is None:
        return None
    low, high = np.quantile(draws.values, [0.05, 0.95], (0, 1))
    columns = {"weight": draws.values.mean((0, 1)), "low": low, "high": high}
    return pd.DataFrame(columns, draws["source"].to_index())
