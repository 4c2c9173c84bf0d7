"""A run's fractions: its cover if it has any, and else its abundances. Their totals by zone."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_hb.errors import InputError
from pymc_hb.inference.run import UNEXPLAINED, Run
from pymc_hb.io.maps import strips
from pymc_hb.io.zones import Zones
from pymc_hb.products.ground import pixel_hectares
from pymc_hb.products.text import endmember_names

NOT_EXPLAINED = "not explained"
MOST_RESIDUAL = 0.3
"""Abundances do not explain a pixel whose residual is this share of its modelled signal."""


def fraction_name(run: Run) -> str | None:
    return next((name for name in ("cover", "abundances") if name in run.maps), None)


def is_unexplained(run: Run, name: str, window: slice | tuple[slice, slice]) -> np.ndarray:
    """In a `window` of the grid: the pixels that the spectra behind the map `name` do not fit."""
    maps, spectra = run.maps, run.endmembers
    if name == "cover" and "cover_distance" in maps:
        return maps["cover_distance"][window].values >= UNEXPLAINED
    if name == "cover" or spectra is None or not {"residual", "brightness"} <= maps.keys():
        return np.zeros(maps[name][window].shape[:2], bool)
    known, shares = spectra.dropna("band").values, maps[name][window].values
    power = np.vecdot(shares @ (known @ known.T / known.shape[1]), shares)
    signal = np.sqrt(power) * maps["brightness"][window].values
    return maps["residual"][window].values > MOST_RESIDUAL * signal


def _spreads(maps: xr.Dataset, name: str, strip: slice) -> np.ndarray:
    """(rows, x, 2 M): how far each pixel's 90% interval reaches down, and up.

    Pixels share their errors through the library, so these add up as the fractions do.
    """
    mean = maps[name][strip].values
    if f"{name}_low" in maps and f"{name}_high" in maps:
        low, high = (maps[f"{name}_{end}"][strip].values for end in ("low", "high"))
        return np.concatenate([mean - low, high - mean], -1)
    if name == "abundances" and "abundance_sd" in maps:
        return np.tile(1.645 * maps["abundance_sd"][strip].values, 2)
    return np.full((*mean.shape[:2], 2 * mean.shape[2]), np.nan)


def fraction_totals(run: Run, zones: Zones | None) -> pd.DataFrame:
    if (name := fraction_name(run)) is None:
        raise InputError("This result has no cover and no abundances to add up.")
    whole, parts = run.maps[name], []
    names, hectares = endmember_names(whole), pixel_hectares(whole.isel({whole.dims[2]: 0}))
    for strip in strips(len(whole)):
        mean, is_lost = whole[strip].values, is_unexplained(run, name, strip)[..., None]
        valid, spreads = np.isfinite(mean[..., 0]), _spreads(run.maps, name, strip) * ~is_lost
        area = hectares(np.arange(strip.start, strip.stop)) if hectares else np.ones(valid.shape)
        shares = np.concatenate([mean * ~is_lost, is_lost, spreads], -1) * area[..., None]
        rows = np.dstack([np.ones(valid.shape), area, shares])[valid]
        keys = zones.index[strip][valid] if zones else np.zeros(len(rows), int)
        parts.append(pd.DataFrame(rows).groupby(keys).sum(min_count=1))
    tables, count = {}, len(names)
    for zone, row in pd.concat(parts).groupby(level=0).sum(min_count=1).iterrows():
        (pixels, area), total, reach = np.split(row.to_numpy(), [2, 3 + count])
        down, up = np.pad(reach.reshape(2, -1), [(0, 0), (0, 1)])
        shares = np.array([total, (total - down).clip(0), np.minimum(total + up, area)]) / area
        columns = dict(zip(("share", "low", "high"), shares, strict=True))
        columns["pixels"] = pixels * shares[0]
        if hectares:
            ends = ("hectares", "hectares_low", "hectares_high")
            columns |= dict(zip(ends, area * shares, strict=True))
        index = pd.Index([*names, NOT_EXPLAINED], name="material")
        tables[int(zone)] = pd.DataFrame(columns, index)  # type: ignore[call-overload]
    if zones is None:
        return tables[0]
    named = {zones.names[zone]: table for zone, table in tables.items() if zone < len(zones.names)}
    if not named:
        raise InputError("No zone has a pixel of the map with data.")
    return pd.concat(named, names=["zone"])
