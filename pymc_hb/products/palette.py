"""One colour for each class, shared by the plots, the colour table and the report."""

import colorsys
import re
from collections.abc import Iterator
from itertools import count, islice
from math import dist

import xarray as xr

from pymc_hb.inference.run import Run
from pymc_hb.products.class_map import transition_map, transition_table
from pymc_hb.products.profiles import cluster_classes, cluster_names

CATEGORICAL = ("classes", "clusters", "transitions")
# Matplotlib's tab20, strong shades first, without the greys that vanish on a grey image.
_FIRST = (
    "#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#bcbd22",
    "#17becf", "#aec7e8", "#ffbb78", "#98df8a", "#ff9896", "#c5b0d5", "#c49c94", "#393b79",
    "#dbdb8d", "#9edae5",
)  # fmt: skip
_BLUES = ("#1f77b4", "#17becf", "#aec7e8", "#9edae5")
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def _endless_colors() -> Iterator[str]:
    yield from _FIRST
    for i in count():
        hue = i * _GOLDEN_RATIO % 1
        saturation = (0.85, 0.5)[i % 2]
        value = (0.55, 0.95, 0.75)[i % 3]
        yield _to_hex(colorsys.hsv_to_rgb(hue, saturation, value))


def distinct_colors(number: int) -> list[str]:
    return list(islice(_endless_colors(), number))


def class_colors(run: Run) -> dict[int, str]:
    """``#rrggbb`` for each class id: the user's own, its name's usual one, or a free one."""
    # A saved run may come from anyone, and its colours end up in the report's styles.
    colors = {int(key): str(color).lower() for key, color in run.given_colors.items()}
    given = {key: color for key, color in colors.items() if re.fullmatch("#[0-9a-f]{6}", color)}
    return _named_colors(run.class_names, given)


def _named_colors(names: dict[int, str], given: dict[int, str]) -> dict[int, str]:
    taken, usual = set(given.values()), {}
    has_words = not all(re.fullmatch(r"(endmember )?-?\d+", name) for name in names.values())
    for i, name in names.items():
        shades = [] if i in given else [c for c in usual_colors(name) if c not in taken]
        if shades:
            usual[i] = shades[0]
            taken.add(shades[0])

    def is_free(number: int, color: str) -> bool:
        """Another class must not pass for water. With very many classes, that cannot be helped."""
        is_near = any(dist(to_bytes(color), to_bytes(other)) < 60 for other in usual.values())
        is_near |= has_words and color in _BLUES
        return color not in taken and not (is_near and number < 100)

    free = (color for number, color in enumerate(_endless_colors()) if is_free(number, color))
    return {i: given.get(i) or usual.get(i) or next(free) for i in names}


def transition_colors(run: Run) -> dict[int, str]:
    """By code. The largest changes get the strongest colours, and an unchanged class is pale."""
    table, colors = transition_table(run).sort_values("pixels", ascending=False), class_colors(run)
    free = _endless_colors()

    def pale(color: str) -> str:
        return "#" + bytes(round(255 - 0.15 * (255 - part)) for part in to_bytes(color)).hex()

    rows = table.itertuples()
    return {row.code: pale(colors[row.old]) if row.old == row.new else next(free) for row in rows}


def cluster_colors(run: Run) -> dict[int, str]:
    """Shades of the class that holds most of each cluster. The largest has the class's colour."""
    found = dict(enumerate(distinct_colors(int(run.maps["clusters"].max()) + 1)))
    owners, colors = cluster_classes(run), class_colors(run)
    for j in set(owners.values()):
        own = [k for k in owners if owners[k] == j]
        hue, light, saturation = colorsys.rgb_to_hls(*(part / 255 for part in to_bytes(colors[j])))
        for rank, k in enumerate(own):
            shade = 0.18 + (light - 0.18 + 0.7 * rank / max(len(own), 3)) % 0.7 if rank else light
            found[k] = _to_hex(colorsys.hls_to_rgb(hue, shade, saturation))
    return found


def endmember_colors(names: list[str]) -> list[str]:
    return list(_named_colors(dict(enumerate(names)), {}).values())


def categories(run: Run, name: str) -> tuple[xr.DataArray, dict[int, str], dict[int, str]]:
    """One of the `CATEGORICAL` maps, with the name and the colour of each of its values."""
    if name == "transitions":
        found = transition_map(run)
        return found.values, found.names, transition_colors(run)
    if name == "clusters":
        colors = cluster_colors(run)
        return run.maps[name], {k: f"cluster {k}" for k in colors} | cluster_names(run), colors
    return run.maps[name], run.class_names, class_colors(run)


def to_bytes(color: str) -> tuple[int, ...]:
    """Red, green and blue from 0 to 255."""
    return tuple(bytes.fromhex(color[1:]))


def _to_hex(shares: tuple[float, ...]) -> str:
    return "#" + bytes(round(255 * share) for share in shares).hex()


# Patterns of whole words, and shades for several classes of one kind.
_KINDS = {
    r"water(bod(y|ies)|ways?|courses?)?|(sea|fresh)water|lakes?|rivers?|seas?|oceans?|ponds?"
    r"|reservoirs?|canals?|flood(ed|s|water)?": "#2f6fc1 #74b2e8 #17407f #4fc3e0",
    r"wetlands?|(salt)?marsh(es)?|swamps?|bogs?|peat(lands?)?|mangroves?|reeds?|fens?": (
        "#3aa6a0 #8fd1c6 #1d6f70"
    ),
    r"(rain)?forest(s|ed|ry)?|trees?|wood(s|y|lands?)?|conifer(s|ous)?|deciduous|evergreen"
    r"|broadlea(f|ved)|needlelea(f|ved)|canopy|plantations?": "#1f6b35 #4c9a4a #0d4425 #6b8f3c",
    r"(shrub|scrub|bush|heath)(s|es|lands?)?|savannah?s?": "#a39a45 #7d7430 #c7bd7a",
    r"grass(es|y|lands?)?|meadows?|pastures?|lawns?|herbaceous|rangelands?|vegetation": (
        "#9ed36a #cde8a0 #72b84a #b5c95c"
    ),
    r"crop(s|lands?)?|agricultur(e|al)|farm(s|lands?)?|arable|cultivated|cereals?|corn|maize"
    r"|wheat|rice|padd(y|ies)|soy(beans?)?|orchards?|vineyards?": (
        "#f0cf4f #e09c2b #faeba3 #b8860b"
    ),
    r"urban|built(up)?|buildings?|developed|settlements?|residential|industrial|commercial|city"
    r"|towns?|roofs?|houses?|artificial|impervious|sealed": "#d13b35 #f08f86 #8c1d24 #b0568c",
    r"roads?|streets?|highways?|asphalt|pavements?|paved|railways?|parking": (
        "#5c5c63 #8a8a94 #36363b"
    ),
    r"bare(land|soil)?|barren|soils?|sand(s|y)?|sediments?|deserts?|dirt|beach(es)?|dunes?"
    r"|fallow|mud": "#c2a27c #8f6b47 #e3d0b0",
    r"rock(s|y)?|gravel|scree|quarr(y|ies)": "#9c948c #6f675f",
    r"snow|ice|glaciers?": "#e3f1fa #bcdcec",
    r"clouds?": "#dcdce0",
    r"shadows?|burn(t|ed)": "#2b2626 #54403a",
}
_NEGATIONS = {"no", "non", "not", "without"}


def usual_colors(name: str) -> list[str]:
    """The shades for a name, the usual one first. Its last known word decides: "urban trees"."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    if _NEGATIONS.intersection(words):
        return []
    for word in reversed(words):
        for pattern, shades in _KINDS.items():
            if re.fullmatch(pattern, word):
                return shades.split()
    return []
