"""The flags, in groups. A field is named after its flag, and None means that it was not given."""

import shlex
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, make_dataclass
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Group, Parameter

from pymc_hb.settings import OF_READING, RETIRED, About, Schedule, Settings


def flag(text: str, metavar: str | None = None, **more: Any) -> Parameter:
    return Parameter(help=text, metavar=metavar, **more)


def _group(title: str, order: int) -> Parameter:
    return Parameter(name="*", group=Group(title, sort_key=order))


Out = Annotated[Path, flag("The folder for the results.", "DIR")]
Overwrite = Annotated[bool, flag("Replace earlier results.", negative=())]
Images = Annotated[
    list[str], flag("An image, a product, an address or a STAC item, or several to stack.")
]
Evidence = Annotated[
    str | None,
    flag("A raster of class probabilities from another program, a band a class.", "FILE"),
]
Features = Annotated[
    str | None, flag("A raster of your own features, such as elevation, on any grid.", "FILE")
]
Outline = Annotated[str | None, flag("Map only what lies inside these polygons.", "FILE")]
RunPath = Annotated[Path, flag("A run.nc, or the folder that holds it.")]


@_group("Image", 1)
@dataclass(frozen=True)
class ImageOptions:
    variable: Annotated[str | None, flag("The array, in a file with several.", "NAME")] = None
    mask: Annotated[
        str | None, flag("Leave out pixels where this is not 0, or in its polygons.", "FILE")
    ] = None
    mask_values: Annotated[
        str | None, flag("The mask's values to leave out: 0, or 3,8,9, or '>=50'.", "RULE")
    ] = None
    exclude_bands: Annotated[str | None, flag("Counted from 1: 1-5,108.", "LIST")] = None
    time: Annotated[str | None, flag("One date of a time series. By default all.", "DATE")] = None
    pixel_size: Annotated[
        float | None, flag("That of the result, for files of several.", "SIZE")
    ] = None
    mosaic: Annotated[bool | None, flag("Join the files as adjacent tiles.", negative=())] = None
    bounds: Annotated[
        str | None,
        flag(
            "Read only this window, or that of a polygon file.",
            "W,S,E,N|FILE",
            allow_leading_hyphen=True,
        ),
    ] = None


@_group("Label file", 2)
@dataclass(frozen=True)
class LabelFileOptions:
    label_field: Annotated[str | None, flag("The attribute with the classes.", "NAME")] = None
    name_field: Annotated[str | None, flag("The attribute with their names.", "NAME")] = None
    label_variable: Annotated[
        str | None, flag("The array, layer or sheet with labels.", "NAME")
    ] = None
    zero_is_class: Annotated[bool | None, flag("Take a raster's 0 as a class.", negative=())] = None


@_group("Old map", 2)
@dataclass(frozen=True)
class OldMapOptions:
    old_map: Annotated[
        list[str] | None,
        flag(
            "An earlier land-cover map: a raster, polygons or a run's folder. Repeat it for tiles.",
            "FILE",
        ),
    ] = None
    old_map_field: Annotated[str | None, flag("The attribute with its codes.", "NAME")] = None
    legend: Annotated[str | None, flag("A table of its codes and their classes.", "CSV")] = None
    old_image: Annotated[str | None, flag("The image of its date.", "FILE")] = None


@_group("Endmembers", 3)
@dataclass(frozen=True)
class EndmemberOptions:
    endmembers: Annotated[
        str | None,
        flag("A library, pure polygons, the word labels, or how many to extract.", "FILE|N"),
    ] = None
    match: Annotated[str | None, flag("A library to name the found endmembers by.", "FILE")] = None
    select_endmembers: Annotated[str | None, flag("Names, or indices from 0.", "LIST")] = None
    materials: Annotated[
        str | None,
        flag(
            "The library's column that names each spectrum's material, for cover fractions.", "NAME"
        ),
    ] = None
    endmember_variable: Annotated[str | None, flag("The array with the spectra.", "NAME")] = None


_TEXT_FLAGS = {
    "confidence": "NUMBER|FILE",
    "class_proportions": "3,1,...",
    "other_bands": "LIST",
    "maps": "LIST",
    "memory_limit": "SIZE",
    "scheduler": "ADDRESS",
}


def _flags(title: str, order: int, about: Mapping[str, About], names: Iterable[str]) -> Any:
    """A group with a flag for each of the keywords `names`."""
    parts = []
    for name in names:
        kind, metavar = about[name].kind, _TEXT_FLAGS.get(name)
        if isinstance(kind, tuple):
            metavar = "|".join(map(str, kind))
            kind = type(kind[0])
        elif isinstance(kind, str):
            kind = str if metavar else bool
        described = flag(about[name].text, metavar, show=name not in RETIRED)
        parts.append((name, Annotated[kind | None, described], None))
    group = make_dataclass(title.replace(" ", "_"), parts, frozen=True)
    group.__module__ = __name__  # Python 3.11 says "types", which cyclopts would not look into.
    return _group(title, order)(group)


ModelOptions: Any = _flags("Model", 4, Settings.about(), Settings.about())
_CHANGEABLE = [name for name in Settings.about() if name not in ("preset", *OF_READING)]
ChangedOptions: Any = _flags("Changes to the model", 4, Settings.about(), _CHANGEABLE)
_SAMPLING = ("draws", "tune", "chains", "keep_every", "maps")
SamplingOptions: Any = _flags("Sampling", 5, Schedule.about(), _SAMPLING)
_RUNNING = ("seed", "cores", "progress", "full", "memory_limit", "scheduler")
RunningOptions: Any = _flags("Running", 6, Schedule.about(), _RUNNING)


def given(*groups: Any) -> dict[str, Any]:
    """The flags that the user set. A group in which none was set may be None."""
    values = {f.name: getattr(group, f.name) for group in groups if group for f in fields(group)}
    return {name: value for name, value in values.items() if value is not None}


def command_line(words: Iterable[object], flags: Mapping[str, Any]) -> str:
    """A shell command. A tuple is a flag that repeats, and a list is one value with commas.

    Addresses lose their credentials, because the command is shown in the report.
    """
    from pymc_hb.io.files import without_secrets

    tokens = ["pymc-hb", *(f"./{word}" if str(word)[0] == "-" else str(word) for word in words)]
    for name, values in flags.items():
        option = name.replace("_", "-")
        for value in values if isinstance(values, tuple) else [values]:
            if isinstance(value, bool):
                tokens.append(f"--{option}" if value else f"--no-{option}")
            elif value is not None:
                text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
                tokens += [f"--{option}={text}"] if text[:1] == "-" else [f"--{option}", text]
    return shlex.join(map(without_secrets, tokens))
