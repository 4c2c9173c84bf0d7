"""Plots of one map."""

from typing import Any

import numpy as np
from matplotlib import colormaps, patheffects
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array

from pymc_hb.inference.run import SUSPECT, Run
from pymc_hb.products.class_map import class_map, transition_map, transition_table
from pymc_hb.products.fractions import NOT_EXPLAINED, fraction_name, is_unexplained
from pymc_hb.products.ground import any_map
from pymc_hb.products.label_issues import label_issues as suspects
from pymc_hb.products.palette import (
    class_colors,
    cluster_colors,
    endmember_colors,
    transition_colors,
)
from pymc_hb.products.plots.canvas import (
    MAX_SIDE,
    add_colorbar,
    add_legend,
    painted,
    show_map,
    stretched,
    stride,
    thinned,
)
from pymc_hb.products.profiles import cluster_names
from pymc_hb.products.text import endmember_names, fonts_for, printable
from pymc_hb.scene.projection import preview_axes

NOVELTY_COLORS, NOVELTY_LIMIT = colormaps["bone_r"].with_extremes(over="#e6007e"), 0.95
UNEXPLAINED_COLOR = "#d9d9de"
LABEL_SIDE = 350
"""Labels are drawn on a grid no finer than this, so that single points can be seen."""

MAX_NUMBERED = 25
"""The worst suspect patches have their number beside them, and a row in the report."""

MAX_DOTS = 3000
"""Up to this many point labels are drawn as dots."""


def class_legend(run: Run, owner: object, **placing: Any) -> None:
    names, colors = list(run.class_names.values()), class_colors(run).values()
    if fonts_for(printable("".join(names))) is None:  # Their letters will be drawn as boxes.
        names = [f"{i}: {name}" for i, name in run.class_names.items()]
    add_legend(owner, list(names), list(colors), **placing)


def backdrop(run: Run, ax: Axes, title: str) -> None:
    """The image in pale grey, for marks to stand out from."""
    like = any_map(run.maps)
    if "preview" in run.maps:
        grey = stretched(thinned(run.maps["preview"]).values)
        grey[..., :3] = 0.7 + 0.3 * grey[..., :3].mean(-1, keepdims=True)
    else:
        values = thinned(like)
        has_data = values.notnull() & (values != like.attrs.get("no_data", np.nan))
        grey = np.where(has_data.values[..., None], [0.9] * 3, 1.0)
    show_map(ax, like, grey, title)


def _shown_bands(run: Run) -> str:
    if (spectra := run.endmembers) is None:
        return ""
    lengths = spectra["wavelength"].values if "wavelength" in spectra.coords else None
    bands = preview_axes(spectra.sizes["band"], lengths).argmax(0)
    if lengths is not None and np.isfinite(lengths[bands]).all():
        return f" ({', '.join(f'{x:.0f}' for x in lengths[bands])} nm)"
    return f" (bands {', '.join(map(str, spectra['band'].values[bands]))})"


def image(run: Run, ax: Axes) -> None:
    preview = run.maps["preview"]
    show_map(ax, preview, stretched(thinned(preview).values), "Image" + _shown_bands(run))


def labels(run: Run, ax: Axes, legend: bool = True) -> None:
    given = run.maps["labels"]
    values, step = given.values, stride(given, LABEL_SIDE)
    # Thinning would lose most point labels, so each marks the coarse cell that it falls in.
    rows, columns = np.nonzero(~np.isnan(values))
    coarse = np.full(values[::step, ::step].shape, np.nan)
    coarse[rows // step, columns // step] = values[rows, columns]
    backdrop(run, ax, "")
    show_map(ax, given, painted(coarse, class_colors(run)), "Training labels, as given")
    patches = run.maps["label_patches"].values[rows, columns]
    small = np.bincount(patches)[patches] <= 2
    if small.mean() > 0.5 and small.sum() <= MAX_DOTS:
        colors = painted(values[rows, columns][small], class_colors(run))
        ax.scatter(columns[small], rows[small], 9, colors, edgecolors="0.25", linewidths=0.25)
    if legend:
        class_legend(run, ax)


def classes(run: Run, ax: Axes, legend: bool = True) -> None:
    values = run.maps["classes"]
    show_map(ax, values, painted(thinned(values).values, class_colors(run)), "Classes")
    if legend:
        class_legend(run, ax)


def old_classes(run: Run, ax: Axes) -> None:
    values = run.maps["old_classes"]
    show_map(ax, values, painted(thinned(values).values, class_colors(run)), "Before: the old map")


def change(run: Run, ax: Axes) -> None:
    found, changes = transition_map(run), set(transition_table(run).query("old != new")["code"])
    colors = {code: color for code, color in transition_colors(run).items() if code in changes}
    backdrop(run, ax, "Change" if colors else "No pixel has changed")
    if colors:
        show_map(ax, found.values, painted(thinned(found.values).values, colors), "Change")
        add_legend(ax, [found.names[code] for code in colors], list(colors.values()), most=16)


def change_probability(run: Run, ax: Axes, bar_below: bool = False) -> None:
    values, style = run.maps["change_probability"], {"cmap": "YlOrRd", "vmin": 0, "vmax": 1}
    shown = show_map(ax, values, thinned(values).values, "Probability of change", **style)
    add_colorbar(ax, shown, "That the class is no longer the old map's", bar_below)


def clusters(run: Run, ax: Axes, legend: bool = True) -> None:
    values, colors = run.maps["clusters"], cluster_colors(run)
    show_map(ax, values, painted(thinned(values).values, colors), "Clusters")
    if legend:
        names = cluster_names(run) or {k: str(k) for k in colors}
        add_legend(ax, list(names.values()), [colors[k] for k in names])


def doubt(run: Run, side: int = MAX_SIDE) -> np.ndarray:
    """Thinned: the probability of another class than the mapped one, which may have been edited."""
    shares = thinned(run.maps["class_probabilities"], side).values
    if "classes" not in run.maps:
        return 1 - shares.max(-1)
    mapped = class_map(run).positions_of(thinned(run.maps["classes"], side).values)
    return 1 - np.take_along_axis(shares, mapped[..., None], -1)[..., 0]


def uncertainty(run: Run, ax: Axes, bar_below: bool = False) -> None:
    probabilities = run.maps["class_probabilities"]
    shown = show_map(ax, probabilities, doubt(run), "Uncertainty", cmap="magma", vmin=0, vmax=1)
    add_colorbar(ax, shown, "Probability of another class", bar_below)


def residual(run: Run, ax: Axes, bar_below: bool = False) -> None:
    errors = thinned(run.maps["residual"]).values
    top = np.nanpercentile(errors, 99) if np.isfinite(errors).any() else 1
    shown = show_map(ax, run.maps["residual"], errors, "Residual", cmap="cividis", vmin=0, vmax=top)
    add_colorbar(ax, shown, "RMS error, in the image's unit", bar_below, extend="max")


def novelty(run: Run, ax: Axes, bar_below: bool = False) -> None:
    values = run.maps["novelty"]
    style = {"cmap": NOVELTY_COLORS, "vmin": 0, "vmax": NOVELTY_LIMIT}
    shown = show_map(ax, values, thinned(values).values, "Novelty", **style)
    add_colorbar(ax, shown, "Above 0.95: like no class", bar_below, extend="max")


def fractions_shown(run: Run, name: str, side: int = MAX_SIDE) -> tuple[np.ndarray, np.ndarray]:
    """Thinned: the map `name` (y, x, material), and the pixels that its spectra do not explain."""
    step = slice(None, None, stride(run.maps[name], side))
    return run.maps[name][step, step].values, is_unexplained(run, name, (step, step))


def blended(run: Run, side: int = MAX_SIDE) -> tuple[np.ndarray, dict[str, str]]:
    """The fractions as RGBA, each material in its colour; and the legend."""
    name = fraction_name(run) or ""
    (shares, is_lost), names = fractions_shown(run, name, side), endmember_names(run.maps[name])
    legend = dict(zip(names, endmember_colors(names), strict=True))
    # Squares let the main material show, where plain shares would all blend to brown.
    weights = np.nan_to_num(shares).clip(0) ** 2
    rgba = weights / weights.sum(-1, keepdims=True).clip(1e-12) @ to_rgba_array([*legend.values()])
    rgba[is_lost] = to_rgba_array(UNEXPLAINED_COLOR)
    return rgba.clip(0, 1), legend | ({NOT_EXPLAINED: UNEXPLAINED_COLOR} if is_lost.any() else {})


def composite(run: Run, ax: Axes, legend_below: bool = False) -> None:
    name, (rgba, legend) = fraction_name(run) or "", blended(run)
    show_map(ax, run.maps[name], rgba, f"{name.capitalize()}, in the materials' colours")
    below = {"loc": "upper left", "bbox_to_anchor": (0, 0), "ncols": 2} if legend_below else {}
    add_legend(ax, list(legend), list(legend.values()), 12 if below else 44, not below, **below)


def label_issues(run: Run, ax: Axes, bar_below: bool = False) -> None:
    issues = suspects(run)
    assert issues is not None
    backdrop(run, ax, f"Labels to check ({len(issues):,})")
    x, y, pixels, doubts = issues[["column", "row", "pixels", "probability"]].to_numpy(float).T
    sizes = ((16 if len(issues) > 50 else 40) * np.sqrt(pixels)).clip(max=160)
    look: dict[str, Any] = {"cmap": "YlOrRd", "edgecolors": "0.2", "linewidths": 0.4}
    # The worst come first, and are drawn on top.
    marks = ax.scatter(x[::-1], y[::-1], sizes[::-1], doubts[::-1], vmin=SUSPECT, vmax=1, **look)
    halo = [patheffects.withStroke(linewidth=2, foreground="white")]
    style: dict[str, Any] = {"fontsize": 9, "path_effects": halo, "in_layout": False}
    # A number that would cover that of a more suspect patch is left out.
    room = np.ptp([ax.get_xlim(), ax.get_ylim()], 1).max() * np.array([0.1, 0.045])
    taken: list[np.ndarray] = []
    for issue in issues.head(MAX_NUMBERED).itertuples():
        place = np.array([issue.column, issue.row], float)
        if not any((abs(place - other) < room).all() for other in taken):
            ax.annotate(str(issue.patch), tuple(place), (5, 4), textcoords="offset points", **style)
            taken.append(place)
    add_colorbar(ax, marks, "Probability of being wrong", bar_below)
