"""The maps of a scene, as means over a `Replay`."""

from collections.abc import Callable, Sequence

import numpy as np

from custom_steps.lattice import Lattice
from pymc_hb.errors import InputError
from pymc_hb.sampling.kernels import add_moments, add_votes
from pymc_hb.sampling.matching import most_voted
from pymc_hb.sampling.replay import Draw, Replay
from pymc_hb.settings import Settings
from pymc_hb.spectra.projection import Projected, span_of

QUICK_DRAWS, QUICK_TUNE, WEAK_PULL = 20, 4, 1.0
"""A field whose edges pull a pixel by less than that forgets its start in a few sweeps."""
_NEEDED = {"cluster_means", "cluster_variances", "noise_variance"}


def draws_to_replay(draws: Draw, settings: Settings, tune: int, full: bool) -> tuple[Draw, int]:
    """Of a run's `draws` (chain, draw, ...), those that a scene goes through, and its burn-in."""
    if missing := sorted(_NEEDED - draws.keys()):
        raise InputError(f"The run has no draws of {', '.join(missing)}: its model was changed.")
    beta = np.max(draws.get("beta_classes", settings.beta_classes))  # type: ignore[arg-type]
    if full or settings.tempering or beta * settings.neighbours > WEAK_PULL:
        return draws, tune
    # The clusters of two chains need not match, but the weights of the evidence do.
    pooled = {
        n: x.reshape(1, -1, *x.shape[2:]) if n == "evidence_weights" else x[:1]
        for n, x in draws.items()
    }
    return {
        n: x[:, np.linspace(0, x.shape[1] - 1, QUICK_DRAWS).astype(int)] for n, x in pooled.items()
    }, QUICK_TUNE


def _of_latent(latent: np.ndarray, is_lit: np.ndarray, has_brightness: bool) -> Draw:
    """As the model's deterministics have them. Shade takes what the others leave of one."""
    if not has_brightness:
        return {"latent": latent, "abundances": latent}
    brightness = latent @ np.ones(latent.shape[1])
    shares = latent / brightness[:, None]
    if not is_lit.all():
        light = np.minimum(brightness, 1)[:, None]
        shares = (light * shares) @ np.eye(len(is_lit))[is_lit] + (1 - light) * ~is_lit
    return {"latent": latent, "abundances": shares, "brightness": brightness}


def replayed_maps(
    settings: Settings,
    pixels: Projected,
    endmembers: np.ndarray,
    features: np.ndarray | None,
    unary: Callable[[Draw], np.ndarray] | None,
    draws: Draw,
    tune: int,
    seed: Sequence[int],
    counted: np.ndarray,
    averages: bool = True,
) -> dict[str, np.ndarray]:
    """A row for each pixel, by the map's name. ``class_areas`` counts those that are `counted`.

    Class probabilities are the mean of the conditionals if it `averages`, and else of the draws.
    """
    mixing, is_lit = span_of(endmembers)[1], np.nan_to_num(endmembers).any(1)
    lattice = Lattice(pixels.valid.shape, settings.neighbours, ~pixels.valid)
    replay = Replay(settings, lattice, np.ascontiguousarray(pixels.inside), mixing, features, unary)
    votes = np.zeros((draws["cluster_means"].shape[2], lattice.size), np.uint32)
    moments: dict[str, np.ndarray] = {}
    count, areas, beliefs = 0, [], np.zeros(1, np.float32)
    for chain in range(len(draws["cluster_means"])):
        own = {name: values[chain] for name, values in draws.items()}
        for sweep in replay.chain(own, tune, np.random.default_rng([*seed, chain])):
            count += 1
            add_votes(sweep.clusters, 0, votes)
            for name, rows in _of_latent(sweep.latent, is_lit, bool(settings.brightness)).items():
                mean, scatter = moments.setdefault(name, np.zeros((2, *rows.shape)))
                add_moments(rows.ravel(), count, mean.ravel(), scatter.ravel())
            if sweep.beliefs is not None:
                one_hot = np.eye(sweep.beliefs.shape[1], dtype=np.float32)
                beliefs = beliefs + (sweep.beliefs if averages else one_hot[sweep.classes])
                areas.append(np.bincount(sweep.classes[counted], minlength=len(one_hot)))
    errors = pixels.inside - moments.pop("latent")[0] @ mixing
    squares = (np.vecdot(errors, errors) + pixels.outside) / np.isfinite(endmembers[0]).sum()
    maps = {"clusters": most_voted(votes), "residual": np.sqrt(squares)}
    for name, (mean, scatter) in moments.items():
        spread = "abundance_sd" if name == "abundances" else f"{name}_sd"
        maps |= {name: mean, spread: np.sqrt(scatter / count)}
    if areas:
        maps |= {"class_probabilities": beliefs / count, "class_areas": np.array(areas)}
    return maps
