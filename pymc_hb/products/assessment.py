"""All that checked points say of a map, as tables beside the run and in its report."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_hb.errors import collected_notes, warn_input
from pymc_hb.inference.run import Run
from pymc_hb.io.zones import Zones, read_zones
from pymc_hb.products.areas import FAILING, area_table, error_matrix, failed_classes, zone_table
from pymc_hb.products.checked import check
from pymc_hb.products.folder import REPORT, is_ours
from pymc_hb.products.ground import any_map
from pymc_hb.products.palette import class_colors, transition_colors
from pymc_hb.products.tables import write_csv

MAX_ZONES, MAX_MATRIX = 60, 40
"""The zones and the classes that the report has room for."""


@dataclass(frozen=True, eq=False)
class Assessment:
    """`areas`, `shares` and `counts` are None if only some zones were checked."""

    of: str
    notes: list[str]
    by_zone: pd.DataFrame | None
    areas: pd.DataFrame | None = None
    shares: pd.DataFrame | None = None
    counts: pd.DataFrame | None = None
    borders: str = ""
    """Of the zones, as an SVG path."""

    def tables(self) -> dict[str, pd.DataFrame]:
        """By the name of their file."""
        of, tables = "" if self.of == "classes" else f"_of_{self.of}", {}
        for name, table in {f"areas{of}": self.areas, f"areas{of}_by_zone": self.by_zone}.items():
            if table is not None:
                tables[f"{name}.csv"] = table.round(4).reset_index()
        if self.areas is not None and self.shares is not None and self.counts is not None:
            parts = {"points": self.counts.astype(str), "share of area": self.shares.round(6)}
            matrix = pd.concat(parts, names=["unit"]).add_prefix("true_").reset_index()
            matrix.insert(2, "name", matrix["mapped"].map(self.areas["name"]))
            tables[f"error_matrix{of}.csv"] = matrix
        return tables


def _borders(zones: Zones | None) -> str:
    from pymc_hb.products.viewer import outline_path

    if zones is None:
        return ""
    step = max(zones.index.shape) // 1000 + 1
    index = zones.index[::step, ::step]
    path = outline_path(index, index < len(zones.names), step=step)
    return path if len(path) < 500_000 else ""


def assess_points(
    run: Run, points: Any, zones: Any, zone_field: str | None, method: str, field: str, of: str
) -> Assessment:
    with collected_notes() as notes:
        checked = check(run, points, field, of, read_zones(zones, any_map(run.maps), zone_field))
        by_zone = zone_table(checked, method) if checked.zones else None
    if not checked.is_whole:
        return Assessment(of, notes, by_zone, borders=_borders(checked.zones))
    shares, counts = (error_matrix(checked, in_points) for in_points in (False, True))
    areas = area_table(checked, method)
    return Assessment(of, notes, by_zone, areas, shares, counts, _borders(checked.zones))


def write_assessment(run: Run, found: Assessment, folder: Path, prefix: str = "") -> list[Path]:
    """Returns the files written. Their names start with `prefix`."""
    from pymc_hb.products.report import add_section, diagnostics_of

    written, report = [], folder / (prefix + REPORT)
    for name, table in found.tables().items():
        if (path := folder / (prefix + name)).exists() and not is_ours(path):
            warn_input(f"{path} was not written by pymc-hb, and is left as it is.")
        else:
            write_csv(table, path)
            written.append(path)
    of = "" if found.of == "classes" else f"_of_{found.of}"
    names = {f"areas{of}.csv", f"areas{of}_by_zone.csv", f"error_matrix{of}.csv"}
    for name in names - found.tables().keys():
        if is_ours(path := folder / (prefix + name)):  # It is from other points.
            path.unlink()
    areas = found.by_zone if found.areas is None else found.areas
    assert areas is not None
    of_classes = found.of == "classes"
    colors = class_colors(run) if of_classes else transition_colors(run)
    content: dict[str, Any] = {"found": found, "first": areas, "colors": colors}
    content["limits"] = {"zones": MAX_ZONES, "matrix": MAX_MATRIX, "failing": FAILING}
    if add_section(run, report, "areas", "areas" if of_classes else "transition areas", **content):
        written.append(report)
        add_section(run, report, "borders", borders=found.borders)
        if of_classes and found.areas is not None:
            content |= {"failed": failed_classes(found.areas), "diagnostics": diagnostics_of(run)}
            add_section(run, report, "verdict", partial=run.partial, **content)
    return written
