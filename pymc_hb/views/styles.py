"""QGIS styles, which it applies by itself to the layer of the same name."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

from pymc_hb.runs.label_issues import SUSPECT
from pymc_hb.runs.run import Run
from pymc_hb.views.palette import class_colors, cluster_colors, to_bytes
from pymc_hb.views.plots.canvas import thinned
from pymc_hb.views.text import printable

_RAMPS = {
    "label_error": "YlOrRd",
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
    if name in ("classes", "clusters"):
        renderer.set("type", "paletted")
        palette = _add(renderer, "colorPalette")
        for value, color in (class_colors if name == "classes" else cluster_colors)(run).items():
            label = run.class_names[value] if name == "classes" else f"cluster {value}"
            _add(palette, "paletteEntry", value=value, color=color, alpha=255, label=label)
    else:
        top = 1.0
        if name in ("residual", "abundance_sd", "cover_distance"):
            values = thinned(run.maps[name], 200).values
            top = float(np.nanpercentile(values, 99)) if np.isfinite(values).any() else 1
        renderer.attrib |= {
            "type": "singlebandpseudocolor",
            "classificationMin": "0",
            "classificationMax": str(top),
        }
        shader = _add(
            _add(renderer, "rastershader"),
            "colorrampshader",
            colorRampType="INTERPOLATED",
            minimumValue=0,
            maximumValue=top,
        )
        for share in np.linspace(0, 1, 5):
            color = to_hex(colormaps[_RAMPS.get(name, "viridis")](share))
            _add(
                shader,
                "item",
                value=share * top,
                color=color,
                alpha=255,
                label=f"{share * top:.2g}",
            )
    ElementTree.ElementTree(root).write(path, encoding="utf-8")


def write_issue_style(geometry: str, path: Path) -> None:
    """Suspect patches by their doubt. Polygons are outlines, so that the image shows through."""
    root = _root()
    renderer = _add(root, "renderer-v2", type="graduatedSymbol", attr="probability")
    ranges, symbols = _add(renderer, "ranges"), _add(renderer, "symbols")
    steps = [(SUSPECT, 0.5, "#fed976"), (0.5, 0.8, "#fd8d3c"), (0.8, 1, "#e31a1c")]
    for i, (low, high, color) in enumerate(steps):
        _add(
            ranges,
            "range",
            lower=low,
            upper=high,
            symbol=i,
            render="true",
            label=f"wrong at {low:.0%} to {high:.0%}",
        )
        rgba = ",".join(map(str, (*to_bytes(color), 255)))
        kind = "fill"
        layer = "SimpleFill"
        options = {"style": "no", "outline_color": rgba, "outline_width": 0.8}
        if geometry == "Point":
            kind, layer, options = "marker", "SimpleMarker", {"color": rgba, "size": 3}
        drawn = _add(
            _add(symbols, "symbol", name=i, type=kind, alpha=1),
            "layer",
            enabled=1,
            **{"class": layer},
        )
        for key, value in options.items():
            _add(drawn, "prop", k=key, v=value)
    ElementTree.ElementTree(root).write(path, encoding="utf-8")
