"""One colour for each class, shared by the plots, the colour table and the report."""

import colorsys
import re
from collections.abc import Iterator
from itertools import count, islice

from pymc_hb.runs.run import Run

# Matplotlib's tab20, strong shades first, without the greys that vanish on a grey image.
_FIRST = (
    "#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#bcbd22",
    "#17becf", "#aec7e8", "#ffbb78", "#98df8a", "#ff9896", "#c5b0d5", "#c49c94", "#393b79",
    "#dbdb8d", "#9edae5",
)  # fmt: skip
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def _endless_colors() -> Iterator[str]:
    yield from _FIRST
    for i in count():
        hue = i * _GOLDEN_RATIO % 1
        saturation = (0.85, 0.5)[i % 2]
        value = (0.55, 0.95, 0.75)[i % 3]
        channels = colorsys.hsv_to_rgb(hue, saturation, value)
        yield "#" + bytes(round(255 * channel) for channel in channels).hex()


def distinct_colors(number: int) -> list[str]:
    return list(islice(_endless_colors(), number))


def class_colors(run: Run) -> dict[int, str]:
    """``#rrggbb`` for each class id: the label file's own, or else one that is still free."""
    # A saved run may come from anyone, and its colours end up in the report's styles.
    given = {
        int(key): color.lower()
        for key, color in run.given_colors.items()
        if re.fullmatch(r"#[0-9a-fA-F]{6}", str(color))
    }
    free = (color for color in _endless_colors() if color not in given.values())
    return {i: given.get(i) or next(free) for i in run.class_names}


def cluster_colors(run: Run) -> dict[int, str]:
    return dict(enumerate(distinct_colors(int(run.maps["clusters"].max()) + 1)))


def to_bytes(color: str) -> tuple[int, ...]:
    """Red, green and blue from 0 to 255."""
    return tuple(bytes.fromhex(color[1:]))
