"""Tables with a row for each band of each spectrum, as R and databases keep them."""

import re
from collections import defaultdict

import numpy as np

from pymc_hb.errors import InputError
from pymc_hb.io.files import listing, plain
from pymc_hb.io.libraries.headings import (
    NAME_HEADINGS,
    as_fractions,
    is_band_heading,
    is_band_property,
    is_reflectance_name,
)
from pymc_hb.io.libraries.library import Library, joined
from pymc_hb.io.text.numbers import NumberFormat
from pymc_hb.io.text.tables import Row, Sheet
from pymc_hb.io.wavelengths import is_wavelength_name, to_nanometres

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
    ranks = {heading: rank for rank, heading in enumerate(NAME_HEADINGS[:-1])}
    keys = [
        i
        for i in columns
        if (i in text_columns or plain(header[i]) in ranks or _ID.fullmatch(plain(header[i])))
        and (plain(header[i]) == "id" or not is_band_property(header[i]))
        and len({row[i] for row in body}) <= len(body) / 2
    ]
    keys.sort(key=lambda i: (ranks.get(plain(header[i]), len(ranks)), i not in text_columns))
    repeats = len({row[axis] for row in body}) <= 0.6 * len(body)
    numbers = table.number_format([cell for row in body for cell in row.cells])
    others = [
        i for i in columns if i not in (*keys, *text_columns) and not is_band_property(header[i])
    ]
    others = [i for i in others if header[i]] or others
    values = [i for i in others if is_reflectance_name(header[i])] or others
    # Without repeats, a column of text may as well name the detector beside several spectra.
    is_named = bool(keys) and keys[0] in text_columns and plain(header[keys[0]]) in ranks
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
    parts = [
        _spectrum(numbers, header, rows, axis, values[0], bool(axes)) for rows in groups.values()
    ]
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
