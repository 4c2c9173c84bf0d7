"""The methods of a result that turn its maps into a deliverable."""

from abc import ABC, abstractmethod
from os import PathLike
from pathlib import Path
from typing import Any, Self

import pandas as pd
import xarray as xr

from pymc_hb.errors import InputError
from pymc_hb.inference.run import Run
from pymc_hb.io.zones import Zones, read_zones
from pymc_hb.products import areas, class_map, editing, points
from pymc_hb.products.areas import zone_table
from pymc_hb.products.checked import check
from pymc_hb.products.fractions import fraction_totals
from pymc_hb.products.ground import any_map
from pymc_hb.products.parcels import classify_parcels
from pymc_hb.products.profiles import band_importance
from pymc_hb.products.tables import write_new_points


class Deliverables(ABC):
    _run: Run

    @abstractmethod
    def _with(self, run: Run) -> Self:
        """This result, with an edited run."""

    @property
    def change_probability(self) -> xr.DataArray | None:
        """(y, x): the probability that the class is no longer the old map's, or NaN."""
        return self._run.maps.get("change_probability")

    @property
    def old_map_confusion(self) -> pd.DataFrame | None:
        """Class id by old code: how the old map shows each class. Each row sums to one."""
        return class_map.old_map_confusion(self._run)

    @property
    def transitions(self) -> pd.DataFrame | None:
        """For each `old` and `new` class: the mapped `pixels` and, with a CRS, `hectares`.

        A pixel has changed if its class differs and its `change_probability` is above a half.
        """
        run = self._run
        return class_map.transition_table(run) if class_map.has_transitions(run) else None

    def plot_change(self) -> Any:
        """The old map, the new one, the probability of change and the changes, in one Figure."""
        from pymc_hb.products.plots import show

        return show(self._run, "change", None)

    def sieve(self, min_pixels: int | None = None, *, min_hectares: float | None = None) -> Self:
        """A result whose classes have no smaller region. Pixels join by their sides.

        Each small region takes the class that its probabilities favour among its neighbours'.
        """
        return self._with(editing.sieve(self._run, min_pixels, min_hectares))

    def with_classes(self, edited: Any) -> Self:
        """A result with a class map that was edited elsewhere: a raster file, or an array (y, x).

        Where that has no data, the classes stay as they are.
        """
        return self._with(editing.with_classes(self._run, edited))

    def validation_points(
        self,
        count: int | None = None,
        *,
        margin: float | None = None,
        seed: int | None = None,
        path: str | PathLike | None = None,
        zones: Any = None,
        zone_field: str | None = None,
        of: str = "classes",
        blind: bool = False,
    ) -> pd.DataFrame:
        """A probability sample, stratified by mapped class and doubt, with `truth` to fill in.

        There are `count` points, by default 300, or as many as give each class's area within a
        `margin` of the map's, at 95%.

        `path` names a new .gpkg or .csv. With `zones`, as for `estimate_areas`, each zone first
        gets up to 50 of the points. With ``of="transitions"`` the sample is of the change since the
        old map, and has `truth_old` too. `blind` leaves out all that tells of the mapped class.
        """
        districts = self._zones(zones, zone_field)
        table = points.validation_points(self._run, count, margin, seed, districts, of, blind)
        return self._kept(table, path)

    def estimate_areas(
        self,
        points: Any,
        *,
        method: str = "assisted",
        field: str = "truth",
        zones: Any = None,
        zone_field: str | None = None,
        of: str = "classes",
    ) -> pd.DataFrame:
        """By class id: its area, and the user's, producer's and overall accuracy, with intervals.

        `points` is a table or file from `validation_points`, with class ids or names in `field`.
        The `method` "stratified" is that of Olofsson et al. (2014). "assisted" narrows it with the
        class probabilities.

        `zones` are polygons, named by `zone_field`, or a raster (y, x) of ids, as a file or in
        memory. The index is then (zone, class id). With ``of="transitions"`` the rows are
        transitions, and ``attrs["changed"]`` holds the total of those that are changes.
        """
        checked = check(self._run, points, field, of, self._zones(zones, zone_field))
        return (zone_table if checked.zones else areas.area_table)(checked, method)

    def classify_parcels(self, parcels: Any, *, path: str | PathLike | None = None) -> pd.DataFrame:
        """For each parcel: its `class_id`, `probability`, `pixels`, and each class's share of it.

        `parcels` are polygons, whose own columns are kept, or ids (y, x) with 0 for none, as a file
        or in memory. `mixed` marks those that seem to hold two classes. `path` names a new .gpkg
        or .csv.
        """
        path = None if path is None else Path(path).expanduser()
        return classify_parcels(self._run, parcels, path)

    def band_importance(self) -> xr.DataArray:
        """(band,), or (date,) for a series: the bits that each tells of a pixel's mapped class."""
        return band_importance(self._run)

    def fraction_totals(self, zones: Any = None, *, zone_field: str | None = None) -> pd.DataFrame:
        """By material: its `share` and area in the cover, or else the abundances, with intervals.

        With `zones`, as for `estimate_areas`, the index is (zone, material).
        """
        return fraction_totals(self._run, self._zones(zones, zone_field))

    def error_matrix(
        self, points: Any, *, counts: bool = False, field: str = "truth", of: str = "classes"
    ) -> pd.DataFrame:
        """Mapped (rows) by true class id, in shares of the area, or with `counts` in points."""
        return areas.error_matrix(check(self._run, points, field, of), counts)

    def label_next(self, count: int = 20, *, path: str | PathLike | None = None) -> pd.DataFrame:
        """Where new training labels would help most, spread over the scene, the best first.

        Fill in the column `class`, and give the file to `refit` as `add_labels`.
        """
        return self._kept(points.label_next(self._run, count), path)

    def _zones(self, zones: Any, field: str | None) -> Zones | None:
        return read_zones(zones, any_map(self._run.maps), field)

    def _kept(self, table: pd.DataFrame, path: str | PathLike | None) -> pd.DataFrame:
        if path is not None:
            write_new_points(self._run, table, Path(path).expanduser())
        return table

    def write(
        self,
        folder: str | PathLike,
        *,
        overwrite: bool = False,
        polygons: bool = False,
        points: Any = None,
        zones: Any = None,
        zone_field: str | None = None,
        of: str = "classes",
        deliver: bool = False,
    ) -> None:
        """Write the GeoTIFFs, the labels to check, ``run.nc`` and ``report.html`` to `folder`.

        `polygons` adds ``classes.gpkg``. Checked `points` add the areas and the error matrix, and
        the report then opens with the accuracy. `deliver` keeps only the few files that a client
        opens. The other keywords are those of `estimate_areas`.
        """
        from pymc_hb.products.assessment import assess_points
        from pymc_hb.products.outputs import write_folder

        found = None
        if points is not None:
            found = assess_points(self._run, points, zones, zone_field, "assisted", "truth", of)
        elif zones is not None or zone_field is not None or of != "classes":
            raise InputError("zones, zone_field and of need checked points (--points).")
        folder = Path(folder).expanduser()
        write_folder(self._run, folder, overwrite, None, polygons, found, deliver)
