"""Tables as people save them: workbooks, and text in any encoding, separator and number format."""

import codecs
import csv
import io
import re
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.files import find_name, first_bytes, listing, obvious_name

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LARGEST_FILE = 500_000_000


def read_text(path: Path, *, warn_of_code_page: bool = True) -> str:
    """The text of a file, with plain newlines and without invisible marks."""
    if path.stat().st_size > _LARGEST_FILE:
        raise InputError(f"{path.name} is too large for a text table or header.")
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path.name} is an archive or a document, and not a text file.")
    is_guess = False
    try:
        text = data.decode(_unicode_encoding(data))
    except UnicodeDecodeError:
        text, is_guess = data.decode("cp1252", "replace"), True
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path.name} is not a text file, nor in another supported format.")
    if is_guess and warn_of_code_page:
        example = re.search(r"\w*[^\x00-\x7f]\w*", text)
        warn_input(
            f"{path.name} is not UTF-8 and is read as Windows-1252. If {example and example[0]!r} "
            "is misspelt, save the file as UTF-8."
        )
    return normalised(text)


def normalised(text: str) -> str:
    text = re.sub("[\ufeff\u200b]", "", unicodedata.normalize("NFC", text))
    return re.sub(r"\r+\n|\r", "\n", text)


def _unicode_encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each digit and Latin letter.
    start = data[:200]
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:
            return encoding
    return "utf-8"


_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "–", "—", "?"}


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{grouping} '’\xa0\u202f]\d{{3}})+)"
    return re.compile(rf"[-+−]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+−]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either convention."""
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or says that it has no value."""
    return cell.lower() in _MISSING


@dataclass(frozen=True)
class NumberFormat:
    """The decimal mark of a file: ".", ",", or None where 1,234 could be read either way."""

    file_name: str
    decimal: str | None

    @classmethod
    def detect(cls, file_name: str, cells: list[str], separator: str) -> Self:
        """Take the mark from the cells that can only be read one way."""
        marks: set[str] = set()
        for cell in cells:
            if "," in cell or "." in cell:
                readings = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
                marks.update(readings if len(readings) == 1 else ())
        if marks:
            return cls(file_name, marks.pop() if len(marks) == 1 else None)
        if not any("," in cell and is_number(cell) for cell in cells):
            return cls(file_name, ".")
        # Spreadsheets only separate by semicolons where the comma is the decimal mark.
        has_points = any("." in cell and is_number(cell) for cell in cells)
        return cls(file_name, "," if separator == ";" and not has_points else None)

    def parse(self, cell: str, line: int) -> float:
        """The value of a cell; NaN if it is missing."""
        marks = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
        if not marks:
            if is_missing(cell):
                return np.nan
            where = f"{self.file_name}, line {line}"
            raise InputError(f"{where}: expected a number, got {cell[:40]!r}.")
        if len(marks) == 2 and self.decimal is None and ("," in cell or "." in cell):
            raise InputError(
                f"{self.file_name}, line {line}: {cell!r} could have a decimal mark or a thousands "
                "separator. Save the numbers with decimal points and no thousands separators."
            )
        mark = self.decimal if len(marks) == 2 and self.decimal else marks[0]
        return float(re.sub(rf"[^-+\deE{mark}]", "", cell.replace("−", "-")).replace(",", "."))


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
    kinds = {name: {type(cell) for row in sheets[name] for cell in row} for name in filled}
    numeric = [name for name in filled if kinds[name] & {int, float, bool}]
    rows = sheets[obvious_name(numeric or filled or names[:1], _USUAL_SHEETS, **where)]
    return [list(map(_as_text, row)) for row in rows]


def _as_text(cell: Any) -> str:
    if not isinstance(cell, float):
        return normalised(str(int(cell) if isinstance(cell, bool) else cell))
    text = np.format_float_positional(cell, trim="-")
    # Beside text with decimal commas, 1.234 would be read as a thousand and more.
    return text + "0" if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text) else text


TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
# In order of preference. A comma or space can also be part of a number.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLE_LINES = 200
_STUCK_NUMBERS = re.compile(r"[-+.,\de]+([;| \t]+[-+.,\de]+)+")
# A spreadsheet's errors (#VALUE!, #N/A) and numbered names (#3) are cells, not comments.
_COMMENT = re.compile(r"[#%](?![A-Z/0]+[!?]$|N/A$|\d)")


@dataclass(frozen=True)
class Row:
    """The trimmed cells of a line, without the empty ones at its end."""

    line: int
    cells: list[str]
    is_comment: bool = False

    def __getitem__(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Sheet:
    """The rows of a file that are not empty, titles and headers included."""

    name: str
    rows: list[Row]
    separator: str

    def number_format(self, cells: list[str]) -> NumberFormat:
        """How the numbers among these cells are written."""
        return NumberFormat.detect(self.name, cells, self.separator)

    def rows_under(self, header: Row) -> list[Row]:
        """Without comments, and without repeats of the `header`, whose columns they must fit."""
        below = (row for row in self.rows if row.line > header.line and not row.is_comment)
        rows = [row for row in below if row.cells != header.cells]
        self.check_width(rows, len(header.cells))
        return rows

    def warn_of_comments(self, start: int, width: int) -> None:
        """Point out comments after line `start` that may be rows whose name begins with #."""
        comments = (row for row in self.rows if row.is_comment and row.line > start)
        full = (row for row in comments if len(row.cells) == width)
        if lines := [row.line for row in full if any(map(is_number, row.cells))]:
            warn_input(f"{self.name}: skipped as comments (leading # or %): line {listing(lines)}.")

    def check_width(self, rows: list[Row], width: int) -> None:
        """Refuse rows whose cells cannot be assigned to `width` columns."""
        for row in rows:
            # Spaces cannot mark an empty cell, so there a short row is just as ambiguous.
            if len(row.cells) > width or (self.separator == " " and len(row.cells) < width):
                raise InputError(
                    f"{self.name}, line {row.line}: expected {width} cells, found "
                    f"{len(row.cells)}. Put quotes around a name or number that holds the "
                    f"separator {self.separator!r}."
                )


def read_table(path: Path, sheet: str | None = None, option: str = "a file with one") -> Sheet:
    """A text file split at the separator that it uses, or the `sheet` of a workbook."""
    if is_workbook(path):
        return _sheet(path.name, _rows(enumerate(read_cells(path, sheet, option), 1)), "\t")
    return split_text(path.name, read_text(path))


def split_text(name: str, text: str) -> Sheet:
    if declared := re.match(r'"?sep=(.)"?.*', text, re.IGNORECASE):  # Excel's first line.
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = _detect_separator(text)
    # A shape that is written as text may be longer than the module allows by default.
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    try:
        rows = _split(text, separator)
    except csv.Error as error:
        raise InputError(f"{name} is not a table: {error}.") from error
    broken = (row for row in rows if row.cells[-1].count("\n") > 1)
    if unclosed := next((row for row in broken if not row.cells[-1].endswith("}")), None):
        raise InputError(f"{name}, line {unclosed.line}: a quote is not closed on its line.")
    return _sheet(name, rows, separator)


def _sheet(name: str, rows: list[Row], separator: str) -> Sheet:
    if not rows:
        raise InputError(f"{name} is empty.")
    margin = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows)
    rows = [Row(row.line, row.cells[margin:], row.is_comment) for row in rows]
    return Sheet(name, rows, separator)


def usual_width(rows: list[Row]) -> int:
    """The most common number of cells; the larger one in a tie, since titles are short."""
    counts = Counter(len(row.cells) for row in rows if not row.is_comment)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def _split(text: str, separator: str) -> list[Row]:
    if separator == " ":
        text = text.replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    lines, line = [], 1
    for cells in reader:
        lines.append((line, cells))
        line = reader.line_num + 1
    return _rows(lines, drop_empty=separator == " ")


def _rows(lines: Iterable[tuple[int, list[str]]], drop_empty: bool = False) -> list[Row]:
    rows = []
    for line, raw_cells in lines:
        cells = [cell.strip() for cell in raw_cells]
        is_comment = bool(cells) and bool(_COMMENT.match(cells[0]))
        if is_comment:  # It may still be the header, as NumPy writes it.
            cells[0] = cells[0].lstrip("#% ")
        if drop_empty:
            cells = [cell for cell in cells if cell]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(line, cells, is_comment))
    return rows


def _detect_separator(text: str) -> str:
    """The separator that frees the most numbers in the first lines."""
    # The numbers within a shape that is written as text are no cells.
    text = re.sub(r'\([-+\d .,()eE]{7,}|"\{[\s\S]*?\}"(?!")|\{.*\}', "", text[:5_000_000])
    lines = [line[:5000] for line in text.split("\n") if re.search(r"\w", line)]
    sample = "\n".join(lines[:_SAMPLE_LINES])
    counts = {separator: _count_numbers(sample, separator) for separator in _SEPARATORS}
    # Spaces also free the numbers in names such as "soil 1", so any clean split comes first.
    if any(free and not stuck for key, (free, stuck) in counts.items() if key != " "):
        del counts[" "]
    merits = {separator: free - stuck for separator, (free, stuck) in counts.items()}
    best = max(merits, key=merits.__getitem__)
    if merits[best] > 0:
        return best
    return max(",\t;|", key=lambda separator: sum(separator in line for line in sample.split("\n")))


def _count_numbers(sample: str, separator: str) -> tuple[int, int]:
    """How many cells are one number, and how many are several stuck together, as "5;0" is."""
    try:
        rows = _split(sample, separator)
    except csv.Error:
        return 0, 0
    if usual_width(rows) < 2:
        return 0, 0
    cells = [cell for row in rows if not row.is_comment for cell in row.cells]
    others = [cell for cell in cells if not is_number(cell)]
    return len(cells) - len(others), sum(bool(_STUCK_NUMBERS.fullmatch(cell)) for cell in others)
