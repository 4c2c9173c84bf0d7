"""What the report's script shows: the map's layers, thinned to fit the page, and the suspects."""

import base64
import io
import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import to_hex
from PIL import Image
from rasterio.features import shapes
from scipy import ndimage

from pymc_hb.inference.run import MOST_SUSPECTS, Run
from pymc_hb.io.grid import Grid
from pymc_hb.products.class_map import class_map, has_transitions, transition_table
from pymc_hb.products.fractions import NOT_EXPLAINED, fraction_name
from pymc_hb.products.ground import any_map, pixel_metres
from pymc_hb.products.label_issues import label_issues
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
from pymc_hb.products.plots.spectra import BandAxis
from pymc_hb.products.text import endmember_names, for_spreadsheet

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
        picture = stretched(thinned(maps["preview"], SIDE).values)
        layers.append(Layer("image", "Image", _url(picture), True))
    if has_transitions(run):
        old = maps["old_classes"], run.class_names, class_colors(run)
        layers.append(_categorical("before", "Old map", *old))
    if "classes" in maps:
        layer = _categorical("classes", "Classes", *categories(run, "classes"))
        layers.append(layer._replace(is_shown=True))
    elif name := fraction_name(run):
        layers += _fraction_layers(run, name)
    if "clusters" in maps:
        title = "Sub-types" if "classes" in maps else "Clusters"
        layer = _categorical("clusters", title, *categories(run, "clusters"))
        is_alone = not any(other.is_shown for other in layers if other.key != "image")
        layers.append(layer._replace(is_shown=is_alone))
    if has_transitions(run):
        values, names, colors = categories(run, "transitions")
        changes = {code: names[code] for code in transition_table(run).query("old != new")["code"]}
        layer = _categorical("change", "Change", values, changes, colors)
        layers.append(layer._replace(note="Pale where the class has stayed."))
    if "class_probabilities" in maps:
        note = "The probability of another class."
        layers.append(_scaled("doubt", "Doubt", doubt(run, SIDE), colormaps["magma"], note))
    if "novelty" in maps:
        novel = thinned(maps["novelty"], SIDE).values
        layer = _scaled("novelty", "Novelty", novel, lambda x: NOVELTY_COLORS(x / NOVELTY_LIMIT))
        layers.append(layer._replace(note="Pink is like no class."))
    return layers


def _readings(run: Run) -> tuple[list[str], np.ndarray]:
    """Names, and planes (4, y, x): each pixel's first and second one, and their percentages."""
    maps, first, shares = run.maps, None, None
    if "classes" in maps:
        names = list(run.class_names.values())
        first = class_map(run).positions_of(thinned(maps["classes"], SIDE).values)
    if "class_probabilities" in maps:
        names = list(run.class_names.values())
        shares = thinned(maps["class_probabilities"], SIDE).values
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


def outline_path(values: np.ndarray, where: np.ndarray, corner: Any = (0, 0), step: int = 1) -> str:
    """An SVG path around each region of one of the `values`, whose first pixel is at `corner`."""
    regions = shapes(values.astype(np.int32), where)
    rings = (ring for shape, _ in regions for ring in shape["coordinates"])
    points = ((np.array(ring[:-1]) * step + corner).astype(int) for ring in rings)
    return "".join("M" + " ".join(map(str, ring.ravel())) + "Z" for ring in points)


def _listed(values: np.ndarray) -> list[float | None]:
    return [float(f"{x:.4g}") if np.isfinite(x) else None for x in values.tolist()]


def _spectra(run: Run) -> tuple[dict, dict, dict]:
    """The axis, and the lines of the classes and of the patches, in the bands that those have."""
    found = run.signatures
    has_means = found is not None and {"class_mean", "suspect_mean"} <= found.keys()
    if found is None or not has_means or not found.sizes["suspect"]:
        return {"places": [], "breaks": [], "label": ""}, {}, {}
    found = found.isel(band=found["suspect_mean"].notnull().any("suspect").values)
    axis = BandAxis(found)
    low, high = np.nanmin(axis.places), np.nanmax(axis.places)
    places = np.nan_to_num(100 * (axis.places - low) / (high - low or 1)).round(1)
    label = axis.label if axis.ticks else f"{axis.label} from {low:.0f} to {high:.0f}"

    def lines(keys: str, name: str) -> dict:
        rows = map(_listed, found[name].values[:, axis.order])
        return dict(zip(found[keys].values.tolist(), rows, strict=True))

    bands = {"places": places.tolist(), "breaks": axis.breaks.tolist(), "label": label}
    return bands, lines("class_id", "class_mean"), lines("suspect_patch", "suspect_mean")


def suspects_of(run: Run) -> dict[str, Any]:
    """Plain values for the page's script."""
    if (issues := label_issues(run)) is None or issues.empty:
        return {"suspects": []}
    (bands, of_class, of_patch), patches = _spectra(run), run.maps["label_patches"].values
    boxes, suspects = ndimage.find_objects(patches + 1), []
    for issue in issues.head(MOST_SUSPECTS).to_dict("records"):
        rows, columns = box = boxes[issue["patch"]]
        own = patches[box] == issue["patch"]
        origin = issue["file"] + (f", feature {issue['feature']}" if issue["feature"] else "")
        about = f"Its chance of being wrong is {issue['probability']:.0%}."
        about += f" Pixels: {issue['pixels']:,}." + (f" From {origin}." if origin else "")
        suspect = {name: issue[name] for name in ("patch", "row", "column", "pixels")}
        suspect |= {"given": issue["given_class"], "suggested": issue["suggested_class"]}
        suspect |= {"about": about, "box": [columns.start, rows.start, columns.stop, rows.stop]}
        suspect["outline"] = outline_path(own, own, (columns.start, rows.start))
        suspects.append(suspect | {"spectrum": of_patch.get(issue["patch"])})
    colors = class_colors(run)
    classes = {
        j: {"name": x, "cell": for_spreadsheet(x), "color": colors[j], "spectrum": of_class.get(j)}
        for j, x in run.class_names.items()
    }
    key = f"pymc-hb-{zlib.crc32(repr((suspects, classes)).encode())}"
    return {"suspects": suspects, "classes": classes, "bands": bands, "key": key}
