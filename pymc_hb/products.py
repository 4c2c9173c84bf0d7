"""The methods of a result that turn its maps into a deliverable."""

from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_hb.runs import points
from pymc_hb.runs.areas import estimate_areas
from pymc_hb.runs.run import Run
from pymc_hb.views.tables import write_new_points


class Products:
    def __init__(self, run: Run) -> None:
        self._run = run

    def validation_points(
        self, count: int = 300, *, seed: int | None = None, path: str | PathLike | None = None
    ) -> pd.DataFrame:
        """A probability sample, stratified by mapped class and doubt, with `truth` to fill in.

        Keep the ``stratum`` columns, which hold its design. `path` names a new .gpkg or .csv.
        """
        return self._kept(points.validation_points(self._run, count, seed), path)

    def estimate_areas(
        self, points: Any, *, method: str = "assisted", field: str = "truth"
    ) -> pd.DataFrame:
        """By class id: its area, and the user's, producer's and overall accuracy, with intervals.

        `points` is a table or file from `validation_points`, with class ids or names in `field`.
        The `method` "stratified" is that of Olofsson et al. (2014). "assisted" narrows it with the
        class probabilities.
        """
        return estimate_areas(self._run, points, method, field)

    def label_next(self, count: int = 20, *, path: str | PathLike | None = None) -> pd.DataFrame:
        """Where new training labels would help most, spread over the scene, the best first."""
        return self._kept(points.label_next(self._run, count), path)

    def _kept(self, table: pd.DataFrame, path: str | PathLike | None) -> pd.DataFrame:
        if path is not None:
            write_new_points(self._run, table, Path(path).expanduser())
        return table

    def write(self, folder: str | PathLike, *, overwrite: bool = False) -> None:
        """Write the GeoTIFFs, the labels to check, ``run.nc`` and ``report.html`` to `folder`."""
        from pymc_hb.views.outputs import write_folder

        write_folder(self._run, Path(folder).expanduser(), overwrite)
