"""The design of a sample, which each point carries with it, and the weights that follow from it."""

import base64
import hashlib
import struct
import zlib
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.files import listing
from pymc_hb.io.points import DESIGN, SEAL, is_seal
from pymc_hb.io.zones import Zones
from pymc_hb.products.class_map import ClassMap
from pymc_hb.products.estimators import Sample
from pymc_hb.products.strata import Strata, stratify

_KEYS = ["plan", *DESIGN]
"""A plan is one way to cut the map into strata. Samples with the same plan are one sample."""
_LAYOUT = struct.Struct(">IIQI")
_BY_ZONE = "For the areas of one district, give its outline as zones (--zones)."


class Weighed(NamedTuple):
    points: pd.DataFrame
    sample: Sample
    unfilled: int
    is_whole: bool = True
    """False if only some zones were checked, so that the sample says nothing of the others."""


def _masked(content: bytes, row: int, column: int) -> bytes:
    mask = hashlib.blake2b(b"%d %d" % (row, column), digest_size=len(content)).digest()
    return bytes(a ^ b for a, b in zip(content, mask, strict=True))


def design_columns(strata: Strata, rows: np.ndarray, columns: np.ndarray) -> dict[str, Any]:
    """The three plain columns, and the seal: all of them again, scrambled by the point's place.

    A seal thus tells an interpreter nothing, and one that is copied to another pixel is void.
    """
    own = strata.index[rows, columns].astype(int)
    plan = zlib.crc32(np.r_[strata.pixels, strata.points].astype("<i8").tobytes())
    plain = (own + 1, strata.pixels[own], strata.points[own])
    seals = [
        base64.b32encode(_masked(_LAYOUT.pack(plan, *values), row, column)).decode().lower()
        for row, column, *values in zip(rows, columns, *plain, strict=True)
    ]
    return dict(zip(DESIGN, plain, strict=True)) | {SEAL: seals}


def _stated(points: pd.DataFrame) -> pd.DataFrame:
    """The `_KEYS` of each point, with NaN for those that are part of no sample."""
    plain = points.reindex(columns=list(DESIGN))
    # A stratum may have a name instead of its number.
    numbers = pd.factorize(plain["stratum"].mask(plain["stratum"] == ""))[0]
    plain = plain.apply(pd.to_numeric, errors="coerce")
    plain["stratum"] = np.where(numbers < 0, np.nan, numbers)
    stated = plain.fillna({"stratum_points": 0}).assign(plan=-1)[_KEYS].to_numpy(float, copy=True)
    for i, seal in enumerate(points.get(SEAL, [])):
        if is_seal(seal):
            content = base64.b32decode(seal.strip(), casefold=True)
            values = _LAYOUT.unpack(_masked(content, points["row"].iat[i], points["col"].iat[i]))
            stated[i] = values if values[2] < 2**40 else np.nan
    return pd.DataFrame(stated, points.index, _KEYS)


def _recovered(points: pd.DataFrame, mapped: ClassMap) -> pd.DataFrame | None:
    """The design of a whole sample of this map, if the points fill each of its strata exactly."""
    try:
        strata = stratify(mapped, len(points))
    except InputError:
        return None
    own = strata.index[points["row"], points["col"]].astype(int)
    if not np.array_equal(np.bincount(own + 1), [0, *strata.points]):
        return None
    warn_input(
        f"These points lack their design. They fit the strata of {len(points)} validation points,"
        " and are weighed as such. If they are not a probability sample, the areas are biased."
    )
    values = (-1, own, strata.pixels[own], strata.points[own])
    return pd.DataFrame(dict(zip(_KEYS, values, strict=True)), points.index)


def _by_mapped_class(points: pd.DataFrame, mapped: ClassMap) -> Weighed:
    if points.reindex(columns=list(DESIGN[1:])).notna().any(axis=None):
        raise InputError(
            "The points have lost their weights, or their row and col were changed. Copy those"
            f" columns and {listing((*DESIGN, SEAL))} from the file that validation_points wrote."
        )
    warn_input(
        "These points are not a probability sample as validation_points draws one. They are taken"
        " as drawn at random within each mapped class. If they were placed by eye, the areas are"
        " biased and the intervals do not hold."
    )
    filled, sizes = points[points["filled"]], mapped.mapped[0]
    present, strata = np.unique(filled["mapped"], return_inverse=True)
    if (unseen := np.setdiff1d(np.flatnonzero(sizes), present)).size:
        names = listing(mapped.names[i] for i in mapped.ids[unseen])
        raise InputError(
            f"No filled point lies in what is mapped as {names}. Every class needs some."
        )
    return Weighed(filled, Sample(strata, sizes[present]), len(points) - len(filled))


def _drawn(points: pd.DataFrame) -> pd.DataFrame:
    """Without the rows that were added by hand, and with each pixel once in a sample."""
    if added := int((is_added := points[_KEYS].isna().any(axis=1)).sum()):
        warn_input(
            f"{added} points were added to the sample, or had their row or col changed. They were"
            " not drawn at random, and are left out."
        )
    points, place = points[~is_added], ["plan", "stratum", "stratum_pixels", "row", "col"]
    answers = points[points["filled"]].groupby(place)["truth"].nunique()
    if disputed := int((answers > 1).sum()):
        warn_input(f"{disputed} points are listed twice, with different truths. The first counts.")
    return points.sort_values("filled", ascending=False, kind="stable").drop_duplicates(place)


def _share_outside(points: pd.DataFrame, mapped: ClassMap) -> float:
    """Of the map, around the box that holds the points."""
    step = max(mapped.values.shape) // 300 + 1
    valid = mapped.positions_of(mapped.values[::step, ::step].values) >= 0
    rows, columns = (
        slice(points[a].min() // step, points[a].max() // step + 1) for a in ("row", "col")
    )
    return 1 - valid[rows, columns].sum() / (valid.sum() or 1)


def _share_unvisited(points: pd.DataFrame, mapped: ClassMap, zones: Zones) -> float:
    """Of the map, in the largest zone that has no point."""
    sizes = mapped.totals(zones)[0].sum(1)
    sizes[zones.index[points["row"], points["col"]]] = 0
    return sizes.max() / mapped.mapped[0].sum()


def weigh(points: pd.DataFrame, mapped: ClassMap, zones: Zones | None) -> Weighed:
    """The points that count, with their weights. They have the columns `filled` and `mapped`."""
    design = _stated(points)
    if design.isna().any(axis=1).all() and (design := _recovered(points, mapped)) is None:
        return _by_mapped_class(points, mapped)
    points = _drawn(points.assign(**design))
    strata = points.groupby(_KEYS)["filled"].agg(rows="size", filled="sum").reset_index()
    stated = strata["stratum_points"]
    if ((strata["plan"] < 0) & (strata["rows"] > stated) & (stated > 0)).any():
        warn_input(
            "Some strata have more points than were drawn for them. That is sound if samples were"
            " joined. Rows that were added by hand bias the areas."
        )
    strata["drawn"] = np.maximum(strata["rows"], stated)
    unfilled, total = int((strata["drawn"] - strata["filled"]).sum()), mapped.mapped[0].sum()
    points, strata = points[points["filled"]], strata[strata["filled"] > 0]
    if points.empty:
        raise InputError("No point of the sample has a true class yet.")
    # A plan without seals may be several samples of an earlier release, each of the whole map.
    layers = strata.groupby("plan")["stratum_pixels"].transform("sum") / total
    is_complete = layers % 1 == 0
    # How many of the points a part of the map would get at least, for each share of its area.
    density = strata["drawn"] / strata["stratum_pixels"]
    rate = len(points) * density.min() / np.average(density, weights=strata["stratum_pixels"])
    if zones and (unfilled or not is_complete.any()):
        share = _share_unvisited(points, mapped, zones)
        if share * rate > 4 or (share > 0 and not is_complete.any() and layers.max() < 1):
            sizes = strata["stratum_pixels"] * strata["filled"] / strata["drawn"]
            return Weighed(*_sample(points, strata.assign(size=sizes, layers=1)), 0, False)
    if not is_complete.any():
        raise InputError(
            f"The strata of the filled points hold {layers.max() * total:,.0f} pixels, and this map"
            f" has {total:,.0f}. Either some stratum has no filled point, or the points were drawn"
            f" for another image or mask. {_BY_ZONE}"
        )
    if unfilled and (share := _share_outside(points, mapped)) * rate > 15:
        raise InputError(
            f"The filled points leave out {share:.0%} of the map in one piece, so they cannot give"
            f" its areas. Fill in points from all over it. {_BY_ZONE}"
        )
    if spare := strata["filled"][~is_complete].sum():
        warn_input(
            f"{spare} points are left out: their sample has strata without a filled point, or was"
            " drawn for another mask."
        )
    strata = strata.assign(size=strata["stratum_pixels"], layers=layers)[is_complete]
    return Weighed(*_sample(points, strata), unfilled)


def _sample(points: pd.DataFrame, strata: pd.DataFrame) -> tuple[pd.DataFrame, Sample]:
    """Each plan counts by its number of points."""
    shares = strata.groupby("plan")["filled"].transform("sum") / strata["filled"].sum()
    points = points.merge(strata[_KEYS].assign(own=np.arange(len(strata))), on=_KEYS)
    sizes, shares = strata["size"].to_numpy(), (shares / strata["layers"]).to_numpy()
    return points, Sample(points["own"].to_numpy(), sizes, shares)
