"""What the plots share: thinned maps, their frame, legends and colour bars."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.image import AxesImage
from matplotlib.patches import Patch
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from pymc_hb.inference.run import Run
from pymc_hb.io.grid import Grid
from pymc_hb.products.ground import pixel_metres
from pymc_hb.products.text import fonts_for, for_plot, in_lines

MAX_SIDE = 700
LEGEND_ROWS, MAX_LEGEND = 22, 44


def stride(values: xr.DataArray, side: int = MAX_SIDE) -> int:
    return math.ceil(max(values.shape[:2]) / side)


def thinned(values: xr.DataArray, side: int = MAX_SIDE) -> xr.DataArray:
    """Every n-th row and column, so that neither has more than `side`. Lazy maps stay lazy."""
    step = stride(values, side)
    return values[::step, ::step]


def panel_size(run: Run, side: float) -> tuple[float, float]:
    """Inches for a map with its title."""
    ratio = float(np.clip(run.maps.sizes["y"] / run.maps.sizes["x"], 0.7, 1.4))
    return side / max(ratio, 1), side * min(ratio, 1) + 0.35


def show_map(ax: Axes, like: xr.DataArray, picture: Any, title: str, **style: Any) -> AxesImage:
    """Draw `picture`, which may be thinned, in the columns and rows of `like`, north up."""
    rows, columns = like.shape[:2]
    extent = (-0.5, columns - 0.5, rows - 0.5, -0.5)
    shown = ax.imshow(picture, extent=extent, origin="upper", interpolation="nearest", **style)
    transform = Grid.of(like).transform
    if transform is not None and transform.e > 0:
        ax.set_ylim(-0.5, rows - 0.5)
    ax.set(xticks=[], yticks=[])
    ax.grid(False)
    ax.spines[:].set_color("0.75")
    set_title(ax, title)
    if not ax.artists:
        add_scale_bar(ax, like)
    return shown


def add_scale_bar(ax: Axes, like: xr.DataArray) -> None:
    """A round length of about a fifth of the map's width, true at its middle. Needs a CRS."""
    if (metres := pixel_metres(like)) is None:
        return
    most = metres * like.shape[1] / 3.5
    power = 10.0 ** math.floor(math.log10(most))
    length = max(step * power for step in (1, 2, 5) if step * power <= most * (1 + 1e-9))
    label = f"{length / 1000:,g} km" if length >= 1000 else f"{length:g} m"
    style: dict[str, Any] = {"pad": 0.3, "borderpad": 0.4, "sep": 2, "fontproperties": {"size": 8}}
    bar = AnchoredSizeBar(ax.transData, length / metres, label, "lower left", **style)
    bar.size_bar.get_children()[0].set(linewidth=2, joinstyle="miter")
    bar.patch.set(alpha=0.8, linewidth=0)
    ax.add_artist(bar)


def set_title(ax: Axes, title: str) -> None:
    ax.set_title(title, loc="left", fontsize=11)


def painted(values: np.ndarray, colors: Mapping[int, str]) -> np.ndarray:
    """(..., 4): the colour of each id in `values`, and transparent for any other value."""
    ids = np.array(sorted(colors))
    position = np.searchsorted(ids, values).clip(max=len(ids) - 1)
    rgba = to_rgba_array([colors[i] for i in ids]).astype(np.float32)[position]
    rgba[ids[position] != values] = 0
    return rgba


def stretched(values: np.ndarray) -> np.ndarray:
    """Channels (y, x, 3) as RGBA, each spread over its 2nd to 98th percentile."""
    valid = np.isfinite(values).all(-1)
    low, high = np.percentile(values[valid], [2, 98], axis=0) if valid.any() else (0, 1)
    scaled = np.nan_to_num((values - low) / np.where(high > low, high - low, 1)).clip(0, 1)
    return np.dstack([scaled, valid])


def add_legend(
    owner: Any,
    names: Sequence[Any],
    colors: Sequence[Any],
    most: int = MAX_LEGEND,
    is_whole: bool = False,
    **placing: Any,
) -> None:
    """A legend on an Axes or a Figure, by default to its right."""
    room = most * (2 if all(len(str(name)) <= 4 for name in names) else 1)
    shown = len(names) if len(names) <= room else room - 1
    texts = [for_plot(name, 34 if shown <= LEGEND_ROWS else 16) for name in names[:shown]]
    if is_whole:
        texts = [in_lines(name, 60 if shown > 8 else 28) for name in names[:shown]]
    handles = [Patch(facecolor=color, edgecolor="0.6", linewidth=0.4) for color in colors[:shown]]
    if shown < len(names):
        texts.append(f"and {len(names) - shown} more")
        handles.append(Patch(visible=False))
    placing = placing or {
        # A long legend that hung from the top of a wide map would run off the figure.
        "loc": "upper left" if shown <= 8 else "center left",
        "bbox_to_anchor": (1.02, 1 if shown <= 8 else 0.5),
        "borderaxespad": 0,
        "ncols": math.ceil(len(texts) / LEGEND_ROWS),
    }
    style = {"frameon": False, "prop": {"size": 9}, "handlelength": 1, "labelspacing": 0.35}
    if not (letters := "".join(texts)).isascii():
        style["prop"] = {"size": 9, "family": list(fonts_for(letters) or ["DejaVu Sans"])}
    owner.legend(handles, texts, columnspacing=1.2, **style, **placing)


def add_colorbar(ax: Axes, shown: Any, label: str, below: bool = False, **style: Any) -> None:
    place = ax.inset_axes((0, -0.055, 1, 0.03) if below else (1.03, 0, 0.035, 1))
    orientation = "horizontal" if below else "vertical"
    bar = ax.figure.colorbar(shown, cax=place, orientation=orientation, **style)
    bar.set_label(label, fontsize=9)
    bar.ax.tick_params(labelsize=8)
    bar.ax.spines[:].set_visible(False)
