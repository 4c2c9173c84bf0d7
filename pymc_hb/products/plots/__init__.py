"""The plots of a result by name, with what each needs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import dask
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pymc_hb.errors import InputError
from pymc_hb.inference.run import Run
from pymc_hb.products.class_map import has_transitions
from pymc_hb.products.fractions import fraction_name
from pymc_hb.products.ground import any_map
from pymc_hb.products.plots import charts, maps, sheets, spectra


class Plot(NamedTuple):
    draw: Callable[..., None]
    needs: str
    """A map, or one of the words that `can_draw` knows."""
    size: tuple[float, float] = (6.8, 4.45)
    """Inches. By default, room for one map and the longest legend."""


PLOTS = {
    "image": Plot(maps.image, "preview"),
    "labels": Plot(maps.labels, "labels"),
    "classes": Plot(maps.classes, "classes"),
    "clusters": Plot(maps.clusters, "clusters"),
    "uncertainty": Plot(maps.uncertainty, "class_probabilities"),
    "composite": Plot(maps.composite, "fractions"),
    "label_issues": Plot(maps.label_issues, "label_error"),
    "residual": Plot(maps.residual, "residual"),
    "novelty": Plot(maps.novelty, "novelty"),
    "cover": Plot(sheets.cover, "cover"),
    "simplex": Plot(charts.simplex, "abundances", (6.2, 4.3)),
    "endmembers": Plot(spectra.endmembers, "endmembers", (7.2, 4.3)),
    "signatures": Plot(spectra.signatures, "signatures"),
    "band_importance": Plot(spectra.band_importance, "class_mean", (6.2, 4.3)),
    "band_misfit": Plot(spectra.band_misfit, "band_misfit", (6.2, 4.3)),
    "interaction": Plot(charts.interaction, "interaction", (10, 4.8)),
    "abundances": Plot(sheets.abundances, "abundances"),
    "overview": Plot(sheets.overview, "panels"),
    "change": Plot(sheets.change, "transitions"),
}
_SHEETS = ("abundances", "cover", "overview", "change", "signatures")
_ALSO_NEEDS = {"cover": ("cover_low", "cover_high"), "label_issues": ("class_probabilities",)}

_SIGNATURES = {"classes": "class_mean", "clusters": "cluster_mean"}
_NO_TRAINING = "training labels: it was fitted without them, or predicted from another run"
_NO_CLASSES = "classes: it was fitted without labels"
_LACKS = {
    "preview": "picture of the image: only the presets' models keep one",
    "novelty": "novelty: that comes from the class model, which needs labels",
    "cover": "cover: it was fitted without materials",
    "transitions": "change: it was fitted without an old map",
    "panels": "map that the overview shows",
    "fractions": "abundances: its model has no such stage",
    "signatures": "spectra of classes: only the presets keep them, from format 4 on",
    "class_mean": "spectra of classes: only the presets keep them, from format 4 on",
    "band_misfit": "misfit by band: only the presets keep it, from format 4 on",
    "labels": _NO_TRAINING,
    "label_error": _NO_TRAINING,
    "classes": _NO_CLASSES,
    "class_probabilities": _NO_CLASSES,
    "interaction": "interaction matrix: its model has no table of clusters by class",
}


def require_image(run: Run) -> None:
    if (shape := any_map(run.maps).shape) and len(shape) != 2:
        raise InputError(
            f"Plots, rasters and the report are for images, and this field has the shape {shape}."
            " Its maps are in result.maps, and result.save keeps them."
        )


def can_draw(run: Run, name: str) -> bool:
    needs = PLOTS[name].needs
    if needs == "endmembers":
        return run.endmembers is not None
    if needs == "fractions":
        return fraction_name(run) is not None
    if needs in ("signatures", "band_misfit", "class_mean"):
        kept = set(run.signatures or ())
        mapped = {part for name, part in _SIGNATURES.items() if name in run.maps}
        return bool(kept & mapped if needs == "signatures" else needs in kept)
    if needs == "interaction":
        return run.interaction in run.posterior
    if needs == "transitions":
        return has_transitions(run)
    if needs == "panels":
        return bool(sheets.overview_panels(run))
    return all(part in run.maps for part in (needs, *_ALSO_NEEDS.get(name, ())))


def draw(run: Run, name: str, new_figure: Callable[..., Figure] = Figure) -> Figure:
    """A plot on a figure of its own, which by default needs no window and is not pyplot's."""
    plot = PLOTS[name]
    figure = new_figure(figsize=plot.size, layout="compressed")
    _draw_on(figure if name in _SHEETS else figure.add_subplot(), run, name)
    return figure


def _draw_on(target: Axes | Figure, run: Run, name: str) -> None:
    # A thread for each chunk would hold all of a lazy map at once.
    with dask.config.set(scheduler="sync"):
        PLOTS[name].draw(run, target)


def show(run: Run, name: str, ax: Axes | None) -> Any:
    """A plot on `ax` or a new pyplot figure. Returns the Axes, or the Figure if it has several."""
    require_image(run)
    if not can_draw(run, name):
        needs = PLOTS[name].needs
        lack = _LACKS.get(needs, f"{needs}: its model has no such stage")
        is_partial = run.prediction or "maps" in run.settings
        asked = ", or it was asked for other maps" if is_partial else ""
        raise InputError(f"plot_{name} has nothing to show. This result has no {lack}{asked}.")
    if ax is not None and name in _SHEETS:
        raise TypeError(f"plot_{name} draws a figure of its own, and takes no ax.")
    if ax is not None:
        _draw_on(ax, run, name)
        return ax
    from matplotlib import pyplot

    figure = draw(run, name, pyplot.figure)
    return figure if name in _SHEETS else figure.axes[0]
