"""The settings of a preset model. None stands for one that is still to be chosen."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from pymc_hb.errors import InputError
from pymc_hb.model.fields import check_cluster_count

_CHOICES = {
    "preset": ("auto", "paper"),
    "neighbours": (4, 8),
    "covariance": ("diagonal", "shared", "full"),
    "teachers": ("all", "agreeing", "given"),
}
_SWITCHES = (
    "brightness",
    "whiten",
    "heavy_tails",
    "screen_patches",
    "sum_out",
    "abundance_evidence",
    "clean_start",
    "exact",
)
_RANGES = {
    "beta_clusters": (0, 100),
    "beta_classes": (0, 100),
    "tempering": (1e-3, 10),
    "patch_discount": (0, 1),
    "n_features": (0, 100),
    "smoothing": (0, 16),
}
_WHOLE = ("n_features", "smoothing")


@dataclass(frozen=True)
class Settings:
    """See `build_model` for the meaning of each."""

    preset: str = "auto"
    n_clusters: int | None = None
    confidence: Any = None
    beta_clusters: float | None = None
    beta_classes: float | None = None
    class_proportions: Any = None
    neighbours: int | None = None
    brightness: bool | None = None
    n_features: int | None = None
    whiten: bool | None = None
    smoothing: int | None = None
    covariance: str | None = None
    heavy_tails: bool | None = None
    screen_patches: bool | None = None
    sum_out: bool | None = None
    clean_start: bool | None = None
    tempering: float | None = None
    teachers: str | None = None
    patch_discount: float | None = None
    abundance_evidence: bool | None = None
    exact: bool | None = None

    @classmethod
    def checked(cls, **given: Any) -> "Settings":
        valid = [field.name for field in fields(cls)]
        if unknown := sorted(set(given) - set(valid)):
            raise TypeError(f"Unknown settings {unknown}. The valid ones are {', '.join(valid)}.")
        given = {name: value for name, value in given.items() if value is not None}
        for name, value in given.items():
            _check(name, value)
        settings = cls(**given)
        if settings.exact:
            if clashing := [n for n, v in EXACT.items() if given.get(n, v) != v]:
                raise InputError(f"exact=True cannot go with the given {' and '.join(clashing)}.")
            return settings.with_defaults(**EXACT)
        return settings

    def with_defaults(self, **defaults: Any) -> "Settings":
        """Fill in only what is still open, so that nothing the user set is overridden."""
        return replace(self, **{k: v for k, v in defaults.items() if getattr(self, k) is None})

    def as_dict(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


def _check(name: str, value: Any) -> None:
    if name == "n_clusters":
        check_cluster_count(value)
    elif name in _CHOICES and value not in _CHOICES[name]:
        raise InputError(f"{name} must be {' or '.join(map(repr, _CHOICES[name]))}, got {value!r}.")
    elif name in _SWITCHES and not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, got {value!r}.")
    elif name in _RANGES:
        low, high = _RANGES[name]
        kinds = (int, np.integer) if name in _WHOLE else (int, float, np.integer, np.floating)
        if not (isinstance(value, kinds) and low <= value <= high):
            kind = "whole number" if name in _WHOLE else "number"
            hint = " A prior for it goes in `priors`." if name.startswith("beta") else ""
            raise InputError(f"{name} must be a {kind} from {low} to {high}, got {value!r}.{hint}")


EXACT: dict[str, Any] = {
    "tempering": 1.0,
    "teachers": "all",
    "patch_discount": 0.0,
    "screen_patches": False,
    "abundance_evidence": True,
}
"""The settings under which the sampler targets the declared model's posterior."""

PAPER: dict[str, Any] = EXACT | {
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
"""The paper's synthetic experiments."""

PAPER_CONFIDENCE = 0.95

UNLABELLED: dict[str, Any] = PAPER | {
    "brightness": True,
    "neighbours": 8,
    "beta_clusters": 0.4,
    "n_features": 8,
    "covariance": "full",
    "heavy_tails": True,
}

_LABELLED: dict[str, Any] = UNLABELLED | {
    "beta_clusters": 0.0,
    "sum_out": True,
    "abundance_evidence": False,
    "clean_start": True,
    "screen_patches": True,
    "teachers": "agreeing",
}
_SMOOTHED = _LABELLED | {
    "n_features": 14,
    "smoothing": 4,
    "covariance": "full",
    "patch_discount": 0.5,
}
_SPECTRAL = _LABELLED | {"whiten": False, "covariance": "shared"}


@dataclass(frozen=True)
class Candidate:
    """A kind of scene that the auto preset is ready for."""

    settings: dict[str, Any]
    clusters_per_class: int
    labels_per_cluster: int
    equal_classes: bool = False
    head_start: float = 0.0
    """Added to the held-out kappa: blocks hide the neighbours that a spatial model relies on."""


CANDIDATES = {
    "fields": Candidate(_SMOOTHED | {"tempering": 0.15, "beta_classes": 0.7}, 6, 7, True, 0.02),
    "mixed": Candidate(
        _SMOOTHED | {"smoothing": 2, "tempering": 0.3, "beta_classes": 0.3}, 4, 15, head_start=0.01
    ),
    "pixels": Candidate(
        _SPECTRAL | {"n_features": 8, "tempering": 0.6, "beta_classes": 0.15}, 4, 10
    ),
    "linear": Candidate(
        _SPECTRAL
        | {"n_features": 30, "beta_classes": 0.0, "teachers": "given"}
        | {"heavy_tails": False, "clean_start": False},
        1,
        1,
    ),
}
