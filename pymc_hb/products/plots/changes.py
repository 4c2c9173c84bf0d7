"""The figure of a comparison: priors against posteriors, and the pixels that changed."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d

from pymc_hb.inference.run import Run
from pymc_hb.products.palette import class_colors, cluster_colors
from pymc_hb.products.plots.canvas import add_legend, painted, set_title, show_map, thinned
from pymc_hb.products.plots.maps import backdrop, class_legend
from pymc_hb.products.text import for_plot

PRIOR_VALUES = 10_000
WIDE = 50
"""Positive values that span more than this factor get a log axis."""


def show_comparison(
    before: Run, after: Run, changed: xr.DataArray, names: dict[str, list]
) -> Figure:
    """`names` holds each variable to show, as it is in the two models, or None."""
    size = (4.8 * len(names) + 6.4, 4.2)
    figure = pyplot.figure(figsize=size, layout="constrained")
    axes = figure.subplots(1, len(names) + 1, squeeze=False)[0]
    for name, ax in zip(names, axes, strict=False):
        _distributions(before, after, name, names[name], ax)
    by_class = changed.attrs["of"] == "class"
    colors = class_colors(after) if by_class else cluster_colors(after)
    picture = painted(thinned(after.maps["classes" if by_class else "clusters"]).values, colors)
    picture[~thinned(changed).values] = 0
    backdrop(after, axes[-1], "")
    title = f"{int(changed.sum()):,} pixels changed {changed.attrs['of']}, to:"
    show_map(axes[-1], changed, picture, title)
    if by_class:
        class_legend(after, axes[-1])
    else:
        add_legend(axes[-1], list(colors), list(colors.values()))
    return figure


def _prior_draws(variable: Any, elements: int) -> np.ndarray | None:
    if variable is None:
        return None
    import pymc as pm

    count = int(np.clip(PRIOR_VALUES // elements, 20, 2000))
    try:
        return pm.draw(variable, count, random_seed=0, mode="FAST_COMPILE")
    except NotImplementedError:  # An improper prior has no draws.
        return None


def _distributions(before: Run, after: Run, name: str, variables: list, ax: Axes) -> None:
    curves: dict[tuple[str, str], np.ndarray] = {}
    for when, run, variable in zip(("before", "after"), (before, after), variables, strict=True):
        if (posterior := run.posterior.get(name)) is None:
            continue
        if (prior := _prior_draws(variable, posterior[0, 0].size)) is not None:
            curves[when, "prior"] = prior[np.isfinite(prior)]
        curves[when, "posterior"] = posterior.values.ravel()
    # Each curve has bins of its own: a posterior can be a thousand times narrower than its prior.
    ranges = {key: np.quantile(values, [0.005, 0.995]) for key, values in curves.items()}
    low, high = np.min(list(ranges.values())), np.max(list(ranges.values()))
    is_wide = low > 0 and high > WIDE * low
    for (when, kind), values in curves.items():
        ends = ranges[when, kind]
        edges = (np.geomspace if is_wide else np.linspace)(ends[0], ends[1], 81)
        counts = gaussian_filter1d(np.histogram(values, np.sort(edges))[0].astype(float), 2.5)
        x = np.r_[ends[0], edges[1:], ends[1]]
        height = np.r_[0, counts / max(counts.max(), 1e-9), 0]
        color = "#566270" if when == "before" else "#d95f02"
        ax.plot(x, height, "--" if kind == "prior" else "-", color=color, label=f"{kind}, {when}")
        if kind == "posterior":
            ax.fill_between(x, height, color=color, alpha=0.2, linewidth=0)
    ax.set(xscale="log" if is_wide else "linear", yticks=[], ylim=(0, 1.28))
    ax.set_ylabel("Density, scaled to its peak")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, fontsize=9, ncols=2, loc="upper center")
    set_title(ax, for_plot(name))
