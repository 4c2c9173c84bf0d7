"""The cells of Excel and OpenDocument workbooks, as text."""

import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from pymc_hb.errors import InputError
from pymc_hb.io.files import find_name, first_bytes, obvious_name
from pymc_hb.io.text.decoding import normalised

_USUAL_SHEETS = ("labels", "training", "points", "spectra", "library", "data")


def is_workbook(path: Path) -> bool:
    """By its content: instruments and web sites save plain text as .xls."""
    start = first_bytes(path, 4)
    if start != b"PK\x03\x04":
        return start == b"\xd0\xcf\x11\xe0"
    with zipfile.ZipFile(path) as archive:
        return any(name.startswith(("xl/", "content.xml")) for name in archive.namelist())


def read_cells(path: Path, sheet: str | None, option: str) -> list[list[str]]:
    """The rows of `sheet`, or else of the only sheet that holds numbers."""
    from python_calamine import CalamineWorkbook, PasswordError, SheetVisibleEnum

    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
    except PasswordError as error:
        raise InputError(f"{path.name} is protected by a password.") from error
    names, where = book.sheet_names, {"where": path.name, "option": option}
    shown = [x.name for x in book.sheets_metadata if x.visible == SheetVisibleEnum.Visible]
    names = (shown or names) if sheet is None else [find_name(sheet, names, **where)]
    sheets = {n: book.get_sheet_by_name(n).to_python(skip_empty_area=False) for n in names}
    filled = [name for name, rows in sheets.items() if any(map(any, rows))]
    numeric = [
        name
        for name in filled
        if any(isinstance(cell, int | float) for row in sheets[name] for cell in row)
    ]
    rows = sheets[obvious_name(numeric or filled or names[:1], _USUAL_SHEETS, **where)]
    return [list(map(_as_text, row)) for row in rows]


def _as_text(cell: Any) -> str:
    if not isinstance(cell, float):
        return normalised(str(int(cell) if isinstance(cell, bool) else cell))
    text = np.format_float_positional(cell, trim="-")
    # Beside text with decimal commas, 1.234 would be read as a thousand and more.
    return text + "0" if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text) else text
