"""Class ids, class names and confidences from the attributes of features."""

import re
import unicodedata
from collections import Counter
from typing import Any

import numpy as np

from pymc_hb.errors import MAX_CLASSES, InputError, warn_input
from pymc_hb.io.files import find_name, listing, plain
from pymc_hb.io.labels.origins import CHECKED
from pymc_hb.io.shapes import Shapes
from pymc_hb.io.tables import is_missing, is_number

_FIELD_OPTION = "field (--label-field)"
_NAME_OPTION = "name_field (--name-field)"
_CONFIDENCE_OPTION = "confidence_field (--confidence-field)"
_CLASS_FIELD = re.compile(
    r"(class|classe|clase|klasse|label|category|landcover|cover|lc|lulc)(id|name|code|value)?"
)


def classes(
    features: Shapes, field: str | None, confidence_field: str | None, name_field: str | None
) -> tuple[np.ndarray, dict[int, str], dict[str, Any]]:
    """The class id of each feature (NaN for none), the classes' names, and how the file has them.

    That is the ``keys`` of the fields which go with the class, and whether it ``has_ids``.
    """
    if name_field is not None:
        fields = list(features.fields)
        name_field = find_name(name_field, fields, where=features.name, option=_NAME_OPTION)
    if field is None:
        field = _obvious_field(features, [confidence_field or "", name_field or ""])
    else:
        field = find_name(field, list(features.fields), where=features.name, option=_FIELD_OPTION)
    cells = features.fields[field]
    is_text = features.typed is not None and features.typed[field].dtype == object
    ids = _numbers(features, field) if _is_numeric(cells) else None
    # Codes such as 1.1 are names, where the file types them as text.
    # So are those with more digits than a float holds.
    has_ids = ids is not None and not np.any((is_text & (ids % 1 > 0)) | (ids >= 2**53))
    if ids is not None and has_ids:
        if (fractions := np.flatnonzero(ids % 1 > 0)).size:
            raise InputError(
                f"{features.place(fractions[0])}: {field!r} is {cells[fractions[0]]}, but classes "
                f"are whole numbers or text. Choose another field with {_FIELD_OPTION}."
            )
        names = _names_of_ids(features, field, ids)
    else:
        ids, names = _number_text_classes(features.name, cells, features.typed is not None)
        words = [name for name in names.values() if not is_number(name)]
        if 0 < len(words) < len(names):
            warn_input(
                f"{features.name}: {field!r} mixes numbers with text ({listing(words, limit=5)}), "
                "so all are taken as names and the classes get new ids."
            )
    count = np.unique(ids[~np.isnan(ids)]).size
    if not 0 < count <= MAX_CLASSES:
        raise InputError(
            f"{features.name}: {field!r} has {count} distinct values; expected 1 to {MAX_CLASSES} "
            f"classes. Choose another field with {_FIELD_OPTION}."
        )
    if name_field is not None:
        names = _given_names(features, name_field, ids, cells)
    small, names = with_small_ids(features.name, ids, names)
    keys = [n for n, x in features.fields.items() if count < len(cells) and _groups_alike(cells, x)]
    keys = list(dict.fromkeys([field, *keys]))
    return small, names, {"file": features.name, "keys": keys, "has_ids": has_ids and small is ids}


def _given_names(features: Shapes, field: str, ids: np.ndarray, codes: list[str]) -> dict[int, str]:
    names: dict[int, str] = {}
    for index, (value, name) in enumerate(zip(ids, features.fields[field], strict=True)):
        first = names.setdefault(int(value), name) if name and not np.isnan(value) else name
        if first.casefold() != name.casefold():
            raise InputError(
                f"{features.place(index)}: {field!r}, the {_NAME_OPTION}, calls the class"
                f" {codes[index]} both {first!r} and {name!r}. A class can have one name."
            )
    return names


def with_small_ids(
    file_name: str, ids: np.ndarray, names: dict[int, str]
) -> tuple[np.ndarray, dict[int, str]]:
    """Codes that a class map cannot hold become the names of classes that are numbered from 1."""
    codes = np.unique(ids[~np.isnan(ids)])
    if abs(codes).max() < 2**31:
        return ids, names
    warn_input(
        f"{file_name}: codes such as {codes[-1]:.0f} are too long for a class map. The classes are"
        " numbered from 1 in the order of their codes, and their names start with the codes."
    )
    named = (f"{code:.0f} {names.get(int(code), '')}".strip() for code in codes)
    return np.where(np.isnan(ids), np.nan, codes.searchsorted(ids) + 1), dict(enumerate(named, 1))


def confidences(features: Shapes, field: str, is_labelled: np.ndarray) -> np.ndarray:
    """The probability that each feature's label is right."""
    names = list(features.fields)
    field = find_name(field, names, where=features.name, option=_CONFIDENCE_OPTION)
    values = np.full(len(features.shapes), np.nan)
    for index in np.flatnonzero(is_labelled).tolist():
        cell = features.fields[field][index]
        number = cell.removesuffix("%").strip()
        if is_number(number):
            line = features.lines[index] if features.lines else index + 1
            values[index] = features.number_format.parse(number, line) / (100 if "%" in cell else 1)
        if not 0 <= values[index] <= 1:
            raise InputError(
                f"{features.place(index)}: {field!r}, the {_CONFIDENCE_OPTION}, must be a "
                f"probability from 0 to 1; got {cell or 'nothing'}."
            )
    return values


def _is_numeric(cells: list[str]) -> bool:
    return all(is_number(cell) or is_missing(cell) for cell in set(cells))


def _numbers(features: Shapes, field: str) -> np.ndarray:
    cells = features.fields[field]
    pairs = zip(cells, features.lines or range(1, len(cells) + 1), strict=True)
    return np.array([features.number_format.parse(cell, line) for cell, line in pairs])


def _groups_alike(first: list[str], second: list[str]) -> bool:
    """Whether two fields split the features into the same groups."""
    return len(set(first)) == len(set(second)) == len(set(zip(first, second, strict=True)))


def _obvious_field(features: Shapes, taken: list[str]) -> str:
    others = {name.casefold() for name in [*taken, CHECKED]}
    fields = {n: x for n, x in features.fields.items() if any(x) and n.casefold() not in others}
    if not fields:
        raise InputError(f"{features.name} has no attribute or column with classes.")
    likely = [name for name in fields if _CLASS_FIELD.fullmatch(plain(name))]
    are_alike = likely and all(_groups_alike(fields[likely[0]], fields[n]) for n in likely)
    if len(fields) > 1 and not are_alike:
        raise InputError(
            f"{features.name} has several fields: {listing(fields)}. Name the one with the "
            f"classes with {_FIELD_OPTION}."
        )
    chosen = (likely or list(fields))[0]
    # Where the file numbers its classes too, keep those numbers: the user's rasters have them.
    repeats = len(set(fields[chosen])) < len(fields[chosen])
    codes = [name for name in fields if repeats and plain(name) in ("id", "code", "value")]
    for name in (*likely, *codes):
        if _is_numeric(fields[name]) and _groups_alike(fields[name], fields[chosen]):
            return name
    return chosen


def _names_of_ids(features: Shapes, field: str, ids: np.ndarray) -> dict[int, str]:
    """Names from a text field that goes with the numeric one, as level_2 does with level_2_id."""
    codes = features.fields[field]
    for is_related in (
        lambda name: plain(field).startswith(name.removesuffix("name") or name),
        lambda name: _CLASS_FIELD.fullmatch(name) or name == "name",
    ):
        for name, cells in features.fields.items():
            if is_related(plain(name)) and not _is_numeric(cells) and _groups_alike(codes, cells):
                pairs = zip(ids, cells, strict=True)
                return {int(value): cell for value, cell in pairs if cell and np.isfinite(value)}
    return {}


def _number_text_classes(
    file_name: str, cells: list[str], has_nulls: bool
) -> tuple[np.ndarray, dict[int, str]]:
    # R writes NA into a table for no value. It is a class among other initials, or where the
    # format has a mark of its own for that. "None" can be a name anywhere.
    are_initials = all(re.fullmatch("[A-Z]{0,4}", cell) for cell in set(cells))
    names_too = ("none", "na") if has_nulls or are_initials else ("none",)
    spellings: dict[str, list[str]] = {}
    for cell, _ in Counter(cells).most_common():
        if not is_missing(cell) or cell.lower() in names_too:
            spellings.setdefault(cell.casefold(), []).append(cell)
    if mixed := [" = ".join(group) for group in spellings.values() if len(group) > 1]:
        warn_input(f"{file_name}: names that differ only in case are one class: {listing(mixed)}.")
    names = dict(enumerate(sorted(group[0] for group in spellings.values()), start=1))
    twins: dict[str, list[str]] = {}
    for name in names.values():
        bare = re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", name.casefold()))
        twins.setdefault(name if is_number(name) else bare.removesuffix("s"), []).append(name)
    if alike := [" and ".join(map(repr, group)) for group in twins.values() if len(group) > 1]:
        found = listing(alike)
        warn_input(
            f"{file_name}: these names are nearly the same, but are separate classes: {found}."
        )
    id_of = {name.casefold(): value for value, name in names.items()}
    return np.array([id_of.get(cell.casefold(), np.nan) for cell in cells], dtype=float), names
