"""A map of categories, classes or transitions, that is read a strip at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pymc_hb.errors import InputError
from pymc_hb.inference.run import Run
from pymc_hb.io.maps import strips
from pymc_hb.io.zones import Zones
from pymc_hb.products.ground import Hectares, pixel_hectares


@dataclass(frozen=True, eq=False)
class ClassMap:
    """`values` (y, x) holds the keys of `names`, which rise, or ``attrs["no_data"]``."""

    values: xr.DataArray
    names: dict[int, str]
    probabilities: xr.DataArray | None = None
    """(y, x, class)."""
    change_probability: xr.DataArray | None = None
    """(y, x), for a map of transitions."""

    @cached_property
    def ids(self) -> np.ndarray:
        return np.array(list(self.names), np.int64)

    @cached_property
    def hectares(self) -> Hectares | None:
        return pixel_hectares(self.values)

    def positions_of(self, values: np.ndarray) -> np.ndarray:
        """Each value's position among the ids, or -1 for no data."""
        has_data = values != self.values.attrs["no_data"]
        return np.where(has_data, np.searchsorted(self.ids, values), -1)

    def strips(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of rows, with their `positions_of`."""
        for rows in strips(len(self.values)):
            yield rows, self.positions_of(self.values[rows].values)

    def positions(self) -> np.ndarray:
        """`positions_of` the whole map."""
        found = np.empty(self.values.shape, np.int16)
        for rows, positions in self.strips():
            found[rows] = positions
        return found

    def doubt(self, rows: slice) -> np.ndarray | float:
        """The chance that two draws of a pixel differ, or 0 where that is not known."""
        if self.probabilities is not None:
            return np.nan_to_num(1 - np.square(self.probabilities[rows].values).sum(-1))
        if self.change_probability is not None:
            chance = np.nan_to_num(self.change_probability[rows].values)
            return 2 * chance * (1 - chance)
        return 0.0

    def totals(self, zones: Zones | None = None, expected: bool = False) -> np.ndarray:
        """(unit, zone, class): the mapped area in pixels and, with a CRS, in hectares.

        With `expected`, it is the sum of the probabilities. The last zone is what lies in none.
        """
        n_zones, n_classes = len(zones.names) + 1 if zones else 1, len(self.ids)
        totals = np.zeros((2 if self.hectares else 1, n_zones, n_classes))
        for rows, positions in self.strips():
            mapped = positions[valid := positions >= 0]
            zone = zones.index[rows][valid] if zones else np.zeros(len(mapped), np.int32)
            sizes = [np.ones(len(mapped))]
            sizes += [self.hectares(np.r_[rows])[valid]] if self.hectares else []
            if expected and self.probabilities is not None:
                shares = self.probabilities[rows].values[valid]
                starts, shape = np.arange(len(zone) + 1), (n_zones, len(zone))
                totals += [sparse.csc_array((size, zone, starts), shape) @ shares for size in sizes]
            else:
                cells = zone * n_classes + mapped
                sums = [np.bincount(cells, size, n_zones * n_classes) for size in sizes]
                totals += np.reshape(sums, totals.shape)
        return totals

    @cached_property
    def mapped(self) -> np.ndarray:
        """(unit, class): `totals` of the whole map."""
        return self.totals()[:, 0]

    @cached_property
    def expected(self) -> np.ndarray:
        return self.totals(expected=True)[:, 0]


def _class_map(run: Run) -> ClassMap:
    return ClassMap(run.maps["classes"], run.class_names, run.maps.get("class_probabilities"))


def class_map(run: Run) -> ClassMap:
    if "classes" not in run.maps:
        raise InputError(
            "This run has no classes: it was fitted without labels, or they were not among the"
            " maps asked for."
        )
    return run.derived(_class_map)


NO_DATA = -1
NEEDS = ("classes", "old_classes", "change_probability")
SUBJECTS = ("classes", "transitions")


@dataclass(frozen=True)
class Codes:
    """A transition as one number: 305 is from class 3 to class 5.

    Ids that are negative or above 9,999 would not fit, and then all are replaced by their ranks.
    """

    names: dict[int, str]

    @cached_property
    def _ids(self) -> np.ndarray:
        """The class id of each number that half of a code can be. Spare ones serve new classes."""
        if min(self.names) >= 0 and max(self.names) < 10_000:
            return np.arange(max(100, 10 ** len(str(max(self.names)))))
        spare = max(self.names) + np.arange(1, 1000 - len(self.names))
        return np.r_[min(self.names) - 1, list(self.names), spare]

    def of(self, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._ids, old) * len(self._ids) + np.searchsorted(self._ids, new)

    def classes(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        old, new = np.divmod(codes, len(self._ids))
        return self._ids.take(old, mode="clip"), self._ids[new]

    def named(self, codes: np.ndarray) -> dict[int, str]:
        def name(old: int, new: int) -> str:
            before, after = (self.names.get(i, str(i)) for i in (old, new))
            return f"{before}, unchanged" if old == new else f"{before} to {after}"

        return dict(zip(codes.tolist(), map(name, *self.classes(codes)), strict=True))


def has_transitions(run: Run) -> bool:
    return all(name in run.maps for name in NEEDS)


def _transition_map(run: Run) -> ClassMap:
    codes, ids = Codes(run.class_names), class_map(run).ids

    def coded(new: np.ndarray, old: np.ndarray, chance: np.ndarray) -> np.ndarray:
        known = np.isin(old, ids) & np.isin(new, ids) & ~np.isnan(chance)
        found = codes.of(old, np.where(chance > 0.5, new, old))
        return np.where(known, found, NO_DATA).astype(np.int32)

    # In strips even if the maps are in memory, where the steps above would take several copies.
    parts = [run.maps[name].variable.chunk({"y": 256, "x": -1}) for name in NEEDS]
    found = xr.apply_ufunc(coded, *parts, dask="parallelized", output_dtypes=[np.int32])
    values = run.maps["classes"].copy(data=found.data).rename("transitions")
    values.attrs = {"no_data": NO_DATA}
    possible = codes.of(ids[:, None], ids).ravel()
    whole = ClassMap(values, dict.fromkeys(possible.tolist(), ""), None, run.maps[NEEDS[2]])
    return replace(whole, names=codes.named(possible[whole.mapped[0] > 0]))


def transition_map(run: Run) -> ClassMap:
    """Changed are the pixels whose class differs, with a probability of change above a half."""
    if not has_transitions(run):
        raise InputError(
            "This run has no transitions: they need a fit with old_map (--old-map), and the maps"
            f" {', '.join(NEEDS)}."
        )
    return run.derived(_transition_map)


def map_of(run: Run, of: str) -> ClassMap:
    if of not in SUBJECTS:
        raise InputError(f"of must be {' or '.join(map(repr, SUBJECTS))}, got {of!r}.")
    return class_map(run) if of == "classes" else transition_map(run)


def transition_table(run: Run) -> pd.DataFrame:
    found, names = transition_map(run), run.class_names
    old, new = Codes(names).classes(found.ids)
    table = pd.DataFrame({"old": old, "new": new, "pixels": found.mapped[0].astype(int)})
    if found.hectares:
        table["hectares"] = found.mapped[1]
    named = {f"{when}_name": table[when].map(names) for when in ("old", "new")}
    return table.assign(**named, code=found.ids)


def old_map_confusion(run: Run) -> pd.DataFrame | None:
    if "old_map_confusion" not in run.maps:
        return None
    shares = run.maps["old_map_confusion"].transpose("class_id", "old_code")
    return pd.DataFrame(shares.values, *(shares[axis].to_index() for axis in shares.dims))
