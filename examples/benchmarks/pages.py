"""Markdown tables, and their places in the pages of the docs."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Floats get three decimals, and NaN leaves its cell empty."""

    def cell(value: object) -> str:
        if isinstance(value, float):
            return "" if value != value else f"{value:.3f}"
        return str(value)

    lines = ["| " + " | ".join(map(cell, row)) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def beside(ours: float, theirs: float) -> str:
    """Ours, with theirs in brackets. A loss is in bold."""
    text = f"{ours:.2f} ({theirs:.2f})"
    return f"**{text}**" if round(ours, 2) < round(theirs, 2) else text


def write_table(page: Path, name: str, text: str) -> None:
    """Replace what stands between the two markers of `name`, and nothing else."""
    start, end = f"<!-- table: {name} -->", f"<!-- end: {name} -->"
    parts = re.split(f"{re.escape(start)}.*?{re.escape(end)}", page.read_text("utf-8"), flags=re.S)
    if len(parts) != 2:
        raise ValueError(f"{page.name} needs one place for {name}, between {start} and {end}.")
    page.write_text(f"{parts[0]}{start}\n\n{text}\n\n{end}{parts[1]}", "utf-8")
