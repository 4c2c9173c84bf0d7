"""The report: one HTML page that holds its own pictures and styles."""

import base64
import hashlib
import io
import re
import warnings
from pathlib import Path, PurePath
from typing import Any

import dask
import matplotlib.style
import pandas as pd

from pymc_hb.files import whole_file
from pymc_hb.inference.diagnostics import MAX_R_HAT, MIN_ESS, Diagnostics, diagnose
from pymc_hb.inference.run import Run
from pymc_hb.products import plots
from pymc_hb.products.class_map import has_transitions, old_map_confusion, transition_table
from pymc_hb.products.display import evidence_weights, headline, label_figures, template
from pymc_hb.products.fractions import fraction_name, fraction_totals
from pymc_hb.products.label_issues import label_issues
from pymc_hb.products.palette import (
    class_colors,
    cluster_colors,
    endmember_colors,
    transition_colors,
)
from pymc_hb.products.plots.maps import MAX_NUMBERED
from pymc_hb.products.profiles import subtype_table
from pymc_hb.products.tables import mapped_areas
from pymc_hb.products.viewer import data_url, map_facts, map_layers, suspects_of

MAX_TRANSITIONS = 20

_SHOWN_ELSEWHERE = ("overview", "image", "classes", "uncertainty", "novelty", "composite")


def _png(run: Run, name: str, dpi: int) -> bytes:
    buffer = io.BytesIO()
    # The user's own style must not change the files, and a letter that the font lacks is no fault.
    with matplotlib.style.context("default"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        plots.draw(run, name).savefig(buffer, format="png", dpi=dpi, bbox_inches="tight")
    return buffer.getvalue()


def write_overview(run: Run, path: Path) -> None:
    with whole_file(path) as scratch:
        scratch.write_bytes(_png(run, "overview", 120))


def _python_call(run: Run) -> str:
    """How to repeat a run that was not started from the command line."""
    settings = {name: value for name, value in run.keywords.items() if value is not None}
    if run.prediction:
        call, inputs, settings = "run.predict", ["image"], run.prediction
    elif "preset" not in settings:
        call, inputs = "hb.sample", ["model"]
    else:
        call, inputs = "hb.fit", ["image", "labels"] if "labels" in run.maps else ["image"]
        inputs.append("endmembers=result.endmembers")
        inputs += ["old_map=old_map", "legend=legend"] if "old_map" in run.maps else []
        inputs += ["priors=priors"] if run.priors else []
    keywords = [
        f"{name}=result.settings[{name!r}]" if hasattr(value, "dims") else f"{name}={value!r}"
        for name, value in settings.items()
    ]
    return f"{call}({', '.join(inputs + keywords)})"


def _scene_name(run: Run) -> str:
    sources = ((run.sources or {}).get("image") or {}).get("source") or run.inputs[:1]
    return PurePath(str(sources[0]).partition("?")[0]).stem if sources else ""


def diagnostics_of(run: Run) -> Diagnostics | None:
    return run.derived(diagnose) if "chain" in run.posterior.sizes else None


def write_report(run: Run, path: Path, command: str | None = None, is_private: bool = True) -> None:
    """A report that is not `is_private` leaves out the command, which has the analyst's paths."""
    drawn = (n for n in plots.PLOTS if n not in _SHOWN_ELSEWHERE and plots.can_draw(run, n))
    pictures = {name: data_url(_png(run, name, 120)) for name in drawn}
    has_classes = "classes" in run.maps
    script = "\n".join(template(name).render() for name in ("viewer.js", "suspects.js"))
    with dask.config.set(scheduler="sync"):
        layers, facts = map_layers(run), map_facts(run) | suspects_of(run)
    totals = fraction_totals(run, None) if fraction_name(run) else None
    materials = [] if totals is None else list(totals.index[:-1])
    ids, held_out = list(run.class_names), run.held_out_confusion
    command = "\n".join([command or run.command or _python_call(run), *run.edits])
    limits = {"r_hat": MAX_R_HAT, "ess": MIN_ESS, "issues": MAX_NUMBERED}
    page = template("report.html").render(
        run=run,
        headline=headline(run),
        figures=label_figures(run),
        diagnostics=diagnostics_of(run),
        transitions=transition_table(run) if has_transitions(run) else None,
        change_colors=transition_colors(run) if has_transitions(run) else {},
        confusion=old_map_confusion(run),
        comments={name: values.attrs.get("comment", "") for name, values in run.maps.items()},
        limits=limits | {"transitions": MAX_TRANSITIONS},
        pictures=pictures,
        colors=class_colors(run),
        areas=mapped_areas(run) if has_classes else None,
        issues=label_issues(run),
        weights=evidence_weights(run),
        layers=layers,
        page=facts,
        scene=_scene_name(run),
        held_out=held_out and pd.DataFrame(held_out, ids, ids),
        subtypes=subtype_table(run),
        cluster_colors=cluster_colors(run) if "clusters" in run.maps else {},
        totals=totals,
        material_colors=dict(zip(materials, endmember_colors(materials), strict=True)),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        command=command if is_private else None,
        version=run.version,
    )
    _write_page(page, path)


def add_section(run: Run, path: Path, name: str, place: str | None = None, **content: Any) -> bool:
    """Render the template `name` at its `place` in the report. False if there is no such place."""
    if not path.exists():
        write_report(run, path)
    section = template(f"{name}.html").render({"colors": class_colors(run)} | content)
    place = place or name
    # The verdict has no marks in the reports of earlier releases.
    ends = ('<section id="verdict">', "</section>") if place == "verdict" else None
    start, end = ends or (f"<!-- {place} -->", f"<!-- /{place} -->")
    page = path.read_text("utf-8", "replace")
    page, found = re.subn(f"(?s){start}.*?{end}", lambda _: start + section + end, page, count=1)
    if found and place == "verdict":
        # Measured figures take the place of those about the training labels.
        page = re.sub("(?s)<!-- unchecked -->.*?<!-- /unchecked -->", "", page)
    if found:
        _write_page(page, path)
    return bool(found)


def _write_page(page: str, path: Path) -> None:
    sections = re.findall(r'<section id="([\w-]+)">\s*<h2>([^<]+)</h2>', page)
    links = "".join(f'<a href="#{key}">{title}</a>' for key, title in sections)
    page = re.sub("(?s)<nav>.*?</nav>", lambda _: f"<nav>{links}</nav>", page, count=1)
    with whole_file(path) as scratch:
        scratch.write_text(page, "utf-8", "replace")
