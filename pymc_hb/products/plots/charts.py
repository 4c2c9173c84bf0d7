"""Plots that are not maps: the simplex, Q, and priors against posteriors in a comparison."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d

from pymc_hb.inference.run import Run
from pymc_hb.products.palette import categories, class_colors, cluster_colors, endmember_colors
from pymc_hb.products.plots.canvas import (
    add_colorbar,
    add_legend,
    painted,
    set_title,
    show_map,
    thinned,
)
from pymc_hb.products.plots.maps import backdrop, class_legend
from pymc_hb.products.text import endmember_names, for_plot, in_lines

MAX_TICKS = (40, 80)
"""The classes and the clusters that Q has room to name."""


def simplex(run: Run, ax: Axes) -> None:
    abundances, has_classes = thinned(run.maps["abundances"], 90), "classes" in run.maps
    if (name := "classes" if has_classes else "clusters") in run.maps:
        values, names, colors = categories(run, name)
        groups = thinned(values, 90).values.ravel()
    else:
        groups, names, colors = np.zeros(abundances[..., 0].size), {0: "pixels"}, {0: "#566270"}
    count, rng = abundances.sizes["endmember"], np.random.default_rng(0)
    weights = abundances.values.reshape(-1, count)
    # In random order, or the last rows of the image would cover the others.
    pixels = rng.permutation(np.flatnonzero(np.isfinite(weights).all(1)))
    angles = 2 * np.pi * np.arange(count) / count + (np.pi / 2 if count == 2 else 0)
    corners = np.column_stack([np.sin(angles), np.cos(angles)])
    weights = weights[pixels]
    if count > 3:
        # Seen from one side, large weights of either sign would scatter pixels over every corner.
        weights = weights.clip(1e-9) / weights.clip(1e-9).sum(1, keepdims=True)
    points = weights @ corners
    if count == 2:
        points[:, 1] = rng.uniform(-0.15, 0.15, len(points))
    ax.fill(*corners.T, facecolor="none", edgecolor="0.6", linewidth=0.8)
    shades = painted(groups[pixels], colors)
    ax.scatter(points[:, 0], points[:, 1], s=4, c=shades, alpha=0.7, linewidths=0)
    own = endmember_colors(materials := endmember_names(abundances))
    ax.scatter(corners[:, 0], corners[:, 1], s=40, c=own, edgecolors="0.3", zorder=3)
    for name, (x, y) in zip(materials, 1.08 * corners, strict=True):
        across = ("right", "center", "left")[int(np.sign(x.round(2))) + 1]
        ax.text(x, y, in_lines(name, 18), ha=across, va="center", fontsize=8)
    # Only the clusters' means are bound to the simplex: a pixel can lie outside it.
    reach = max(1.2, np.quantile(abs(points), 0.995)) if len(points) else 1.2
    ax.set(xlim=(-reach - 0.3, reach + 0.3), ylim=(-reach, reach), aspect="equal")
    ax.set_axis_off()
    set_title(ax, "Pixels in the simplex" + (", projected" if count > 3 else ""))
    if has_classes:
        class_legend(run, ax)
    else:
        add_legend(ax, list(names.values()), list(colors.values()))


def interaction(run: Run, ax: Axes) -> None:
    shares = run.posterior[run.interaction].values.mean((0, 1))
    n_classes, n_clusters = shares.shape
    # Clusters go side by side under the class that uses them most.
    order = np.lexsort((-shares.max(0), shares.argmax(0)))
    shares = shares[:, order]
    shown = ax.imshow(shares, cmap="Blues", vmin=0, aspect="auto", interpolation="nearest")
    names = list(run.class_names.values()) or [str(j) for j in range(n_classes)]
    rows = np.arange(0, n_classes, -(-n_classes // MAX_TICKS[0]))
    columns = np.arange(0, n_clusters, -(-n_clusters // MAX_TICKS[1]))
    ax.set_yticks(rows, [for_plot(names[j]) for j in rows], fontsize=9 if len(rows) <= 24 else 6)
    ax.set_xticks(columns, order[columns], fontsize=9 if n_clusters <= 24 else 6.5)
    ax.tick_params(length=0)
    ax.tick_params(axis="x", labelrotation=90 if n_clusters > 24 else 0)
    ax.tick_params(axis="y", pad=16)
    if colors := list(class_colors(run).values()):
        beside: dict[str, Any] = {"transform": ax.get_yaxis_transform(), "clip_on": False}
        ax.scatter([-0.015] * len(rows), rows, 45, [colors[j] for j in rows], marker="s", **beside)
    ax.set(xlabel="Cluster", ylabel="Class", xlim=(-0.5, n_clusters - 0.5))
    ax.grid(False)
    ax.spines[:].set_color("0.75")
    set_title(ax, "Clusters in each class (Q)")
    add_colorbar(ax, shown, "Share of the class")


PRIOR_VALUES = 10_000
WIDE = 50
"""Positive values that span more than this factor get a log axis."""


def show_comparison(
    before: Run, after: Run, changed: xr.DataArray, names: dict[str, list]
) -> Figure:
    """`names` holds each variable to show, as it is in the two models, or None."""
    from matplotlib import pyplot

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
