"""QGIS styles, which it applies by itself to the layer of the same name."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

from pymc_hb.inference.run import SUSPECT, Run
from pymc_hb.products.palette import CATEGORICAL, categories, class_colors, to_bytes
from pymc_hb.products.plots.canvas import thinned
from pymc_hb.products.text import printable

_RAMPS = {
    "label_error": "YlOrRd",
    "change_probability": "YlOrRd",
    "novelty": "magma",
    "residual": "cividis",
    "cover_distance": "cividis",
}


def _add(parent: ElementTree.Element, tag: str, **attributes: Any) -> ElementTree.Element:
    return ElementTree.SubElement(parent, tag, {k: printable(v) for k, v in attributes.items()})


def _root() -> ElementTree.Element:
    return ElementTree.Element("qgis", version="3.22", styleCategories="Symbology")


def write_raster_style(run: Run, name: str, path: Path) -> None:
    """Classes get their own legend. A map of several bands shows its first, on a scale."""
    root = _root()
    renderer = _add(_add(root, "pipe"), "rasterrenderer", band=1, opacity=1, alphaBand=-1)
    if name in CATEGORICAL:
        renderer.set("type", "paletted")
        palette = _add(renderer, "colorPalette")
        _, names, colors = categories(run, name)
        for value, label in names.items():
            _add(palette, "paletteEntry", value=value, color=colors[value], alpha=255, label=label)
    else:
        top = 1.0
        if name in ("residual", "abundance_sd", "cover_distance"):
            values = thinned(run.maps[name], 200).values
            top = float(np.nanpercentile(values, 99)) if np.isfinite(values).any() else 1
        renderer.set("type", "singlebandpseudocolor")
        renderer.attrib |= {"classificationMin": "0", "classificationMax": str(top)}
        ramp = {"colorRampType": "INTERPOLATED", "minimumValue": 0, "maximumValue": top}
        shader = _add(_add(renderer, "rastershader"), "colorrampshader", **ramp)
        for share in np.linspace(0, 1, 5):
            level, color = share * top, to_hex(colormaps[_RAMPS.get(name, "viridis")](share))
            _add(shader, "item", value=level, color=color, alpha=255, label=f"{level:.2g}")
    ElementTree.ElementTree(root).write(path, encoding="utf-8")


def _add_symbol(symbols: ElementTree.Element, name: int, kind: str, **options: Any) -> None:
    symbol = _add(symbols, "symbol", name=name, type=kind, alpha=1)
    layer = _add(symbol, "layer", enabled=1, **{"class": f"Simple{kind.title()}"})
    for key, value in options.items():
        _add(layer, "prop", k=key, v=value)


def _rgba(color: str) -> str:
    return ",".join(map(str, (*to_bytes(color), 255)))


def polygon_style(run: Run) -> str:
    """The polygons of the class map, filled with their classes' colours."""
    root = _root()
    renderer = _add(root, "renderer-v2", type="categorizedSymbol", attr="class")
    listed, symbols = _add(renderer, "categories"), _add(renderer, "symbols")
    for i, (value, color) in enumerate(class_colors(run).items()):
        _add(listed, "category", value=value, symbol=i, render="true", label=run.class_names[value])
        _add_symbol(symbols, i, "fill", color=_rgba(color), style="solid", outline_style="no")
    return ElementTree.tostring(root, "unicode")


def write_issue_style(geometry: str, path: Path) -> None:
    """Suspect patches by their doubt. Polygons are outlines, so that the image shows through."""
    root = _root()
    renderer = _add(root, "renderer-v2", type="graduatedSymbol", attr="probability")
    ranges, symbols = _add(renderer, "ranges"), _add(renderer, "symbols")
    steps = [(SUSPECT, 0.5, "#fed976"), (0.5, 0.8, "#fd8d3c"), (0.8, 1, "#e31a1c")]
    for i, (low, high, color) in enumerate(steps):
        label, rgba = f"wrong at {low:.0%} to {high:.0%}", _rgba(color)
        _add(ranges, "range", lower=low, upper=high, symbol=i, render="true", label=label)
        if geometry == "Point":
            _add_symbol(symbols, i, "marker", color=rgba, size=3)
        else:
            _add_symbol(symbols, i, "fill", style="no", outline_color=rgba, outline_width=0.8)
    ElementTree.ElementTree(root).write(path, encoding="utf-8")
