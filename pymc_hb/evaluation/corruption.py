"""Wrong labels, made on purpose."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.errors import InputError
from pymc_hb.evaluation.metrics import has_label


def corrupt_labels(labels: Any, share: float, seed: int, *, patch_size: int = 1) -> Any:
    """Turn each label, with probability `share`, into another class, all equally likely.

    Parameters
    ----------
    labels : array or DataArray (H, W)
        Class ids, 0 or NaN where there is no label.
    share : float in [0, 1]
    seed : int
        With one seed, the errors at a lower share are among those at a higher one.
    patch_size : int
        Above 1, the grid is cut into squares of this side, and all of a square's labels are
        turned together. Those of one class get the same wrong class, as in a mislabelled polygon.

    Returns
    -------
    A copy of `labels`, of the same type.
    """
    values, labelled = np.array(labels), has_label(labels)
    if values.ndim != 2:
        raise InputError(f"Expected labels (rows, columns), got the shape {values.shape}.")
    if not 0 <= share <= 1:
        raise InputError(f"share must be from 0 to 1, got {share}.")
    if not isinstance(patch_size, int | np.integer) or patch_size < 1:
        raise InputError(f"patch_size must be a whole number from 1, got {patch_size!r}.")
    ids, index = np.unique(values[labelled], return_inverse=True)
    if len(ids) < 2:
        raise InputError(f"Corrupting labels needs at least two classes, got {len(ids)}.")
    rng = np.random.default_rng(seed)
    squares = tuple(-(-length // patch_size) for length in values.shape)
    shifts = (rng.random(squares) < share) * rng.integers(1, len(ids), squares)
    rows, columns = np.nonzero(labelled)
    values[labelled] = ids[(index + shifts[rows // patch_size, columns // patch_size]) % len(ids)]
    if np.ma.isMaskedArray(labels):
        return np.ma.array(values, mask=labels.mask, copy=True)
    return labels.copy(data=values) if isinstance(labels, xr.DataArray) else values
