"""What a model is, apart from any data: a preset, its settings and the swapped priors."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from pymc_hb.errors import InputError
from pymc_hb.settings import OF_READING, Settings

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
    "beta_classes": 0.0,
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
    "beta_classes": 0.1,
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


def checked_settings(priors: Mapping[str, Any] | None, **given: Any) -> Settings:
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


_OF_STRUCTURE = ("tempering", "classifiers", "abundance_evidence", "brightness")


@dataclass(frozen=True)
class Spec:
    settings: Settings
    priors: dict[str, Any]

    @property
    def preset(self) -> Preset:
        return PRESETS[self.settings.preset]

    @property
    def uses_class_model(self) -> bool:
        """To give the classes, or to screen the labels for a model whose clusters give them."""
        settings = self.settings
        return bool(settings.classifiers or settings.screen_patches or settings.clean_start)

    def kind(self, has_classes: bool) -> str:
        """It is "default", "paper", or "coupled" where the settings join the parts otherwise."""

        def is_as(usual: dict[str, Any], *names: str) -> bool:
            return all(getattr(self.settings, name) == usual[name] for name in names)

        if self.settings.preset == "paper":
            is_plain = is_as(_PAPER, *EXACT, "brightness", "n_features", "clean_start")
            return "paper" if is_plain and "confidence" not in self.priors else "coupled"
        if self.settings.exact or not self.settings.n_features:
            return "coupled"
        usual = _LABELLED if has_classes else _UNLABELLED
        return "default" if is_as(usual, *_OF_STRUCTURE) else "coupled"

    def settled(self, n_classes: int) -> "Spec":
        """With the preset's value for each setting that is still open."""
        settings, preset = self.settings, self.preset
        if settings.n_features == 0:
            settings = settings.with_defaults(abundance_evidence=True)
        if n_classes and settings.classifiers is False:
            settings = settings.with_defaults(**preset.without_classifiers)
        settings = settings.with_defaults(**(preset.labelled if n_classes else preset.unlabelled))
        if "confidence" not in self.priors:
            settings = settings.with_defaults(confidence=preset.confidence)
        if not (settings.n_features or settings.abundance_evidence):
            raise InputError("With n_features=0 the clusters need abundance_evidence=True.")
        if not (settings.tempering or (n_classes and settings.classifiers)):
            raise InputError(
                "tempering=0 leaves no evidence. It needs labels and classifiers=True."
            )
        if n_classes and replace(self, settings=settings).kind(True) == "default":
            is_open = self.settings.covariance is None and "feature_variances" not in self.priors
            settings = replace(settings, covariance="full") if is_open else settings
            settings = replace(settings, heavy_tails=self.settings.heavy_tails is not False)
        if n_classes and preset.equal_classes and not settings.classifiers:
            settings = settings.with_defaults(class_proportions=[1.0] * n_classes)
        return replace(self, settings=settings)

    def changed(self, priors: Mapping[str, Any] | None, changes: Mapping[str, Any]) -> "Spec":
        """For a refit. What the changes leave open has to be settled again."""
        if "preset" in changes:
            raise InputError("refit keeps the preset. Call fit for another.")
        for name in OF_READING:
            if name in changes and changes[name] != getattr(self.settings, name):
                raise InputError(
                    f"refit does not read the image again, so it cannot change {name}. Call fit."
                )
        checked = checked_settings(priors, **changes).as_dict()
        given = {name: value for name, value in checked.items() if value is not None}
        del given["preset"]
        merged = {n: p for n, p in self.priors.items() if n not in given} | dict(priors or {})
        for name in merged.keys() & VALUE_OR_PRIOR:
            if merged[name] is not None or (name not in given and name in self.priors):
                given[name] = None
        if (priors or {}).get("feature_variances") is not None:
            given.setdefault("covariance", "diagonal")
        if given.get("n_features") == 0:
            given.setdefault("abundance_evidence", True)
        if given.get("classifiers", self.settings.classifiers) != self.settings.classifiers:
            given = dict.fromkeys(self.preset.without_classifiers) | given
        settings = replace(self.settings, exact=given.pop("exact", None), **given)
        return Spec(settings, {name: p for name, p in merged.items() if p is not None})
