"""What each class is like: the clusters that it is made of, and the bands that tell it apart."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_hb.errors import InputError
from pymc_hb.inference.run import Run
from pymc_hb.io.bands import by_date
from pymc_hb.io.cube import names_of_bands
from pymc_hb.io.maps import strips
from pymc_hb.products.ground import pixel_hectares
from pymc_hb.products.text import endmember_names


def subtype_table(run: Run) -> pd.DataFrame | None:
    return run.derived(_table) if {"classes", "clusters"} <= run.maps.keys() else None


def _table(run: Run) -> pd.DataFrame:
    maps, parts = run.maps, []
    hectares, shares = pixel_hectares(maps["classes"]), maps.get("abundances")
    names = [] if shares is None or shares.ndim != 3 else endmember_names(shares)
    for strip in strips(len(maps["classes"])):
        clusters = maps["clusters"][strip].values
        valid = clusters >= 0
        keys = [maps["classes"][strip].values[valid], clusters[valid]]
        areas = hectares(np.arange(strip.start, strip.stop))[valid] if hectares else np.nan
        values = np.ones((valid.sum(), 2 + len(names)))
        values[:, 1] = areas
        if names:
            values[:, 2:] = maps["abundances"][strip].values[valid]
        parts.append(pd.DataFrame(values).groupby(keys).sum(min_count=1))
    sums = pd.concat(parts).groupby(level=[0, 1]).sum(min_count=1)
    ids, pixels = sums.index.get_level_values(0), sums[0].to_numpy()
    columns = {
        "class_id": ids,
        "cluster": sums.index.get_level_values(1),
        "share": pixels / sums[0].groupby(level=0).transform("sum").to_numpy(),
        "pixels": pixels.astype(int),
        "hectares": sums[1].to_numpy(),
    }
    for i, name in enumerate(names):
        heading = f"{name} (abundance)" if name in columns else name
        columns[heading] = sums[2 + i].to_numpy() / pixels
    table = pd.DataFrame(columns)
    return table.sort_values(["class_id", "share"], ascending=[True, False], ignore_index=True)


def cluster_classes(run: Run) -> dict[int, int]:
    """For each mapped cluster, the class id that holds most of it; in the order of the table."""
    if (table := subtype_table(run)) is None:
        return {}
    main = table.loc[np.sort(table.groupby("cluster")["pixels"].idxmax())]
    return dict(zip(main["cluster"].tolist(), main["class_id"].tolist(), strict=True))


def cluster_names(run: Run) -> dict[int, str]:
    """Such as "forest, cluster 4"."""
    return {k: f"{run.class_names[j]}, cluster {k}" for k, j in cluster_classes(run).items()}


STEPS = np.linspace(-4, 4, 41)


def _information(shares: np.ndarray, means: np.ndarray, sds: np.ndarray) -> float:
    """In bits, between the class and one band, which is normal within each class (J,)."""
    values, weights = means[:, None] + sds[:, None] * STEPS, np.exp(-(STEPS**2) / 2)
    logs = -np.square((values[..., None] - means) / sds) / 2 - np.log(sds)
    own = logs[range(len(means)), :, range(len(means))]
    ratios = np.exp((logs - own[..., None]).clip(max=50)) @ shares
    return float(max(-shares @ np.log2(ratios) @ weights / weights.sum(), 0))


def band_importance(run: Run) -> xr.DataArray:
    """Each band is judged alone, so bands that say the same cannot hide each other."""
    if (found := run.signatures) is None or "class_mean" not in found:
        raise InputError(
            "band_importance needs the classes of a preset's fit, from format 4 on. This result has"
            " none."
        )
    found = found.isel(class_id=found["class_pixels"].values > 0)
    counts = found["class_pixels"].values.astype(float)
    means, sds = (found[name].values.astype(float) for name in ("class_mean", "class_sd"))
    # A class of a few pixels takes the usual spread, and a constant band has none.
    pooled = counts @ sds**2 / counts.sum() + 1e-6 * means.var(0) + 1e-300
    sds = np.sqrt((counts[:, None] * sds**2 + 5 * pooled) / (counts[:, None] + 5))
    bits = [_information(counts / counts.sum(), m, s) for m, s in zip(means.T, sds.T, strict=True)]
    values = found["class_mean"].isel(class_id=0, drop=True).copy(data=bits).rename("importance")
    days = {day: list(bands) for day, bands in by_date(names_of_bands(values)).items() if day}
    if len(days) < 2:
        return values
    by_day = [float(values[days[day]].max()) for day in sorted(days)]
    dates = np.array(sorted(days), "datetime64[ns]")
    return xr.DataArray(by_day, {"date": dates}, "date", "importance")
