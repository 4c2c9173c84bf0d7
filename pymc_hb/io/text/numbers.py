"""Numbers with a decimal point or comma, and with or without thousands separators."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_hb.errors import InputError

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
            raise InputError(
                f"{self.file_name}, line {line}: expected a number, got {cell[:40]!r}."
            )
        if len(marks) == 2 and self.decimal is None and ("," in cell or "." in cell):
            raise InputError(
                f"{self.file_name}, line {line}: {cell!r} could have a decimal mark or a thousands "
                "separator. Save the numbers with decimal points and no thousands separators."
            )
        mark = self.decimal if len(marks) == 2 and self.decimal else marks[0]
        return float(re.sub(rf"[^-+\deE{mark}]", "", cell.replace("−", "-")).replace(",", "."))
