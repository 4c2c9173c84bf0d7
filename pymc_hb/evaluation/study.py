"""Wrong labels made on purpose, and how methods fare as they get more of them."""

from collections.abc import Mapping, Sequence
from itertools import product
from time import process_time
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pymc_hb.errors import InputError
from pymc_hb.evaluation.methods import Method
from pymc_hb.evaluation.metrics import has_label, kappa, rgmse

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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


PAPER_SHARES = (0.0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4)


def corruption_study(
    image: Any,
    labels: Any,
    truth: Any,
    methods: Mapping[str, Method],
    *,
    shares: Sequence[float] = PAPER_SHARES,
    trials: int = 20,
    patch_size: int = 1,
    abundances: Any = None,
    seed: int = 0,
    progress: bool = True,
) -> xr.Dataset:
    """Score each method, on the same corrupted labels, for each share of wrong ones.

    As in the paper, methods are told the confidence min(0.95, 1 - share).

    Parameters
    ----------
    image : array (H, W, d)
    labels, truth : arrays (H, W)
        Clean training labels, and the test labels that kappa is computed on.
    methods : dict of `Method`, by name
    shares : floats in [0, 1)
    trials : int
        Trial t corrupts the labels, and runs the methods, with the seed ``seed + t``.
    patch_size : int
        See `corrupt_labels`.
    abundances : array (H, W, R), optional
        The true ones, for the RGMSE of the methods that unmix.

    Returns
    -------
    Dataset (classifier, share, trial)
        ``kappa``, ``rgmse`` (NaN where there is none) and ``seconds`` of this process's CPU time.
    """
    from rich.progress import track

    if not methods or not len(shares) or trials < 1:
        raise InputError("A study needs at least one method, one share and one trial.")
    if not all(0 <= share < 1 for share in shares):
        raise InputError(f"Each share must be from 0 to below 1, got {list(shares)}.")
    if np.shape(truth) != np.shape(labels):
        raise InputError(f"The truth is {np.shape(truth)}, but the labels are {np.shape(labels)}.")
    # Not "method", which `Dataset.sel` takes for a keyword of its own.
    coords = {"classifier": list(methods), "share": list(shares), "trial": seed + np.arange(trials)}
    kappas, errors, seconds = np.full((3, len(methods), len(shares), trials), np.nan)
    runs = list(product(enumerate(methods.values()), enumerate(shares), range(trials)))
    for (m, method), (s, share), t in track(runs, "Corruption study") if progress else runs:
        given = corrupt_labels(labels, share, seed + t, patch_size=patch_size)
        started = process_time()
        estimate = method(image, given, confidence=min(0.95, 1 - share), seed=seed + t)
        seconds[m, s, t] = process_time() - started
        kappas[m, s, t] = kappa(truth, estimate.classes)
        if abundances is not None and estimate.abundances is not None:
            errors[m, s, t] = rgmse(estimate.abundances, abundances)
    scores = {"kappa": kappas, "rgmse": errors, "seconds": seconds}
    return xr.Dataset({name: (tuple(coords), values) for name, values in scores.items()}, coords)


def plot_corruption_study(study: xr.Dataset, ax: "Axes | None" = None) -> "Axes":
    """Each method's mean kappa against the share, in a band of one standard deviation."""
    import matplotlib.pyplot as plt

    ax = ax or plt.subplots()[1]
    for name in study["classifier"].values:
        scores = study["kappa"].sel(classifier=name).dropna("share", how="all").sortby("share")
        mean, sd = scores.mean("trial"), scores.to_pandas().std(axis=1).fillna(0).to_numpy()
        (line,) = ax.plot(scores["share"], mean, marker="o", markersize=4, label=name)
        ax.fill_between(
            scores["share"], mean - sd, mean + sd, color=line.get_color(), alpha=0.2, linewidth=0
        )
    ax.set(xlabel="Share of wrong labels, α", ylabel="Cohen's kappa")
    ax.legend(frameon=False)
    return ax
