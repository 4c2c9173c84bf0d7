"""The colours that readers of land-cover maps expect, by the words in a class's name."""

import re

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
