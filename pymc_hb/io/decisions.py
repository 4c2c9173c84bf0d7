"""The column `decision` of the labels to check, read back as a spreadsheet or a GIS saved it."""

import re
from typing import Any

import pandas as pd

from pymc_hb.errors import InputError
from pymc_hb.io.classes import ClassTable
from pymc_hb.io.files import existing_path, is_path, listing, plain, reading
from pymc_hb.io.layers import read_layer
from pymc_hb.io.tables import TABLE_SUFFIXES, read_table

KEEP, DROP = "keep", "drop"
MARKS = ("row", "column", "pixels", "given_class")
"""With its number, they tell a patch from those of other runs."""
# A shapefile cuts names to ten letters.
_NAMES = {plain(x): name for name in ("patch", "decision", *MARKS) for x in (name, name[:10])}


def _text(cell: Any) -> str:
    return "" if pd.isna(cell) else " ".join(str(cell).split())


def _whole(text: str) -> int | None:
    match = re.fullmatch(r"([-+]?\d+)(?:[.,]0{0,2})?|(\d{1,3}(?:[,. ']\d{3})+)", text)
    return int(re.sub(r"[,. ']", "", match[1] or match[2])) if match else None


def _read(source: Any) -> tuple[str, pd.DataFrame]:
    if not is_path(source):
        if not isinstance(source, pd.DataFrame):
            raise InputError("decisions must be the table of label_issues, or its file.")
        return "The table of decisions", source
    with reading(path := existing_path(source)):
        if path.suffix.lower() not in TABLE_SUFFIXES:
            return path.name, pd.DataFrame(read_layer(path)[1])
        sheet = read_table(path)
    header = next((r for r in sheet.rows if "patch" in map(plain, r.cells)), sheet.rows[0])
    rows = sheet.rows_under(header)
    cells = [[row[i] for i in range(len(header.cells))] for row in rows]
    return path.name, pd.DataFrame(cells, columns=header.cells)


def _meaning(text: str, names: dict[int, str]) -> str | int | None:
    if text.casefold() in (KEEP, DROP):
        return text.casefold()
    if (number := _whole(text)) in names:
        return number
    return ClassTable(names).id_of(text)


def read_decisions(source: Any, patches: pd.DataFrame, names: dict[int, str]) -> dict[int, Any]:
    """By patch: KEEP, DROP or a class id. `patches` holds the `MARKS` of the run's own."""
    where, table = _read(source)
    table = table.rename(columns=lambda name: _NAMES.get(plain(str(name)), name))
    table = table.loc[:, ~table.columns.duplicated()]
    if lacking := [name for name in ("patch", "decision") if name not in table]:
        raise InputError(
            f"{where} has no column {' or '.join(lacking)}, only {listing(map(str, table))}."
            " Fill in the run's label_issues, or download the decisions from its report."
        )
    marks, found = [name for name in MARKS if name in table], dict[int, Any]()
    for cells in table[["patch", "decision", *marks]].astype(object).itertuples(index=False):
        number, text, *stated = map(_text, cells)
        if not (number or text):
            continue
        patch = _whole(number)
        if patch not in patches.index or any(
            cell and _whole(cell) != patches.at[patch, name]
            for name, cell in zip(marks, stated, strict=True)
        ):
            raise InputError(
                f"{where} belongs to another run: its patch {number or 'without a number'} is not"
                " that patch of this run's labels. Give it to the run whose folder it came from."
            )
        if not text or (text.casefold() in ("na", "null") and _meaning(text, names) is None):
            continue
        if (decision := _meaning(text, names)) is None:
            raise InputError(
                f"{where}, patch {patch}: {text!r} is an unknown class. A decision is empty, keep,"
                f" drop, or one of {ClassTable(names)}."
            )
        assert patch is not None
        if found.setdefault(patch, decision) != decision:
            raise InputError(f"{where} has two different decisions on patch {patch}.")
    return found
