"""Libraries whose spectra have attributes: EnMAP-Box's GeoJSON, and tables of their classes."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from pymc_hb.errors import InputError
from pymc_hb.io.files import plain
from pymc_hb.io.libraries.library import Library, joined
from pymc_hb.io.text.decoding import read_text
from pymc_hb.io.text.numbers import is_number
from pymc_hb.io.text.tables import TABLE_SUFFIXES, read_table, usual_width
from pymc_hb.io.wavelengths import to_nanometres


def _profile(properties: dict[str, Any]) -> dict[str, Any] | None:
    for value in properties.values():
        found = json.loads(value) if isinstance(value, str) and value.startswith("{") else value
        if isinstance(found, dict) and "y" in found:
            return found
    return None


def _records(path: Path) -> list[dict[str, Any]]:
    document = json.loads(read_text(path))
    features = document.get("features", ()) if isinstance(document, dict) else ()
    records = (feature.get("properties") or {} for feature in features)
    return [record for record in records if _profile(record)]


def read_profiles(path: Path) -> Library:
    """Each feature's profile has wavelengths in `x`, values in `y` and good bands in `bbl`."""
    records = _records(path)
    profiles = [profile for record in records if (profile := _profile(record))]
    if not profiles:
        raise InputError(f"{path.name} holds no spectra: no feature has a profile with x and y.")
    parts = [
        Library(
            np.where(profile.get("bbl") or True, np.array([profile["y"]], float), np.nan),
            [str({plain(k): v for k, v in record.items()}.get("name") or "")],
            to_nanometres(profile.get("x") or [], profile.get("xUnit") or ""),
        )
        for record, profile in zip(records, profiles, strict=True)
    ]
    return joined(path.name, parts)


def read_columns(path: Path, names: list[str], sheet: str | None) -> dict[str, list[str]]:
    """Attributes of the spectra `names`, from the library itself or a CSV of the same name."""
    if path.suffix.lower() in (".geojson", ".json"):
        records = _records(path)
        return {key: [str(record.get(key) or "") for record in records] for key in records[0]}
    table = path if path.suffix.lower() in TABLE_SUFFIXES else path.with_suffix(".csv")
    if not table.is_file():
        return {}
    rows = read_table(table, sheet if table == path else None).rows
    width = usual_width(rows)
    start = next(i for i, row in enumerate(rows) if len(row.cells) >= width)
    header, rows = rows[start], [row for row in rows[start + 1 :] if not row.is_comment]
    columns = {
        key: [" ".join(row[i].split()) for row in rows]
        for i, key in enumerate(header.cells)
        if not is_number(key)
    }
    # The table may be sorted otherwise than the library, list more spectra, or be in long form.
    for cells in columns.values():
        if set(names) <= set(cells) and len(set(cells)) == len(cells):
            order = [cells.index(name) for name in names]
            return {key: [column[i] for i in order] for key, column in columns.items()}
    if len(rows) == len(names):
        return columns
    for cells in (cells for cells in columns.values() if set(names) == set(cells)):
        return {
            key: [by_name[name] for name in names]
            for key, column in columns.items()
            if len(by_name := dict(zip(cells, column, strict=True)))
            == len(set(zip(cells, column, strict=True)))
        }
    return {}
