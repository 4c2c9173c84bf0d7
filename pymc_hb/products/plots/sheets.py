"""Figures of several maps."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from pymc_hb.inference.run import Run
from pymc_hb.products.fractions import fraction_name
from pymc_hb.products.palette import endmember_colors
from pymc_hb.products.plots import maps, spectra
from pymc_hb.products.plots.canvas import MAX_LEGEND, panel_size, set_title, show_map, thinned
from pymc_hb.products.text import endmember_names, in_lines


def _panels(
    figure: Figure, count: int, columns: int, size: tuple[float, float], extra: tuple[float, float]
) -> list[Axes]:
    rows = math.ceil(count / columns)
    figure.set_size_inches(columns * size[0] + extra[0], rows * size[1] + extra[1])
    grid = figure.add_gridspec(rows, columns)
    return [figure.add_subplot(grid[i]) for i in range(count)]


def _one_scale_bar(axes: list[Axes]) -> None:
    for bar in [bar for ax in axes for bar in ax.artists][1:]:
        bar.remove()


def _material(
    ax: Axes, like: xr.DataArray, values: np.ndarray, is_lost: np.ndarray, name: str, color: str
) -> AxesImage:
    """One material's map, in a frame of its colour."""
    scale = colormaps["viridis"].with_extremes(under=maps.UNEXPLAINED_COLOR)
    values = np.where(is_lost, -1, values.clip(0))
    shown = show_map(ax, like, values, "", cmap=scale, vmin=0, vmax=1)
    ax.set_title(in_lines(name, 26), loc="left", fontsize=11 if len(name) < 23 else 9)
    ax.spines[:].set(color=color, linewidth=2.5)
    return shown


def _shared_bar(
    figure: Figure, shown: AxesImage, word: str, is_lost: np.ndarray, extend: str = "neither"
) -> None:
    _one_scale_bar(axes := figure.axes)
    label = f"{word}. Grey is not explained" if is_lost.any() else word
    shape: dict = {"fraction": 0.03, "pad": 0.015, "aspect": 30, "extend": extend}
    figure.colorbar(shown, ax=axes, label=label, **shape).ax.spines[:].set_visible(False)


def abundances(run: Run, figure: Figure) -> None:
    whole = run.maps["abundances"]
    count = whole.sizes["endmember"]
    columns = math.ceil(count / math.ceil(count / max(5, math.isqrt(count) + 1)))
    axes = _panels(figure, count, columns, panel_size(run, 2.5), (0.9, 0))
    values, is_lost = maps.fractions_shown(run, "abundances", 400 if count <= 12 else 200)
    colors = endmember_colors(names := endmember_names(whole))
    for m, ax in enumerate(axes):
        shown = _material(ax, whole, values[..., m], is_lost, names[m], colors[m])
    extend = "both" if (abs(values - 0.5) > 0.51).any() else "neither"
    _shared_bar(figure, shown, "Abundance", is_lost, extend)


def cover(run: Run, figure: Figure) -> None:
    whole, names = run.maps["cover"], endmember_names(run.maps["cover"])[:12]
    axes = _panels(figure, 2 * len(names), len(names), panel_size(run, 2.5), (0.9, 0))
    mean, low, high = (thinned(run.maps[f"cover{x}"], 400).values for x in ("", "_low", "_high"))
    is_lost, colors = maps.fractions_shown(run, "cover", 400)[1], endmember_colors(names)
    for m, name in enumerate(names):
        _material(axes[m], whole, mean[..., m], is_lost, name, colors[m])
        width, below = (high - low)[..., m], axes[len(names) + m]
        shown = _material(below, whole, width, is_lost, "its interval's width", colors[m])
    _shared_bar(figure, shown, "Fraction", is_lost)


def change(run: Run, figure: Figure) -> None:
    before, after, chance, changed = _panels(figure, 4, 2, panel_size(run, 4), (2.8, 0.7))
    maps.old_classes(run, before)
    maps.classes(run, after)
    set_title(after, "After: the new map")
    maps.change_probability(run, chance, bar_below=True)
    maps.change(run, changed)
    _one_scale_bar(figure.axes)


def overview_panels(run: Run) -> list[Callable[..., None]]:
    wanted: list[tuple[str, Callable[..., None]]] = [
        ("preview", maps.image),
        ("labels", partial(maps.labels, legend=False)),
        ("old_classes", maps.old_classes),
        ("classes", partial(maps.classes, legend=False)),
        ("change_probability", partial(maps.change_probability, bar_below=True)),
        ("novelty", partial(maps.novelty, bar_below=True))
        if "novelty" in run.maps
        else ("clusters", partial(maps.clusters, legend=False)),
        ("class_probabilities", partial(maps.uncertainty, bar_below=True)),
        ("label_error", partial(maps.label_issues, bar_below=True)),
        (fraction_name(run) or "", partial(maps.composite, legend_below=bool(run.class_names))),
        ("residual", partial(maps.residual, bar_below=True)),
    ]
    if "cover" in run.maps:  # A library was given for its sake, so it is never left out.
        wanted.insert(4, wanted.pop(-2))
    plots = [plot for needs, plot in wanted if needs in run.maps][:6]
    has_spectra = run.endmembers is not None and not run.class_names
    return [*plots, spectra.endmembers] if has_spectra else plots


def overview(run: Run, figure: Figure) -> None:
    plots = overview_panels(run)
    columns = 2 if len(plots) == 4 else min(len(plots), 3)
    entries, per_row = min(len(run.class_names), MAX_LEGEND), 2 * columns
    extra = (0.3 if entries else 2.5, 1 + 0.2 * math.ceil(entries / per_row))
    axes = _panels(figure, len(plots), columns, panel_size(run, 3.6), extra)
    for plot, ax in zip(plots, axes, strict=True):
        if plot is spectra.endmembers and (place := ax.get_subplotspec()):
            # The spectra come last, and take the rest of their row.
            ax.set_subplotspec(place.get_gridspec()[-1, place.colspan.start :])
        plot(run, ax)
    _one_scale_bar(axes)
    if "classes" in run.maps:
        maps.class_legend(run, figure, loc="outside lower center", ncols=per_row, title="Classes")
    if run.partial:
        figure.suptitle("Partial run: it was interrupted before its last draw")
