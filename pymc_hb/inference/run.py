"""All that a run found."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from typing import Any, TypeVar

import xarray as xr

from pymc_hb.saved import UNSAVED
from pymc_hb.settings import Schedule
from pymc_hb.version import __version__

T = TypeVar("T")
SUSPECT, MOST_SUSPECTS = 0.25, 500
"""A patch is listed from that probability of being wrong. So many can be judged in the report."""
UNEXPLAINED = 4
"""A pixel this many times as far from all mixtures as is usual is one that the library lacks."""


@dataclass(eq=False, repr=False)
class Run:
    """What is saved: Datasets, and plain values as JSON can hold them."""

    maps: xr.Dataset
    posterior: xr.Dataset
    sample_stats: xr.Dataset
    agreement: xr.Dataset
    recipe: xr.Dataset = field(default_factory=xr.Dataset)
    """The endmembers. In formats 1 and 2, also what `load` makes a predictor from."""
    predictor: xr.Dataset | None = None
    """The arrays of the `Predictor` that maps another image."""
    pixel_draws: xr.Dataset | None = None
    log_likelihood: xr.Dataset | None = None
    observed_data: xr.Dataset | None = None
    evidence: xr.Dataset | None = None
    """Of format 2 alone, as `cover` is."""
    cover: xr.Dataset | None = None
    signatures: xr.Dataset | None = None
    """The spectra of the classes and the clusters, and each band's misfit."""
    label_shapes: xr.Dataset | None = None
    """The user's own polygons with their attributes, by patch."""
    label_record: xr.Dataset | None = None
    """The files and features that the labels came from, and which the user has checked."""

    version: str = __version__
    settings: dict[str, Any] = field(default_factory=dict)
    constants: dict[str, Any] = field(default_factory=dict)
    """Of format 3 alone: the tuned constants of its release."""
    partial: bool = False
    vanished: list[str] = field(default_factory=list)
    """The classes that many labels have, and the map has not."""
    notes: list[str] = field(default_factory=list)
    given_names: dict[str, str] = field(default_factory=dict)
    given_colors: dict[str, str] = field(default_factory=dict)
    by_cluster: list[str] = field(default_factory=list)
    """The variables that have an axis over the clusters."""
    judges_clusters: bool = False
    """Whether the clusters are what the model is for, so that the verdict depends on them."""
    sampled: list[str] = field(default_factory=list)
    """The free variables among the draws."""
    summarised: list[str] = field(default_factory=list)
    """The tokens of the fields that a prediction from these draws would take from the prior."""
    chose_draws: bool = False
    """Whether the number of draws was left to the checks."""
    interaction: str | None = None
    """The variable that holds p(cluster given class)."""
    priors: list[str] = field(default_factory=list)
    """The variables whose priors were swapped."""
    held_out_agreement: float | None = None
    held_out_score: float | None = None
    prediction: dict[str, Any] | None = None
    """The keywords of the call to `predict` that made the maps."""

    unjudged: list[str] = field(default_factory=list)
    """The variables that the verdict judges only by what they do to the map."""
    matches: dict[str, list] | None = None
    """The columns of the table of library spectra that the endmembers were named by."""
    sources: dict[str, Any] | None = None
    """How to open the inputs again, and how to tell that they are the same."""
    held_out_confusion: list[list[float]] | None = None
    """The labels by their given class (rows), and that predicted without their site."""
    places_to_ask: list[list[int]] = field(default_factory=list)
    """The rows and columns where new labels would teach the class model most, the best first."""
    command: str | None = None
    """The command line that made it."""
    edits: list[str] = field(default_factory=list)
    """The calls that changed the class map after the fit."""
    at_chance: bool = False
    """Whether held-out labels were predicted no better than by chance."""

    inputs: list[str] = field(default_factory=list, metadata=UNSAVED)
    """The files that the run was made from, which no output may replace."""
    _derived: dict = field(default_factory=dict, init=False, metadata=UNSAVED)

    def derived(self, function: Callable[["Run"], T]) -> T:
        """`function(self)`, computed once."""
        if function not in self._derived:
            self._derived[function] = function(self)
        return self._derived[function]

    def applied(self, maps: xr.Dataset, **changes: Any) -> "Run":
        """With the `maps` of another image, and nothing that belongs to its own."""
        own = ["pixel_draws", "label_shapes", "label_record", "sources", "command"]
        changes = dict.fromkeys(own) | changes
        return replace(self, maps=maps, edits=[], places_to_ask=[], **changes)

    def was_sampled_as(self, schedule: Schedule) -> bool:
        draws = None if self.chose_draws else self.settings["draws"]
        names = ("chains", "seed") if schedule.tune is None else ("chains", "seed", "tune")
        is_same = all(self.settings[name] == getattr(schedule, name) for name in names)
        return is_same and draws == schedule.draws and not self.partial

    @property
    def endmembers(self) -> xr.DataArray | None:
        return self.recipe.get("endmembers")

    @property
    def class_names(self) -> dict[int, str]:
        ids = self.maps["class_id"].values.tolist() if "class_id" in self.maps.coords else []
        return {i: self.given_names.get(str(i), str(i)) for i in ids}

    @property
    def wrong_label_share(self) -> float | None:
        return float(self.maps["label_error"].mean()) if "label_error" in self.maps else None

    @property
    def keywords(self) -> dict[str, Any]:
        """The settings, with those that are maps."""
        return self.settings | {n: self.maps[n] for n in ["confidence"] if n in self.maps}


def to_idata(groups: Mapping[str, xr.Dataset]) -> Any:
    """The groups as the installed ArviZ and PyMC expect them."""
    if version("arviz").startswith("0."):
        import arviz as az

        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(dict(groups))
