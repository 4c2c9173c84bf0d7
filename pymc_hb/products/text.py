"""Users' names for classes and endmembers, made to stay text wherever they are written."""

import re
import textwrap
from contextlib import suppress
from functools import cache
from typing import Any

_FORMULA_STARTS = ("=", "+", "-", "@")


def printable(text: Any) -> str:
    """One line without control characters, which XML cannot hold and terminals would obey."""
    return re.sub("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", " ", str(text))


def endmember_names(values: Any) -> list[str]:
    """The names along `endmember` or `material`. Extracted ones have only a number."""
    names = values["material" if "material" in values.dims else "endmember"].values.tolist()
    return [name if isinstance(name, str) else f"endmember {name}" for name in names]


def for_spreadsheet(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if not isinstance(cell, str) or re.fullmatch(r"-\d+", cell):
        return cell
    text = printable(cell)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text


@cache
def fonts_for(letters: str) -> tuple[str, ...] | None:
    """Installed fonts that between them have the letters, Matplotlib's own first; or None."""
    from matplotlib import font_manager

    families: list[str] = []
    lacking = {ord(letter) for letter in letters}
    for font in sorted(font_manager.fontManager.ttflist, key=lambda f: f.name != "DejaVu Sans"):
        if not lacking:
            break
        if font.weight in (400, "normal") and not font.name.startswith("Last Resort"):
            with suppress(OSError, RuntimeError):
                if found := lacking & font_manager.get_font(font.fname).get_charmap().keys():
                    families, lacking = [*families, font.name], lacking - found
    return None if lacking else tuple(families)


def for_plot(text: Any, limit: int = 34) -> str:
    """Short enough for a legend, and with its dollar signs hidden from mathtext."""
    text = printable(text)
    return (text if len(text) <= limit else f"{text[: limit - 1]}…").replace("$", r"\$")


def in_lines(text: Any, width: int = 28) -> str:
    """For a plot, whole: a library's names often end with what matters."""
    return "\n".join(textwrap.wrap(printable(text)[:120], width)).replace("$", r"\$")
