"""What changed between two results on one grid."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import linear_sum_assignment

from pymc_hb.errors import InputError
from pymc_hb.inference.run import Run
from pymc_hb.io.grid import Grid
from pymc_hb.products.ground import any_map
from pymc_hb.products.text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COUNT_MARGIN, SWING_MARGIN = 3, 2
"""The default's map moves with a few labels, so the count that chance changes varies widely."""
_LEFT_OUT = (
    "That noise leaves out the choice of labels and each map's own errors, which change far more"
    " pixels. This is therefore no measure of change on the ground: for that, fit with old_map and"
    " old_image."
)


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """
    Attributes
    ----------
    changed : DataArray (y, x)
        True where both results have data and their classes differ. Unless both have classes,
        their clusters are compared, after matching the clusters' numbers.
    transitions : DataFrame
        The number of pixels for each change, from ``before`` to ``after``, largest first.
    by_chance : int or None
        How many pixels other random draws alone would change, judged by the chains of each result.
        It leaves out the choice of labels, and the maps' own errors.
        If the change is within that noise, `changed` and `transitions` are empty.
    """

    before: Run
    after: Run
    changed: xr.DataArray
    transitions: pd.DataFrame
    by_chance: int | None = None
    _variables: tuple[Callable[[str], Any], ...] = ()

    def __repr__(self) -> str:
        count, attrs = int(self.changed.sum()), self.changed.attrs
        share = count / max(attrs["compared"], 1)
        lines = [f"Comparison: {count:,} pixels ({share:.1%}) changed {attrs['of']}"]
        if not count and self.by_chance:
            lines = [f"Comparison: no change of {attrs['of']} beyond sampling noise"]
        elif self.by_chance is not None:
            lines[0] += f", where sampling noise would change about {self.by_chance:,}"
        lines += [
            printable(f"  {row.pixels:,} from {row.before} to {row.after}")
            for row in self.transitions.head(3).itertuples()
        ]
        if count and self.by_chance is not None:
            lines.append(_LEFT_OUT)
        return "\n".join(lines)

    def plot(self, var_name: str | None = None) -> "Figure":
        """Both priors against their posteriors, and the map of the pixels that changed.

        `var_name` is a variable of ``idata.posterior``, whose elements are pooled. The default is
        each variable whose prior was swapped. A result that was loaded has no prior to show.
        """
        from pymc_hb.products.plots.charts import show_comparison

        results = (self.before, self.after)
        known = sorted({str(name) for run in results for name in run.posterior.data_vars})
        if var_name is not None and var_name not in known:
            raise InputError(f"There is no variable {var_name!r}. Choose from {', '.join(known)}.")
        swapped = sorted({name for run in results for name in run.priors})
        names = [var_name] if var_name else swapped or ["cluster_variances"]
        priors = {name: [find(name) for find in self._variables] for name in names if name in known}
        return show_comparison(self.before, self.after, self.changed, priors)


def compare(before: Run, after: Run, variables: tuple[Callable[[str], Any], ...]) -> Comparison:
    """Compare two results on the same grid. `variables` give their PyMC variables by name."""
    first, second = (Grid.of(any_map(run.maps)) for run in (before, after))
    if not first.coincides_with(second):
        raise InputError(
            f"Results can only be compared on one grid. The first has the shape {first.shape} and"
            f" covers {first.extent()}; the second {second.shape} and {second.extent()}."
        )
    by_class = "classes" in before.maps and "classes" in after.maps
    if not (by_class or ("clusters" in before.maps and "clusters" in after.maps)):
        raise InputError("To be compared, both results need their classes, or their clusters.")
    old, new = (run.maps["classes" if by_class else "clusters"] for run in (before, after))
    valid = (old.values != old.attrs["no_data"]) & (new.values != new.attrs["no_data"])
    pairs = pd.DataFrame({"before": old.values[valid], "after": new.values[valid]})
    same = _same_classes(before, after) if by_class else _same_clusters(pairs)
    differs = (pairs["before"].map(same) != pairs["after"]).to_numpy()
    by_chance = None
    if noise := _noise(before, after, "classes" if by_class else "clusters"):
        by_chance = round(noise["changed"] * len(differs))
        is_noise = differs.sum() <= COUNT_MARGIN * by_chance
        # However few, pixels whose probabilities swing are a change.
        most = SWING_MARGIN * noise["apart"]
        has_swung = is_noise and by_class and _swung(before, after, same) > most
        if is_noise and not has_swung:
            differs = np.zeros_like(differs)
    changed = np.zeros(valid.shape, bool)
    changed[valid] = differs
    transitions = pairs[differs].value_counts().rename("pixels").reset_index()
    if by_class:
        transitions["before"] = transitions["before"].map(before.class_names)
        transitions["after"] = transitions["after"].map(after.class_names)
    attrs = {"of": "class" if by_class else "cluster", "compared": int(valid.sum())}
    changes = xr.DataArray(changed, old.coords, old.dims, "changed", attrs)
    return Comparison(before, after, changes, transitions, by_chance, variables)


def _noise(before: Run, after: Run, field: str) -> dict[str, float]:
    """The shares of pixels that change, and that swing by over a half, between sets of draws."""
    runs = [run for run in (before, after) if f"{field}_apart" in run.agreement]
    if not runs:
        return {}
    differing = [1 - run.agreement[f"{field}_same"].values.mean() for run in runs]
    changed = differing / np.sqrt([run.posterior.sizes["chain"] for run in runs])
    apart = [run.agreement[f"{field}_apart"].values.mean() for run in runs]
    return {"changed": float(np.mean(changed)), "apart": float(np.mean(apart))}


def _swung(before: Run, after: Run, same: dict[int, int]) -> float:
    has_both = all("class_probabilities" in run.maps for run in (before, after))
    if not has_both or sorted(same.values()) != list(after.class_names):
        return 1
    old = before.maps["class_probabilities"].sel(class_id=list(same)).data
    new = after.maps["class_probabilities"].sel(class_id=list(same.values())).data
    return float((abs(old - new).sum(-1) > 1).mean())


def _same_classes(before: Run, after: Run) -> dict[int, int]:
    """Ids before to ids after. Names come first: text classes get their ids from each file."""
    by_name = {name: i for i, name in after.class_names.items()}
    if len(by_name) < len(after.class_names):
        by_name = {}
    same = {i: by_name[name] for i, name in before.class_names.items() if name in by_name}
    return {i: i for i in before.class_names if i not in same.values()} | same


def _same_clusters(pairs: pd.DataFrame) -> dict[int, int]:
    overlap = pairs.value_counts().unstack(fill_value=0)
    rows, columns = linear_sum_assignment(overlap.to_numpy(), maximize=True)
    return dict(zip(overlap.index[rows], overlap.columns[columns], strict=True))
