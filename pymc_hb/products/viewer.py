"""The layers of the report's map, as pictures small enough for any scene to fit in the page."""

import base64
import io
import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import to_hex
from PIL import Image

from pymc_hb.inference.run import Run
from pymc_hb.io.grid import Grid
from pymc_hb.products.class_map import class_map
from pymc_hb.products.fractions import NOT_EXPLAINED, fraction_name
from pymc_hb.products.ground import any_map, pixel_metres
from pymc_hb.products.palette import categories, class_colors
from pymc_hb.products.plots.canvas import painted, stretched, stride, thinned
from pymc_hb.products.plots.maps import (
    NOVELTY_COLORS,
    NOVELTY_LIMIT,
    UNEXPLAINED_COLOR,
    blended,
    doubt,
    fractions_shown,
)
from pymc_hb.products.text import endmember_names
from pymc_hb.products.transitions import has_transitions, transition_table

SIDE = 1000
MOST_BYTES, MOST_ENTRIES, MOST_MATERIALS = 350_000, 60, 12
NOTHING = 255


def data_url(png: bytes) -> str:
    """The picture as it is, or with some loss if it is too large."""
    content, kind = png, "png"
    for quality in (85, 60, 30, 5):
        if len(content) <= MOST_BYTES:
            break
        Image.open(io.BytesIO(png)).save(buffer := io.BytesIO(), "webp", quality=quality)
        content, kind = buffer.getvalue(), "webp"
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def _url(rgba: np.ndarray, has_few_colors: bool = False) -> str:
    picture = Image.fromarray(np.round(rgba * 255).astype(np.uint8))
    if not has_few_colors:
        picture.save(buffer := io.BytesIO(), "png")
        return data_url(buffer.getvalue())
    # A class's colour must stay exact.
    picture.save(buffer := io.BytesIO(), "webp", lossless=True)
    return f"data:image/webp;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def _painted(values: xr.DataArray, colors: dict[int, str]) -> str:
    return _url(painted(thinned(values, SIDE).values, colors or {0: "#ffffff"}), True)


class Layer(NamedTuple):
    key: str
    title: str
    url: str
    is_shown: bool = False
    legend: Sequence[tuple[str, str]] = ()
    """Names, with their colours."""
    scale: Sequence[str] = ()
    """The colours from 0 to 1."""
    note: str = ""


def _scaled(key: str, title: str, values: np.ndarray, colors: Callable, note: str = "") -> Layer:
    scale = [to_hex(colors(x)) for x in np.linspace(0, 1, 21)]
    return Layer(key, title, _url(colors(values)), scale=scale, note=note)


def _categorical(key: str, title: str, values: xr.DataArray, names: dict, colors: dict) -> Layer:
    legend = [(name, colors[i]) for i, name in names.items() if i in colors][:MOST_ENTRIES]
    return Layer(key, title, _painted(values, colors), legend=legend)


def _fraction_layers(run: Run, name: str) -> list[Layer]:
    (rgba, legend), (shares, is_lost) = blended(run, SIDE), fractions_shown(run, name, SIDE)
    layers = [Layer("fractions", "All materials", _url(rgba), True, list(legend.items()))]
    colors = colormaps["viridis"].with_extremes(under=UNEXPLAINED_COLOR)
    note = "Grey is not explained." if is_lost.any() else ""
    for m, title in enumerate(endmember_names(run.maps[name])[:MOST_MATERIALS]):
        values = np.where(is_lost, -1, shares[..., m].clip(0))
        layers.append(_scaled(f"material-{m}", title, values, colors, note))
    return layers


def map_layers(run: Run) -> list[Layer]:
    """The lowest first."""
    maps, layers = run.maps, []
    if "preview" in maps:
        layers.append(
            Layer("image", "Image", _url(stretched(thinned(maps["preview"], SIDE).values)), True)
        )
    if has_transitions(run):
        old = maps["old_classes"], run.class_names, class_colors(run)
        layers.append(_categorical("before", "Old map", *old))
    if "classes" in maps:
        layers.append(
            _categorical("classes", "Classes", *categories(run, "classes"))._replace(is_shown=True)
        )
    elif name := fraction_name(run):
        layers += _fraction_layers(run, name)
    if "clusters" in maps:
        layer = _categorical(
            "clusters",
            "Sub-types" if "classes" in maps else "Clusters",
            *categories(run, "clusters"),
        )
        layers.append(
            layer._replace(is_shown=not any(x.is_shown for x in layers if x.key != "image"))
        )
    if has_transitions(run):
        values, names, colors = categories(run, "transitions")
        changes = {code: names[code] for code in transition_table(run).query("old != new")["code"]}
        layer = _categorical("change", "Change", values, changes, colors)
        layers.append(layer._replace(note="Pale where the class has stayed."))
    if "class_probabilities" in maps:
        note = "The probability of another class."
        layers.append(_scaled("doubt", "Doubt", doubt(run, SIDE), colormaps["magma"], note))
    if "novelty" in maps:
        novel, note = thinned(maps["novelty"], SIDE).values, "Pink is like no class."
        layers.append(
            _scaled("novelty", "Novelty", novel, lambda x: NOVELTY_COLORS(x / NOVELTY_LIMIT), note)
        )
    return layers


def _readings(run: Run) -> tuple[list[str], np.ndarray]:
    """Names, and planes (4, y, x): each pixel's first and second one, and their percentages."""
    maps, first, shares = run.maps, None, None
    if "classes" in maps:
        names = list(run.class_names.values())
        first = class_map(run).positions_of(thinned(maps["classes"], SIDE).values)
    if "class_probabilities" in maps:
        names, shares = (
            list(run.class_names.values()),
            thinned(maps["class_probabilities"], SIDE).values,
        )
    elif first is None and (name := fraction_name(run)):
        names, (shares, is_lost) = endmember_names(maps[name]), fractions_shown(run, name, SIDE)
        shares = np.concatenate([shares * ~is_lost[..., None], is_lost[..., None]], -1)
        names = [*names, NOT_EXPLAINED]
    elif first is None:
        names, first = [], np.full(thinned(any_map(maps), SIDE).shape, -1)
    if shares is None:
        first = np.asarray(first)
        return names, np.array([first, *np.full((3, *first.shape), NOTHING)]).astype(np.uint8)
    has_data, shares = np.isfinite(shares[..., 0]), np.nan_to_num(shares).clip(0, 1)
    first = shares.argmax(-1) if first is None else first
    second = np.where(np.arange(shares.shape[-1]) == first[..., None], -1, shares).argmax(-1)
    chances = [np.take_along_axis(shares, x[..., None], -1)[..., 0] for x in (first, second)]
    planes = np.array([first, second, *np.rint(100 * np.array(chances))])
    return names, np.where(has_data, planes.clip(max=NOTHING), NOTHING).astype(np.uint8)


def map_facts(run: Run) -> dict:
    """For the page's script: the grid that the layers span, and what to say of each pixel."""
    like, (names, planes) = any_map(run.maps), _readings(run)
    transform, step = Grid.of(like).transform, stride(like, SIDE)
    rows, columns = (-(-size // step) * step for size in like.shape)
    return {
        "rows": rows,
        "columns": columns,
        "step": step,
        "flipped": transform is not None and transform.e > 0,
        "transform": transform and list(transform)[:6],
        "metres": pixel_metres(like),
        "names": names[:NOTHING],
        "planes": base64.b64encode(zlib.compress(planes.tobytes())).decode(),
    }
