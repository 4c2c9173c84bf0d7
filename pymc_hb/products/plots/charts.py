"""Plots that are not maps."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pymc_hb.inference.run import Run
from pymc_hb.products.palette import categories, class_colors, endmember_colors
from pymc_hb.products.plots.canvas import add_colorbar, add_legend, painted, set_title, thinned
from pymc_hb.products.plots.maps import class_legend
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
    materials = endmember_names(abundances)
    ax.scatter(
        corners[:, 0],
        corners[:, 1],
        s=40,
        c=endmember_colors(materials),
        edgecolors="0.3",
        zorder=3,
    )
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
    shown = ax.imshow(
        shares[:, order], cmap="Blues", vmin=0, aspect="auto", interpolation="nearest"
    )
    names = list(run.class_names.values()) or [str(j) for j in range(n_classes)]
    rows, columns = (
        np.arange(0, size, -(-size // most))
        for size, most in zip(shares.shape, MAX_TICKS, strict=True)
    )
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
