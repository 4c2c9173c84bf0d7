"""Spectra in the rows or the columns of a text table."""

import re
from dataclasses import replace

import numpy as np

from pymc_hb.errors import InputError
from pymc_hb.io.files import plain
from pymc_hb.io.libraries.headings import (
    NAME_HEADINGS,
    as_fractions,
    is_band_heading,
    is_band_property,
    is_percent,
    is_reflectance_name,
)
from pymc_hb.io.libraries.library import (
    Library,
    from_series,
    has_series_in_columns,
    is_wavelength_range,
    looks_like_wavelengths,
    without_other_rows,
)
from pymc_hb.io.libraries.long_form import read_long_form
from pymc_hb.io.text.numbers import is_missing, is_number
from pymc_hb.io.text.tables import Row, Sheet, usual_width
from pymc_hb.io.wavelengths import is_counter, is_wavelength_name, to_nanometres

_BAND_NAME = re.compile(r"(sr_)?(b|band)[ _]?\d+a?", re.IGNORECASE)
_BAND_HEADING = re.compile(
    r"(?:x|b|r|wl|wvl|band|channel|wavelength)?[ _]?(\d+(?:[.,]\d+)?)[ _]?(?:nm|[uµμ]m)?",
    re.IGNORECASE,
)
_UNIT = re.compile(r"[(\[].*[)\]]|nm|[uµμ]m|%|percent|cm-1|-|reflectance|units?|", re.IGNORECASE)


def read_table_library(table: Sheet, band_counts: set[int]) -> Library:
    """Read a table of spectra, whichever way it runs."""
    header, body = _header_and_body(table)
    library = _by_layout(table, header, body, band_counts)
    # Between the title and the values, a line may state the unit of them all.
    above = [row for row in table.rows if row.line < body[0].line]
    lines = [" ".join(row.cells) for row in above if not header or row.line != header.line]
    if any(re.search("(?i)units?|reflect", line) and is_percent(line) for line in lines):
        return replace(library, spectra=as_fractions(library.spectra, "%"))
    return library


def _by_layout(table: Sheet, header: Row | None, body: list[Row], band_counts: set[int]) -> Library:
    width = len(header.cells) if header else max(len(body[0].cells), usual_width(body))
    table.check_width(body, width)
    table.warn_of_comments((header or body[0]).line, width)
    text_columns = [column for column in range(width) if _is_text(body, column)]
    if header is None and _is_numeric_header(table, body, text_columns, width):
        header, body = body[0], body[1:]
        text_columns = [column for column in range(width) if _is_text(body, column)]
    if not body:
        raise InputError(f"{table.name} has a header but no spectra.")
    numeric = [column for column in range(width) if column not in text_columns]
    if header is None:
        matrix = _matrix(table, body, numeric)
        if text_columns:
            return from_series(table.name, matrix, [row[text_columns[0]] for row in body])
        in_columns = has_series_in_columns(matrix, band_counts)
        return from_series(table.name, matrix.T if in_columns else matrix, None)
    if library := read_long_form(table, header, body, text_columns):
        return library
    named = [i for i in range(width) if is_band_heading(header[i])] or [
        i for i in text_columns if all(_BAND_NAME.fullmatch(row[i]) for row in body)
    ]
    if _has_spectra_in_rows(header, text_columns, numeric) and not named:
        return _from_rows(table, header, body, text_columns, numeric)
    library = from_series(table.name, _matrix(table, body, numeric).T, [header[i] for i in numeric])
    names = [row[min(named, key=numeric.__contains__)] for row in body] if named else []
    # Numbers that rise in step only count the rows, perhaps from 0.
    if all(map(str.isdecimal, names)) and np.all(np.diff(np.array(names, int)) == 1):
        return library
    return replace(library, band_names=names)


def _header_and_body(table: Sheet) -> tuple[Row | None, list[Row]]:
    """The rows from the first one of numbers on, and the row of text that names their columns."""
    data = [row for row in table.rows if not row.is_comment]
    # Instruments write settings, numbers among them, above the line that names the columns.
    for index, row in enumerate(data[:-1]):
        if is_wavelength_name(row[0]) and not is_number(row[1]) and is_number(data[index + 1][0]):
            data = data[index:]
            break
    counts = [sum(map(is_number, row.cells)) for row in data]
    if not any(counts):
        raise InputError(f"{table.name} holds no spectra: it has no numbers.")
    usual = np.median([count for count in counts if count])
    # A title may hold a number or two; a row of the table has most of them, or starts with one.
    first = next(
        row
        for row, count in zip(data, counts, strict=True)
        if count > usual / 2 or (count and all(is_number(c) or is_missing(c) for c in row.cells))
    )
    first = _with_spoilt_rows(data, first)
    body = [row for row in data if row.line >= first.line]
    width = usual_width(body)
    above = [row for row in table.rows if row.line < first.line]
    if len(above) > 1 and all(_UNIT.fullmatch(cell) for cell in above[-1].cells):
        units, names = above.pop(), above.pop()
        cells = [
            f"{cell} ({units[i].strip('()[]')})"
            if is_percent(units[i]) or "cm" in units[i]
            else cell
            for i, cell in enumerate(names.cells)
        ]
        above.append(replace(names, cells=cells))
    elif len(above) > 1 and sum(map(is_wavelength_name, above[-1].cells)) > 1:
        above[-1] = _with_names_above(above[-2], above[-1])
    if not above or _is_heading_with_numbers(first):
        return None, body
    header = above[-1]
    # Longer than most rows, it is the header if a column is mostly empty, and a title otherwise.
    if len(header.cells) in (width, max(len(row.cells) for row in body)):
        return header, [row for row in body if row.cells != header.cells]
    is_of_bands = is_wavelength_name(header[0]) or is_band_heading(header[0])
    if is_of_bands and len(header.cells) > 1 and not header.is_comment:
        if table.separator != " " and len(header.cells) > width:
            return header, body
        table.check_width([header, *body], width if table.separator == " " else len(header.cells))
    if len(header.cells) == width - 1 > 1 and not header.is_comment and table.separator != " ":
        # R and pandas leave out the heading of the first column.
        return Row(header.line, ["", *header.cells]), body
    return None, body


def _with_spoilt_rows(rows: list[Row], first: Row) -> Row:
    """The row after the header, even if it lacks too many numbers to have been found `first`."""
    start = stop = rows.index(first)
    while start and not _is_heading_with_numbers(row := rows[start - 1]):
        has_values = any(is_number(cell) or (cell and is_missing(cell)) for cell in row.cells[1:])
        if not has_values or all(map(_UNIT.fullmatch, row.cells)):
            break
        start -= 1
    header = rows[start - 1].cells if 0 < start < stop else []
    is_header = len(header) == len(first.cells) and not any(map(is_number, header))
    return rows[start] if is_header and not _is_heading_with_numbers(first) else first


def _with_names_above(names: Row, header: Row) -> Row:
    """Spreadsheets put each spectrum's name over its pair of wavelength and reflectance."""
    pairs = range(1, len(header.cells), 2)
    if not all(is_reflectance_name(header[i]) and (names[i - 1] or names[i]) for i in pairs):
        return header
    cells = list(header.cells)
    for i in pairs:
        cells[i] = (names[i - 1] or names[i]) + (" (%)" if is_percent(header[i]) else "")
    return replace(header, cells=cells)


def _is_heading_with_numbers(row: Row) -> bool:
    return bool(row[0]) and (plain(row[0]) in NAME_HEADINGS[:-1] or is_wavelength_name(row[0]))


def _is_text(rows: list[Row], column: int) -> bool:
    """Most cells decide, so that a mistyped number is reported and its column is not lost."""
    cells = [row[column] for row in rows if not is_missing(row[column])]
    return 2 * sum(map(is_number, cells)) < len(cells)


def _matrix(table: Sheet, rows: list[Row], columns: list[int]) -> np.ndarray:
    numbers = table.number_format([cell for row in table.rows for cell in row.cells])
    values = [[numbers.parse(row[column], row.line) for column in columns] for row in rows]
    return np.array(values, dtype=float).reshape(len(rows), len(columns))


def _is_numeric_header(table: Sheet, body: list[Row], text_columns: list[int], width: int) -> bool:
    """Whether the first row heads the columns although it holds numbers, such as wavelengths."""
    first, rest = body[0], body[1:]
    if not rest:
        return _is_heading_with_numbers(first)
    if any(
        not is_number(first[i]) and not is_missing(first[i]) and not _is_text(rest, i)
        for i in range(width)
    ):
        return True
    columns = [column for column in range(width) if is_number(first[column])]
    if not first[0] or _is_heading_with_numbers(first):
        return bool(columns)
    if not text_columns:
        return False
    matrix = _matrix(table, body, columns)
    if np.any(matrix[0] > 1) and looks_like_wavelengths(matrix[0], matrix[1:]):
        return True
    if is_wavelength_range(matrix[0]) and matrix[0].max() > 2:
        raise InputError(
            f"{table.name}, line {first.line}: this could be wavelengths or a spectrum. Start the "
            "line with 'name' if it is wavelengths; otherwise add a header: name, b1, b2, ..."
        )
    return False


def _band_heading(cell: str) -> float:
    match = _BAND_HEADING.fullmatch(cell)
    return float(match[1].replace(",", ".")) if match else np.nan


def _has_spectra_in_rows(header: Row, text_columns: list[int], numeric: list[int]) -> bool:
    if any(is_wavelength_name(header[column]) for column in numeric):
        return False
    if text_columns:
        heading = header[text_columns[0]]
        return not (is_band_property(heading) and plain(heading).startswith(("band", "channel")))
    headings = [header[column] for column in numeric[1:]]
    centres = np.array([_band_heading(cell) for cell in headings])
    are_bands = all(re.match("b|channel", cell, re.IGNORECASE) for cell in headings)
    return is_wavelength_range(centres) or (are_bands and is_counter(centres - centres[:1]))


def _from_rows(
    table: Sheet, header: Row, body: list[Row], text_columns: list[int], numeric: list[int]
) -> Library:
    # Other columns of numbers, such as an id or a latitude, are not bands.
    bands = [i for i in numeric if is_number(header[i]) or np.isfinite(_band_heading(header[i]))]
    if any(_BAND_NAME.fullmatch(header[i]) for i in numeric):  # B8A is among them.
        bands = [i for i in numeric if i in bands or _BAND_NAME.fullmatch(header[i])]
    wavelengths = None
    if bands:
        _check_other_columns(table, header, [i for i in numeric if i not in bands], bands)
        cells = [
            header[i] if is_number(header[i]) else re.sub(r"^\D+|\D+$", "", header[i])
            for i in bands
        ]
        centres = _matrix(table, [Row(header.line, cells)], list(range(len(bands))))[0]
        are_numbered = np.all(centres % 1 == 0) and centres.min() < 200
        wavelengths = None if are_numbered else to_nanometres(centres, header[0])
    else:
        bands = [i for i in numeric if plain(header[i]) not in (*NAME_HEADINGS, "index")]
    others = text_columns or [column for column in numeric if column not in bands]
    ranks = {heading: rank for rank, heading in enumerate(NAME_HEADINGS[:-1])}
    others.sort(key=lambda column: ranks.get(plain(header[column]), len(ranks)))
    body = [row for row in body if row.cells != header.cells]
    names = [row[others[0]] for row in body] if others else None
    matrix = _matrix(table, body, bands)
    if wavelengths is None:  # They may be in a row of their own.
        headings = [header[i] for i in bands]
        are_counted = all(map(is_number, headings))
        library = from_series(table.name, matrix, names)
        return library if are_counted else replace(library, band_names=headings)
    return without_other_rows(table.name, Library(matrix, names, wavelengths))


def _check_other_columns(table: Sheet, header: Row, others: list[int], bands: list[int]) -> None:
    """Refuse a column of numbers that is probably a band with a spoilt heading."""
    for column in others:
        heading = header[column]
        if (
            column > 0
            and any(is_number(row[column]) for row in table.rows)
            and (
                bands[0] < column < bands[-1]
                or is_missing(heading)
                or re.search(r"^#|^inf|\d{3}|\d[.,]\d", heading)
            )
        ):
            raise InputError(
                f"{table.name}, line {header.line}: expected a wavelength at the top of column "
                f"{column + 1}, got {heading!r}."
            )
