"""The few pixels on which the unmixing's shared parameters are sampled, and where chains start."""

from collections.abc import Sequence

import numpy as np

from custom_steps.toolkit import ClusteredAmounts, State, start_fields
from pymc_hb.inference.chains import FieldSampler, Start, single_threaded_blas
from pymc_hb.inference.summaries import watched_sites
from pymc_hb.scene.measures import ErrorSizes

SAMPLE_PIXELS, WINDOW = 3000, 8
WILD_FEATURE = 10
"""A pixel is left out if a feature lies this many times the usual range beyond that range."""
FITTING_SWEEPS, SETTLING_SWEEPS = 10, 60
"""The parameters are fitted to the starting clusters, and then both move."""


def sampled_rows(valid: np.ndarray, features: np.ndarray, side: int) -> np.ndarray:
    """Rows of the valid pixels (H, W), in random windows of a `side`, on a grid of their own.

    The grid is one window wide, with a gap below each. It holds -1 where it has no pixel.
    """
    low, high = np.quantile(features[:: len(features) // 5000 + 1], [0.01, 0.99], axis=0)
    reach = WILD_FEATURE * np.max(high - low) or np.inf
    is_tame = ((features >= low - reach) & (features <= high + reach)).all(1)
    rows = np.full(valid.shape, -1)
    rows[valid] = np.where(is_tame, np.arange(len(features)), -1)
    if len(features) <= SAMPLE_PIXELS:
        return rows
    rows = np.pad(rows, [(0, -size % side) for size in valid.shape], constant_values=-1)
    blocks = rows.reshape(-1, side, rows.shape[1] // side, side).swapaxes(1, 2)
    windows = blocks.reshape(-1, side, side)
    sizes = (windows >= 0).sum((1, 2))
    order = np.random.default_rng(0).permutation(np.flatnonzero(sizes))
    chosen = np.sort(order[sizes[order].cumsum() <= SAMPLE_PIXELS])
    gaps = [(0, 0), (0, int(side > 1)), (0, 0)]
    return np.pad(windows[chosen], gaps, constant_values=-1).reshape(-1, side)


def prepared_starts(earlier: Sequence[Start] | None, sampler: FieldSampler) -> Sequence[Start]:
    """One set of settled clusters for all chains, with the errors' sizes far apart.

    Many groupings of a real scene fit about equally, and no chain moves between them.
    """
    structure, step = sampler.structure, sampler.step
    # The maps do not come from these amounts, which only the diagnostics read.
    amounts = structure.factors["amounts"]
    assert isinstance(amounts, ClusteredAmounts)
    amounts.drawn = watched_sites(amounts.size)
    shape = amounts.size, amounts.count
    # A run of the whole model has other pixels.
    if earlier and all(np.shape(start.get("amounts", ())) == shape for start in earlier):
        return earlier
    state, rng = structure.initial_state(), np.random.default_rng(sampler.schedule.seed)
    errors, starts = ErrorSizes._fields, []
    sizes = step.updates[errors[0]]
    held = {*errors, "amounts"}
    with single_threaded_blas():
        state.tuning = True
        sizes.scatter(state, rng)
        start_fields(state, step.updates, rng)
        for _ in range(FITTING_SWEEPS):
            step.scan(state, rng, held | structure.fields.keys())
        for sweep in range(SETTLING_SWEEPS):
            slow = {"cluster_means", "cluster_variances"} if sweep % 3 else set()
            step.scan(state, rng, held | slow)
        for _ in range(sampler.schedule.chains):
            sizes.scatter(own := State(structure.view, state.point), rng)
            starts.append({name: own[name] for name in structure.view.free})
    step.reset_tuning()
    return starts
