"""What each pixel of an old map has become."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from pymc_hb.errors import InputError
from pymc_hb.inference.run import Run
from pymc_hb.products.class_map import ClassMap, class_map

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
    return table.assign(
        old_name=table["old"].map(names), new_name=table["new"].map(names), code=found.ids
    )


def old_map_confusion(run: Run) -> pd.DataFrame | None:
    if "old_map_confusion" not in run.maps:
        return None
    shares = run.maps["old_map_confusion"].transpose("class_id", "old_code")
    return pd.DataFrame(shares.values, *(shares[axis].to_index() for axis in shares.dims))
