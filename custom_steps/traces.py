"""Maps from the stored draws of a Potts variable."""

from typing import Any

import numpy as np
import xarray as xr


def label_probabilities(trace: Any, name: str, n_labels: int | None = None) -> xr.DataArray:
    """How often each pixel took each label, (H, W, label), over all chains and draws.

    `trace` is an ArviZ trace or one of its groups. Chains are pooled as they are, so select one
    if they may number their labels differently.
    """
    group = getattr(trace, "posterior", trace)
    if name not in group.data_vars:
        raise KeyError(f"The trace holds no {name!r}, only {sorted(group.data_vars)}.")
    draws = group[name]
    if draws.dtype.kind not in "iu":
        raise TypeError(f"{name!r} holds {draws.dtype} values, not the labels of a Potts field.")
    samples = [dim for dim in ("chain", "draw") if dim in draws.dims]
    labels = np.arange(int(draws.max()) + 1 if n_labels is None else n_labels)
    shares = xr.concat([(draws == label).mean(samples) for label in labels], "label")
    return shares.assign_coords(label=labels).transpose(..., "label").rename(name)


def most_frequent_labels(trace: Any, name: str) -> xr.DataArray:
    """Each pixel's most frequent label, (H, W): the marginal posterior mode."""
    return label_probabilities(trace, name).idxmax("label").astype(int).rename(name)
