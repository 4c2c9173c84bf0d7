"""Which bands, or which dates of a series, tell the classes apart."""

import numpy as np
import xarray as xr

from pymc_hb.errors import InputError
from pymc_hb.inference.run import Run
from pymc_hb.io.bands import by_date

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
    counts, means, sds = (
        found[f"class_{x}"].values.astype(float) for x in ("pixels", "mean", "sd")
    )
    # A class of a few pixels takes the usual spread, and a constant band has none.
    pooled = counts @ sds**2 / counts.sum() + 1e-6 * means.var(0) + 1e-300
    sds = np.sqrt((counts[:, None] * sds**2 + 5 * pooled) / (counts[:, None] + 5))
    bits = [_information(counts / counts.sum(), m, s) for m, s in zip(means.T, sds.T, strict=True)]
    values = found["class_mean"].isel(class_id=0, drop=True).copy(data=bits).rename("importance")
    days = {
        day: list(x)
        for day, x in by_date(values.coords.get("band_name", values["band"]).values).items()
        if day
    }
    if len(days) < 2:
        return values
    by_day = [float(values[days[day]].max()) for day in sorted(days)]
    return xr.DataArray(
        by_day, {"date": np.array(sorted(days), "datetime64[ns]")}, "date", "importance"
    )
