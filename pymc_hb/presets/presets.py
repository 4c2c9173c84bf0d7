"""The presets, as data."""

from dataclasses import dataclass, field, replace
from typing import Any

from pymc_hb.errors import InputError
from pymc_hb.model.priors import Priors
from pymc_hb.settings import Settings

EXACT: dict[str, Any] = {
    "tempering": 1.0,
    "teachers": "all",
    "patch_discount": 0.0,
    "screen_patches": False,
    "abundance_evidence": True,
    "classifiers": False,
}
"""The settings under which the sampler targets the declared model's posterior."""

VALUE_OR_PRIOR = ("confidence", "beta_classes", "beta_clusters")

_PAPER: dict[str, Any] = EXACT | {
    "beta_clusters": 0.8,
    "beta_classes": 0.8,
    "neighbours": 4,
    "brightness": False,
    "n_features": 0,
    "whiten": True,
    "smoothing": 0,
    "covariance": "diagonal",
    "heavy_tails": False,
    "sum_out": False,
    "clean_start": False,
}
_UNLABELLED = _PAPER | {
    "brightness": True,
    "neighbours": 8,
    "beta_clusters": 0.4,
    "n_features": 8,
    "covariance": "full",
    "heavy_tails": True,
}
_LABELLED = _UNLABELLED | {
    "classifiers": True,
    "beta_classes": 0.1,
    "beta_clusters": 0.0,
    "tempering": 0.0,
    "smoothing": 2,
    "covariance": "diagonal",
    "heavy_tails": False,
    "sum_out": True,
    "abundance_evidence": False,
    "clean_start": True,
    "screen_patches": True,
    "teachers": "agreeing",
}
_CLUSTERS_ALONE = {
    "tempering": 0.3,
    "patch_discount": 0.5,
    "covariance": "full",
    "heavy_tails": True,
}


@dataclass(frozen=True)
class Preset:
    labelled: dict[str, Any]
    unlabelled: dict[str, Any]
    sweeps: tuple[int, int]
    """The draws before the first check, and the tuning sweeps."""
    always_whole: int
    """Pixels that are sampled whole unless a memory limit is given. Programs use their model."""
    without_classifiers: dict[str, Any] = field(default_factory=dict)
    """What takes precedence over `labelled` if the clusters have to give the classes."""
    confidence: float | None = None
    """None has it learnt."""
    robust_endmembers: bool = False
    equal_classes: bool = False
    overfits_clusters: bool = False
    averages_conditionals: bool = False
    """Whether class probabilities are the mean of the conditionals, and not a count of draws."""


PRESETS = {
    "paper": Preset(_PAPER, _PAPER, (250, 50), 1_080_000, confidence=0.95),
    "auto": Preset(
        _LABELLED,
        _UNLABELLED,
        (100, 15),
        540_000,
        _CLUSTERS_ALONE,
        robust_endmembers=True,
        equal_classes=True,
        overfits_clusters=True,
        averages_conditionals=True,
    ),
}
OWN_MODEL_SWEEPS = (500, 200)
ROUNDS = (1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10, 12)
"""Unless the draws are given, they grow to these multiples of the first until the checks pass."""


def checked_settings(priors: Priors, **given: Any) -> Settings:
    settings = Settings.checked(**given)
    if priors is not None and not hasattr(priors, "items"):
        raise InputError(f"priors must be a dict from names to priors, got {priors!r}.")
    for name in VALUE_OR_PRIOR:
        if (priors or {}).get(name) is not None and getattr(settings, name) is not None:
            raise InputError(f"{name} has both a value and a prior. Give one of them.")
    if not settings.exact:
        return settings
    if clashing := [n for n, v in EXACT.items() if getattr(settings, n) not in (None, v)]:
        raise InputError(f"exact=True cannot go with the given {' and '.join(clashing)}.")
    return replace(settings, **EXACT)
