"""The layers of the report's map, as pictures small enough for any scene to fit in the page."""

import base64
import io

import dask
import numpy as np
import xarray as xr
from matplotlib import colormaps
from PIL import Image

from pymc_hb.inference.run import Run
from pymc_hb.io.grid import Grid
from pymc_hb.products.ground import any_map, pixel_metres
from pymc_hb.products.palette import categories, class_colors, transition_colors
from pymc_hb.products.plots.canvas import painted, stretched, stride, thinned
from pymc_hb.products.plots.maps import NOVELTY_COLORS, NOVELTY_LIMIT, doubt
from pymc_hb.products.transitions import has_transitions, transition_map

SIDE = 1000
MOST_BYTES = 350_000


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


def map_view(run: Run) -> dict:
    """Pictures by name, bottom first; the pixels that they span; whether south is up; the scale."""
    maps, like, layers = run.maps, any_map(run.maps), {}
    with dask.config.set(scheduler="sync"):
        if "preview" in maps:
            layers["image"] = _url(stretched(thinned(maps["preview"], SIDE).values))
        if has_transitions(run):
            layers["before"] = _painted(maps["old_classes"], class_colors(run))
        if (name := "classes" if "classes" in maps else "clusters") in maps:
            values, _, colors = categories(run, name)
            layers[name] = _painted(values, colors)
        if has_transitions(run):
            layers["change"] = _painted(transition_map(run).values, transition_colors(run))
        if "class_probabilities" in maps:
            layers["doubt"] = _url(colormaps["magma"](doubt(run, SIDE)))
        if "novelty" in maps:
            layers["novelty"] = _url(
                NOVELTY_COLORS(thinned(maps["novelty"], SIDE).values / NOVELTY_LIMIT)
            )
    transform, step = Grid.of(like).transform, stride(like, SIDE)
    rows, columns = (-(-size // step) * step for size in like.shape)
    is_flipped = transform is not None and transform.e > 0
    return {
        "layers": layers,
        "rows": rows,
        "columns": columns,
        "step": step,
        "flipped": is_flipped,
        "metres": pixel_metres(like),
    }
