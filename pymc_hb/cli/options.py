"""The flags, in groups. A field is named after its flag, and None means that it was not given."""

import shlex
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Group, Parameter


def flag(text: str, metavar: str | None = None, **more: Any) -> Parameter:
    return Parameter(help=text, metavar=metavar, **more)


def _group(title: str, order: int) -> Parameter:
    return Parameter(name="*", group=Group(title, sort_key=order))


Out = Annotated[Path, flag("The folder for the results.", "DIR")]
Overwrite = Annotated[bool, flag("Replace earlier results.", negative=())]
Images = Annotated[list[str], flag("An image, or several files whose bands are stacked.")]
RunPath = Annotated[Path, flag("A run.nc, or the folder that holds it.")]


@_group("Image", 1)
@dataclass(frozen=True)
class ImageOptions:
    variable: Annotated[str | None, flag("The array, in a file with several.", "NAME")] = None
    mask: Annotated[str | None, flag("Leave out pixels where this is not 0.", "FILE")] = None
    exclude_bands: Annotated[str | None, flag("Counted from 1: 1-5,108.", "LIST")] = None


@_group("Label file", 2)
@dataclass(frozen=True)
class LabelOptions:
    label_field: Annotated[str | None, flag("The attribute with the classes.", "NAME")] = None
    label_variable: Annotated[str | None, flag("The array or layer with labels.", "NAME")] = None


@_group("Endmembers", 3)
@dataclass(frozen=True)
class EndmemberOptions:
    endmembers: Annotated[str | None, flag("A library, or how many to extract.", "FILE|N")] = None
    select_endmembers: Annotated[str | None, flag("Names, or indices from 0.", "LIST")] = None
    endmember_variable: Annotated[str | None, flag("The array with the spectra.", "NAME")] = None


@_group("Model", 4)
@dataclass(frozen=True)
class ModelOptions:
    """One for each field of `Settings`."""

    preset: Annotated[Literal["auto", "paper"] | None, flag("How to set what you leave.")] = None
    n_clusters: Annotated[int | None, flag("The number of clusters.")] = None
    confidence: Annotated[str | None, flag("How likely a label is right.", "NUMBER|FILE")] = None
    beta_clusters: Annotated[float | None, flag("Spatial smoothing of the clusters.")] = None
    beta_classes: Annotated[float | None, flag("Spatial smoothing of the classes.")] = None
    class_proportions: Annotated[str | None, flag("In the order of the ids: 3,1,1.", "LIST")] = None
    neighbours: Annotated[int | None, flag("A pixel's neighbours.", "4|8")] = None
    brightness: Annotated[bool | None, flag("Give each pixel its own brightness.")] = None
    n_features: Annotated[int | None, flag("Spectral components that clusters use.")] = None
    whiten: Annotated[bool | None, flag("Scale the components by their noise.")] = None
    smoothing: Annotated[int | None, flag("How far features are smoothed.")] = None
    covariance: Annotated[str | None, flag("Of the features.", "diagonal|shared|full")] = None
    heavy_tails: Annotated[bool | None, flag("Make clusters robust to outliers.")] = None
    screen_patches: Annotated[bool | None, flag("Set aside outvoted patches.")] = None
    sum_out: Annotated[bool | None, flag("Sum out the clusters to draw classes.")] = None
    clean_start: Annotated[bool | None, flag("Start without the doubtful labels.")] = None
    tempering: Annotated[float | None, flag("The weight of a pixel's evidence.")] = None
    teachers: Annotated[str | None, flag("Whom clusters learn from.", "all|agreeing|given")] = None
    patch_discount: Annotated[float | None, flag("Down-weight labels in large patches.")] = None
    abundance_evidence: Annotated[bool | None, flag("Let abundances inform clusters.")] = None
    exact: Annotated[bool | None, flag("Sample the declared posterior exactly.")] = None


@_group("Sampling", 5)
@dataclass(frozen=True)
class SamplingOptions:
    draws: Annotated[int | None, flag("Draws kept from each chain.")] = None
    tune: Annotated[int | None, flag("Draws discarded before those.")] = None
    chains: Annotated[int | None, flag("The number of chains.")] = None
    keep_every: Annotated[int | None, flag("Also save every n-th draw of all pixels.")] = None


@_group("Running", 6)
@dataclass(frozen=True)
class RunningOptions:
    """What `fit` and `predict` both take."""

    seed: Annotated[int | None, flag("Makes the run repeatable.")] = None
    cores: Annotated[int | None, flag("How many to use. By default, all.")] = None
    progress: Annotated[bool | None, flag("Show a progress bar, as by default.")] = None
    memory_limit: Annotated[str | None, flag("Work in tiles above this: 2GB.", "SIZE")] = None
    scheduler: Annotated[str | None, flag("A Dask scheduler for the tiles.", "ADDRESS")] = None


def given(*groups: Any) -> dict[str, Any]:
    """The flags that the user set. A group in which none was set may be None."""
    values = {f.name: getattr(group, f.name) for group in groups if group for f in fields(group)}
    return {name: value for name, value in values.items() if value is not None}


def command_line(words: Iterable[object], flags: Mapping[str, Any]) -> str:
    """A shell command. A tuple is a flag that repeats, and a list is one value with commas."""
    tokens = ["pymc-hb", *(f"./{word}" if str(word)[0] == "-" else str(word) for word in words)]
    for name, values in flags.items():
        option = name.replace("_", "-")
        for value in values if isinstance(values, tuple) else [values]:
            if isinstance(value, bool):
                tokens.append(f"--{option}" if value else f"--no-{option}")
            elif value is not None:
                text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
                tokens += [f"--{option}={text}"] if text[:1] == "-" else [f"--{option}", text]
    return shlex.join(tokens)
