"""The commands that give points and tables: samples, areas, totals, parcels and bands."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import pymc_hb as hb
from pymc_hb.cli.options import RunPath, flag
from pymc_hb.cli.runs import run_file, say
from pymc_hb.products.folder import RUN
from pymc_hb.products.text import printable

if TYPE_CHECKING:
    import pandas as pd

Count = Annotated[int, flag("How many points.", "N", alias="-n")]
PointsFile = Annotated[Path, flag("A new .gpkg or .csv.", "FILE")]
ZonesFile = Annotated[Path | None, flag("Districts: polygons, or a raster of ids.", "FILE")]
ZoneField = Annotated[str | None, flag("The attribute that names each district.", "NAME")]
Of = Annotated[str, flag("The classes, or the change since the old map.", "classes|transitions")]


def validation_points(
    run: RunPath,
    /,
    *,
    out: PointsFile,
    count: Annotated[int | None, flag("How many points. By default 300.", "N", alias="-n")] = None,
    margin: Annotated[
        float | None,
        flag("Or so many that each area's 95% interval is ± this share of the map.", "SHARE"),
    ] = None,
    seed: Annotated[int | None, flag("Makes the sample repeatable.")] = None,
    zones: ZonesFile = None,
    zone_field: ZoneField = None,
    of: Of = "classes",
    blind: Annotated[bool, flag("Keep the mapped class out of the file.", negative=())] = False,
) -> int:
    """Draw a probability sample of points, to be checked by eye or in the field."""
    design: dict = {"margin": margin, "seed": seed, "zones": zones, "zone_field": zone_field}
    points = hb.load(run_file(run)).validation_points(count, path=out, of=of, blind=blind, **design)
    steps = "Fill in the column truth, then run estimate-areas."
    if of != "classes":
        steps = f"Fill in the columns truth_old and truth, then run estimate-areas --of {of}."
    say(f"Wrote {len(points)} points to {out}. {steps}")
    return 0


def label_next(run: RunPath, /, *, out: PointsFile, count: Count = 20) -> int:
    """Propose where new training labels would help most."""
    hb.load(run_file(run)).label_next(count, path=out)
    say(f"Wrote {count} points to {out}. Fill in their class, then run refit --add-labels.")
    return 0


def classify_parcels(
    run: RunPath,
    parcels: Annotated[str, flag("Fields or stands: polygons, or a raster of ids.")],
    /,
    *,
    out: PointsFile,
) -> int:
    """Give each parcel one class, with its probability."""
    table = hb.load(run_file(run)).classify_parcels(parcels, path=out)
    say(f"Wrote {len(table):,} parcels to {out}. Of those, {table['mixed'].sum():,} seem mixed.")
    return 0


def band_importance(run: RunPath, /) -> int:
    """List the bands, or the dates of a series, by how well each tells the classes apart."""
    table = hb.load(run_file(run)).band_importance().to_dataframe().reset_index()
    table = table.sort_values("importance", ascending=False).round({"importance": 3})
    say(table.map(printable).to_string(index=False))
    return 0


def fraction_totals(
    run: RunPath,
    /,
    *,
    out: Annotated[Path | None, flag("Also write them to a new CSV.", "FILE")] = None,
    zones: ZonesFile = None,
    zone_field: ZoneField = None,
) -> int:
    """Add up each material's cover, or its abundance, over the map or in each district."""
    from pymc_hb.products.tables import check_new, write_csv

    table = hb.load(run_file(run)).fraction_totals(zones, zone_field=zone_field).round(4)
    if out:
        write_csv(table.reset_index(), check_new(out))
    say(table.reset_index().map(printable).to_string(index=False))
    return 0


def estimate_areas(
    run: RunPath,
    points: Annotated[Path, flag("The validation points, filled in.")],
    /,
    *,
    field: Annotated[
        str, flag("The column with the true classes. By default truth.", "NAME")
    ] = "truth",
    method: Annotated[
        Literal["assisted", "stratified"],
        flag("By default the class probabilities narrow the intervals."),
    ] = "assisted",
    zones: ZonesFile = None,
    zone_field: ZoneField = None,
    of: Of = "classes",
) -> int:
    """Estimate areas, accuracies and the error matrix, and add them to the run's report."""
    from pymc_hb.products.assessment import assess_points, write_assessment

    loaded = hb.load(path := run_file(run))._run
    found = assess_points(loaded, points, zones, zone_field, method, field, of)
    if found.by_zone is not None:
        say(_as_text(found.by_zone) + "\n")
    if found.areas is not None:
        say(f"{_as_text(found.areas)}\n\n{_summary(found.areas)}")
    prefix = "" if path.name == RUN else f"{path.stem}_"
    if written := write_assessment(loaded, found, path.parent, prefix):
        say(f"Wrote {', '.join(map(str, written))}")
    return 0


def _span(row: Any, centre: str, ends: str, spec: str) -> str:
    x, low, high = (row[name] for name in (centre, f"{ends}low", f"{ends}high"))
    return f"{x:{spec}} ({low:{spec}} to {high:{spec}})" if x == x else "-"


def _unit(areas: "pd.DataFrame") -> tuple[str, str, str]:
    return ("hectares", "hectares_", ",.1f") if "hectares" in areas else ("pixels", "", ",.0f")


def _as_text(areas: "pd.DataFrame") -> str:
    table, unit = areas[["name"]].copy(), _unit(areas)
    table[unit[0]] = areas.apply(_span, axis=1, args=unit)
    for kind, title in {"users": "user's accuracy", "producers": "producer's accuracy"}.items():
        table[title] = areas.apply(_span, axis=1, args=(f"{kind}_accuracy", f"{kind}_", ".0%"))
    return table.reset_index().map(printable).to_string(index=False)


def _summary(areas: "pd.DataFrame") -> str:
    from pymc_hb.products.areas import FAILING, failed_classes

    overall, unit = _span(areas.iloc[0], "overall_accuracy", "overall_", ".1%"), _unit(areas)
    count = areas.attrs["points"]
    text = f"The overall accuracy is {overall}. The intervals are 95%, from {count} points."
    if changed := areas.attrs.get("changed"):
        return f"{text} In all, {_span(changed, *unit)} {unit[0]} have changed."
    if failed := printable(", ".join(failed_classes(areas)["name"])):
        return f"{text} These classes have an accuracy below {FAILING:.0%}: {failed}."
    return text
