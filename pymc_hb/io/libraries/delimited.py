"""Spectra in a table: in its rows, in its columns, or with a row for each band of each."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from pymc_hb.errors import InputError
from pymc_hb.io.bands import is_counter, is_wavelength_name, to_nanometres
from pymc_hb.io.files import listing, plain
from pymc_hb.io.libraries.library import (
    NAME_HEADINGS,
    Library,
    as_fractions,
    from_series,
    has_series_in_columns,
    is_band_heading,
    is_band_property,
    is_percent,
    is_reflectance_name,
    is_wavelength_range,
    joined,
    looks_like_wavelengths,
    name_rank,
    without_other_rows,
)
from pymc_hb.io.tables import NumberFormat, Row, Sheet, is_missing, is_number, usual_width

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
    named = [i for i in range(width) if is_band_heading(header[i])]
    named = named or [i for i in text_columns if all(_BAND_NAME.fullmatch(r[i]) for r in body)]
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
        cells = list(names.cells)
        for i in (i for i in range(len(cells)) if is_percent(units[i]) or "cm" in units[i]):
            cells[i] += f" ({units[i].strip('()[]')})"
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
    words = (i for i in range(width) if not (is_number(first[i]) or is_missing(first[i])))
    if not all(_is_text(rest, column) for column in words):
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
        headings = [header[i] for i in bands]
        cells = [cell if is_number(cell) else re.sub(r"^\D+|\D+$", "", cell) for cell in headings]
        centres = _matrix(table, [Row(header.line, cells)], list(range(len(bands))))[0]
        are_numbered = np.all(centres % 1 == 0) and centres.min() < 200
        wavelengths = None if are_numbered else to_nanometres(centres, header[0])
    else:
        bands = [i for i in numeric if plain(header[i]) not in (*NAME_HEADINGS, "index")]
    others = text_columns or [column for column in numeric if column not in bands]
    others.sort(key=lambda column: name_rank(header[column]))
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
        is_amid = bands[0] < column < bands[-1]
        is_spoilt = is_amid or is_missing(heading) or re.search(r"^#|^inf|\d{3}|\d[.,]\d", heading)
        if column > 0 and is_spoilt and any(is_number(row[column]) for row in table.rows):
            raise InputError(
                f"{table.name}, line {header.line}: expected a wavelength at the top of column "
                f"{column + 1}, got {heading!r}."
            )


_ID = re.compile(r".*id|(sample|spectrum|scan|plot|rep(licate)?)(no|nr|number)?")


def read_long_form(
    table: Sheet, header: Row, body: list[Row], text_columns: list[int]
) -> Library | None:
    """None if each row is a band or a spectrum of its own."""
    columns = range(len(header.cells))
    axes = [i for i in columns if is_wavelength_name(header[i]) and i not in text_columns]
    if len(axes) > 2:
        return None
    axis = next(iter(axes or [i for i in columns if is_band_heading(header[i])]), None)
    if axis is None or (len(axes) == 2 and axes[1] > axis + 1):
        return None
    is_name = [plain(heading) in NAME_HEADINGS[:-1] for heading in header.cells]
    keys = [
        i
        for i in columns
        if (i in text_columns or is_name[i] or _ID.fullmatch(plain(header[i])))
        and (plain(header[i]) == "id" or not is_band_property(header[i]))
        and len({row[i] for row in body}) <= len(body) / 2
    ]
    keys.sort(key=lambda i: (name_rank(header[i]), i not in text_columns))
    repeats = len({row[axis] for row in body}) <= 0.6 * len(body)
    numbers = table.number_format([cell for row in body for cell in row.cells])
    taken = {*keys, *text_columns}
    others = [i for i in columns if i not in taken and not is_band_property(header[i])]
    others = [i for i in others if header[i]] or others
    values = [i for i in others if is_reflectance_name(header[i])] or others
    # Without repeats, a column of text may as well name the detector beside several spectra.
    is_named = bool(keys) and keys[0] in text_columns and is_name[keys[0]]
    is_generic = len(values) == 1 and is_reflectance_name(header[values[0]])
    if not (repeats or (keys and is_generic) or (is_named and len(values) == 1)):
        return None
    if len(values) != 1:
        raise InputError(
            f"{table.name} repeats its {header[axis]!r}, as a table with a row for each value does."
            " One column must then hold the values, but it has"
            f" {listing(header[i] for i in values)}. Name that one 'reflectance'."
        )
    groups = _spectra(table, header, body, keys, axis)
    if lone := [rows[0] for rows in groups.values() if len(rows) == 1]:
        raise InputError(
            f"{table.name}, line {lone[0].line}: no other row belongs to the same spectrum. Check"
            " the spelling of its name, or delete it."
        )
    parts = [_spectrum(numbers, header, x, axis, values[0], bool(axes)) for x in groups.values()]
    library = joined(table.name, parts)
    names = [key[0] if key else "" for key in groups]
    spectra = as_fractions(library.spectra, header[values[0]])
    return Library(spectra, names, library.wavelengths, library.band_names)


def _spectra(
    table: Sheet, header: Row, body: list[Row], keys: list[int], axis: int
) -> dict[tuple[str, ...], list[Row]]:
    """The rows of each spectrum, by the fewest columns that tell the spectra apart."""
    for count in range(min(1, len(keys)), len(keys) + 1):
        groups = defaultdict(list)
        for row in body:
            groups[tuple(" ".join(row[i].split()) for i in keys[:count])].append(row)
        # Overlapping detectors repeat a few wavelengths.
        if all(len({row[axis] for row in rows}) > 0.9 * len(rows) for rows in groups.values()):
            return groups
    raise InputError(
        f"{table.name} repeats its {header[axis]!r}, and no column says which spectrum each row"
        " belongs to. Add a column 'name' that differs between the spectra."
    )


def _spectrum(
    numbers: NumberFormat, header: Row, rows: list[Row], axis: int, value: int, is_nm: bool
) -> Library:
    values = np.array([[numbers.parse(row[value], row.line) for row in rows]])
    if not is_nm:
        return Library(values, band_names=[row[axis] for row in rows])
    wavelengths = to_nanometres([numbers.parse(row[axis], row.line) for row in rows], header[axis])
    if wavelengths is None:
        raise InputError(
            f"{numbers.file_name}: {header[axis]!r} has missing or negative wavelengths, in the"
            f" spectrum that starts on line {rows[0].line}."
        )
    return Library(values, wavelengths=wavelengths)
