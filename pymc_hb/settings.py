"""Every keyword of a fit, with its meaning and its limits. None stands for one left open.

The checks, the docstrings of `fit`, `build_model` and `refit`, and the command's help all come
from here. It imports no NumPy, so that `--help` is quick.
"""

import os
import random
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any, Self, TypeVar

from pymc_hb.errors import MAX_CLUSTERS, InputError

F = TypeVar("F", bound=Callable)


@dataclass(frozen=True)
class About:
    """`kind` is int, float, bool, a tuple of choices, or words for a value checked elsewhere."""

    kind: Any
    text: str
    low: float = 0
    high: float = float("inf")

    @property
    def values(self) -> str:
        if isinstance(self.kind, tuple):
            return " or ".join(map(repr, self.kind))
        if self.kind not in (int, float):
            return "True or False" if self.kind is bool else self.kind
        upper = " up" if self.high == float("inf") else f" to {self.high}"
        return f"a {('whole ' if self.kind is int else '')}number from {self.low}{upper}"

    def check(self, name: str, value: Any) -> None:
        if self.kind in (int, float):
            is_number = isinstance(value, Integral if self.kind is int else Real)
            is_valid = is_number and self.low <= value <= self.high
        elif self.kind is bool:
            is_valid = type(value).__name__ == "bool"
        else:
            is_valid = isinstance(self.kind, str) or value in self.kind
        if not is_valid:
            hint = " A prior for it goes in `priors`." if name.startswith("beta") else ""
            raise InputError(f"{name} must be {self.values}, got {value!r}.{hint}")


def _about(*about: Any, default: Any = None) -> Any:
    return field(default=default, metadata={"about": About(*about)})


@dataclass(frozen=True)
class Keywords:
    @classmethod
    def about(cls) -> dict[str, About]:
        return {part.name: part.metadata["about"] for part in fields(cls)}

    @classmethod
    def checked(cls, **given: Any) -> Self:
        about = cls.about()
        if unknown := sorted(set(given) - set(about)):
            raise TypeError(f"Unknown settings {unknown}. The valid ones are {', '.join(about)}.")
        given = {name: value for name, value in given.items() if value is not None}
        for name, value in given.items():
            about[name].check(name, value)
        return cls(**given)

    def with_defaults(self, **defaults: Any) -> Self:
        """Fill in only what is still open, so that nothing the user set is overridden."""
        return replace(self, **{k: v for k, v in defaults.items() if getattr(self, k) is None})

    def as_dict(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in fields(self)}


@dataclass(frozen=True)
class Settings(Keywords):
    """What the model is."""

    preset: str = _about(
        ("auto", "paper"),
        "What the open settings become. The default, 'auto', suits real scenes. 'paper' is the"
        " model of Lagrange et al. (2019), with the settings of its synthetic scenes.",
        default="auto",
    )
    n_clusters: int | None = _about(
        int,
        "The number of clusters. By default each class has as many sub-types as it shows.",
        1,
        MAX_CLUSTERS,
    )
    confidence: Any = _about(
        "a number or a map (y, x)",
        "The probability that a label is right. By default it is learnt (paper: 0.95).",
    )
    beta_clusters: float | None = _about(
        float,
        "Spatial smoothing of the clusters; with labels, during the burn-in only. By default 0"
        " with labels and 0.4 without (paper: 0.8).",
        0,
        100,
    )
    beta_classes: float | None = _about(
        float, "Spatial smoothing of the classes. By default 0 (paper: 0.8).", 0, 100
    )
    class_proportions: Any = _about(
        "a list of numbers",
        "Prior weights of the classes, in the order of their ids. By default roughly as among the"
        " labels, or as in the old map.",
    )
    neighbours: int | None = _about((4, 8), "A pixel's neighbours. By default 8 (paper: 4).")
    brightness: bool | None = _about(
        bool, "Make abundances non-negative shares of each pixel's own brightness. On (paper: off)."
    )
    classifiers: bool | None = _about(
        bool, "Let the class model give the classes, and not the clusters. On (paper: off)."
    )
    n_features: int | None = _about(
        int, "Spectral components that the clusters observe. By default 8 (paper: 0).", 0, 100
    )
    whiten: bool | None = _about(
        bool, "Order those components by signal to noise, and not by variance. On."
    )
    smoothing: int | None = _about(
        int,
        "Passes that average the components along edges of low contrast. By default 2 with"
        " labels, and 0 without.",
        0,
        16,
    )
    covariance: str | None = _about(
        ("diagonal", "shared", "full"),
        "The covariance of those components in a cluster. By default 'full' (paper: 'diagonal').",
    )
    heavy_tails: bool | None = _about(
        bool, "Make each cluster a Student's t with 4 degrees of freedom. On (paper: off)."
    )
    screen_patches: bool | None = _about(
        bool, "Let a patch of labels be wrong as a whole. On (paper: off)."
    )
    sum_out: bool | None = _about(
        bool, "Draw the classes with the clusters summed out. On (paper: off)."
    )
    clean_start: bool | None = _about(
        bool, "Start the clusters from the labels that the class model believes. On (paper: off)."
    )
    tempering: float | None = _about(
        float,
        "The power of the sampled clusters' evidence for a class. By default 0 with classifiers,"
        " and 0.3 without (paper: 1).",
        0,
        10,
    )
    teachers: str | None = _about(
        ("all", "agreeing", "given"),
        "The pixels that the clusters learn from: all, the labels that agree with the map, or the"
        " labels as given. By default 'agreeing' (paper: 'all').",
    )
    patch_discount: float | None = _about(
        float,
        "In its own pixel's update, a label in a patch of n weighs n to the minus this. By"
        " default 0 with classifiers, and 0.5 without (paper: 0).",
        0,
        1,
    )
    abundance_evidence: bool | None = _about(
        bool, "Let the abundances inform the clusters, and not only follow them. Off (paper: on)."
    )
    missing_bands: str | None = _about(
        ("drop", "use"),
        "Leave blank the pixels that lack some bands, as by default, or map them from the rest.",
    )
    find_fill: bool | None = _about(
        bool,
        "Take pixels filled with 0, -9999 and the like to have no data, even if undeclared. On.",
    )
    other_bands: Any = _about(
        "band numbers from 1, or names",
        "Bands that are not spectra, such as elevation. They inform the classes and stay out of"
        " the mixing. By default the obvious ones; 'none' for none.",
    )
    exact: bool | None = _about(
        bool,
        "Sample classes, clusters and abundances as one exact model, as the paper does. It is less"
        " accurate. Off.",
    )


MAPS = (
    *("classes", "class_probabilities", "label_error", "novelty", "change_probability"),
    *("clusters", "abundances", "abundance_sd", "abundances_low", "abundances_high"),
    *("brightness", "brightness_sd", "residual"),
    *("cover", "cover_low", "cover_high", "cover_distance"),
)
"""All that a fit can make."""
RETIRED = {"classifiers", "tempering", "abundance_evidence", "brightness", "sum_out", "teachers"}
RETIRED |= {"patch_discount", "clean_start"}
"""They still work, and are hidden from the command's help."""
OF_READING = ("missing_bands", "find_fill", "other_bands")
"""The settings that act on the cube, which a refit no longer has."""


@dataclass(frozen=True)
class Schedule(Keywords):
    """How the model is sampled, and on what."""

    draws: int = _about(
        int,
        "Sweeps that each chain keeps. By default 150, or 100 without classes (paper: 250; a model"
        " of your own: 500), and more until the checks pass.",
        1,
    )
    tune: int = _about(
        int, "Sweeps discarded before those. By default 15 (paper: 50; a model of your own: 200)."
    )
    chains: int = _about(int, "The number of chains. By default 2.", 1, default=2)
    keep_every: int | None = _about(
        int, "Also keep every n-th draw of all pixels. By default none is kept.", 1
    )
    seed: int = _about(int, "One seed gives one result, on any cores. By default a new one.")
    cores: int = _about(int, "By default all. Those that the chains leave over become threads.", 1)
    maps: Any = _about(
        "list of str",
        "The names of the maps to make. The others are None. By default all. Without those of the"
        " unmixing, a fit is several times faster and gives the same classes.",
    )
    progress: bool = _about("True or False", "Show the progress. On.", default=False)
    mp_ctx: Any = _about(
        "a start method or a multiprocessing context",
        "How the chains' processes start. By default as PyMC chooses.",
    )
    full: bool = _about(
        bool,
        "With retired settings or an old run, sample each tile for as long as the run. Off.",
        default=False,
    )
    memory_limit: Any = _about(
        "bytes or a size", "A scene that needs more is mapped in tiles. By default about 2GB."
    )
    scheduler: Any = _about(
        "an address or a distributed.Client",
        "The Dask scheduler for the tiles. By default they run on threads.",
    )
    work_dir: Any = _about(
        "a path",
        "Where finished tiles are kept, so that an interrupted run resumes. Large maps are read"
        " from there, so keep it until they are saved. By default a temporary folder.",
    )

    @classmethod
    def of(cls, earlier: dict[str, Any] | None = None, **keywords: Any) -> Self:
        """What the `keywords` leave open is as in the settings of an `earlier` run."""
        given = (earlier or {}) | {n: value for n, value in keywords.items() if value is not None}
        schedule = cls.checked(**{name: given.get(name) for name in cls.about()})
        if (maps := schedule.maps) is not None:
            names = [maps] if isinstance(maps, str) else list(dict.fromkeys(maps))
            if (unknown := [name for name in names if name not in MAPS]) or not names:
                raise InputError(f"maps must name some of {', '.join(MAPS)}, got {unknown}.")
            schedule = replace(schedule, maps=names)
        return schedule.with_defaults(cores=available_cores(), seed=new_seed())


def new_seed() -> int:
    return random.SystemRandom().randrange(2**31)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


INPUTS = {
    "image": About(
        "array (y, x, band), DataArray, Dataset, or path",
        "NaN marks no data. Bands that are all NaN are left out, then pixels with any NaN.",
    ),
    "labels": About(
        "array or DataArray (y, x), GeoDataFrame, path, or a list of files",
        "Your own class ids, with 0 or NaN for no label; or what `open_labels` gives. Without"
        " labels or an old map, the model unmixes and clusters.",
    ),
    "old_map": About(
        "as labels, on any grid; a Result; or a run's folder",
        "An earlier land-cover map, which may be coarse, shifted and out of date. It can stand in"
        " for labels, or go with a few of them. By default there is none.",
    ),
    "legend": About(
        "dict, or the path of a CSV",
        "From each code of the old map to a class, to a list of classes, or to None. A class is an"
        " id or a name. By default the codes are the classes.",
    ),
    "old_image": About(
        "as image",
        "The image of the old map's date, which tells change from the map's errors. Where the"
        " ground looks the same, the class of a map at the image's resolution stays.",
    ),
    "endmembers": About(
        "array (R, band), library, int, polygons, or 'labels'",
        "The pure spectra, how many to extract, or labelled pure areas to take them from. By"
        " default they are extracted, and their number is estimated.",
    ),
    "materials": About(
        "list of str",
        "The material of each spectrum of `endmembers`, which may then be many. The result has each"
        " material's `cover`. By default there is none.",
    ),
    "evidence": About(
        "an unfitted scikit-learn classifier, or probabilities (y, x, class)",
        "Evidence of your own, for the class model. A classifier sees each pixel's bands."
        " Probabilities are in the order of the class ids. By default there is none.",
    ),
    "features": About(
        "array or DataArray (y, x, feature) on any grid, or path",
        "Elevation, radar, texture or an embedding. They are one more view of the class model, and"
        " are never unmixed. By default there are none.",
    ),
    "outline": About(
        "polygons as a path or GeoDataFrame, or an array (y, x) that is true inside",
        "The study area. Nothing outside it is read or mapped. By default the whole image.",
    ),
    "decisions": About(
        "DataFrame or path",
        "This result's `label_issues`, with keep, drop or a class in the column ``decision``.",
    ),
    "add_labels": About("as labels", "Labels to add to the others. They win where both lie."),
    "priors": About(
        "dict",
        "From a variable's name to an unnamed ``.dist()``, or to a function"
        " ``(name, dims) -> variable`` that declares it.",
    ),
}


def documented(function: F) -> F:
    """Add the function's parameters to its docstring, with every setting for ``**settings``."""
    from inspect import cleandoc, signature

    about, names = INPUTS | Schedule.about() | Settings.about(), [*signature(function).parameters]
    if "settings" in names:
        names += [name for name in Settings.about() if name not in (*names, "preset")]
    lines = [cleandoc(function.__doc__ or ""), "", "Parameters", "----------"]
    for name in filter(about.__contains__, names):
        text = textwrap.indent(textwrap.fill(about[name].text, 92), "    ")
        lines += [f"{name} : {about[name].values}", text]
    function.__doc__ = "\n".join(lines)
    return function
