"""How methods fare as more and more of their labels are wrong."""

from collections.abc import Mapping, Sequence
from itertools import product
from time import process_time
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pymc_hb.errors import InputError
from pymc_hb.evaluation.corruption import corrupt_labels
from pymc_hb.evaluation.methods import Method
from pymc_hb.evaluation.metrics import kappa, rgmse

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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
