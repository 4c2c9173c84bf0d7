"""A map of categories, classes or transitions, that is read a strip at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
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
