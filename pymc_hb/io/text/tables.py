"""Text to rows of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.files import listing
from pymc_hb.io.text.decoding import read_text
from pymc_hb.io.text.numbers import NumberFormat, is_number
from pymc_hb.io.text.workbooks import is_workbook, read_cells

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

    def warn_of_comments(self, start: int, width: int) -> None:
        """Point out comments after line `start` that may be rows whose name begins with #."""
        comments = (row for row in self.rows if row.is_comment and row.line > start)
        if lines := [
            row.line
            for row in comments
            if len(row.cells) == width and any(map(is_number, row.cells))
        ]:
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
