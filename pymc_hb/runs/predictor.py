"""All that a run needs to map pixels: what is saved, and what a tile is sent."""

import hashlib
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self

import numpy as np
import xarray as xr

from pymc_hb.classify import change, evidence, old_map, predictor, views
from pymc_hb.classify.evidence import OwnClassifier
from pymc_hb.errors import InputError
from pymc_hb.inference.run import Run
from pymc_hb.models.label_noise import label_logits
from pymc_hb.models.replay import Draw, draws_to_replay, replayed_maps
from pymc_hb.runs.grids import on_grid
from pymc_hb.saved import UNSAVED, Saved, from_dataset
from pymc_hb.scene.basis import Basis
from pymc_hb.scene.features import Features
from pymc_hb.scene.gaps import Factors
from pymc_hb.scene.measures import ErrorShapes
from pymc_hb.scene.own_features import FeatureRule
from pymc_hb.scene.projection import Axes
from pymc_hb.scene.resemblance import Landmarks
from pymc_hb.scene.scene import Scene
from pymc_hb.settings import Settings
from pymc_hb.unmix.cover import CoverDraws
from pymc_hb.unmix.unmixer import Unmixer
from pymc_hb.version import __version__

_OF_CLASSES = ("evidence_weights", "confidence", "beta_classes")
_OF_FEATURES = ("feature_means", "feature_variances", "feature_covariance")
_OF_MIXING = ("cluster_means", "cluster_variances", "noise_variance")
_OF_REPLAY = (*_OF_CLASSES, "beta_clusters", "interaction", *_OF_FEATURES, *_OF_MIXING)
COVER_MAPS = ("cover", "cover_low", "cover_high", "cover_distance")


def asks_for(maps: Collection[str] | None) -> Callable[..., bool]:
    """Tells whether any of some names is among the `maps`. None stands for all."""
    return lambda *names: maps is None or not set(maps).isdisjoint(names)


class ClassMapper(Protocol):
    """A `ClassPredictor`, or what an older format has in its place."""

    @property
    def own_classifier(self) -> OwnClassifier | None: ...

    @property
    def takes_map(self) -> bool: ...

    def with_classifier(self, own: Any) -> Self: ...

    def rows(
        self, scene: Scene, wants: Callable[..., bool], counted: np.ndarray, threads: int
    ) -> dict[str, np.ndarray]: ...

    def evidence(self, scene: Scene, threads: int) -> tuple[Callable, dict[str, np.ndarray]]: ...


@dataclass(frozen=True)
class Predictor(Saved):
    basis: Basis
    class_ids: np.ndarray | None = None
    proportions: np.ndarray | None = None
    """(J,): the prior weights of the classes, unless the class model has them."""
    classes: ClassMapper | None = None
    unmixer: Unmixer | None = None
    features: Features | None = None
    """What the clusters observe, if it `replays`."""
    cover: CoverDraws | None = None
    replays: bool = False
    """Whether the fields and abundances are sampled together, as in the paper's model."""

    # These are in the run already.
    settings: Settings = field(default=Settings(), metadata=UNSAVED)
    draws: Draw = field(default_factory=dict, metadata=UNSAVED)
    tune: int = field(default=0, metadata=UNSAVED)
    fingerprint: str = field(default="", metadata=UNSAVED)
    """Differs between any two predictors that could give different maps."""

    @classmethod
    def of(
        cls, run: Run, known: "Predictor | None", classifier: Any = None, full: bool = False
    ) -> "Predictor":
        """The run's, which may be `known`, with the user's `classifier` if it had one."""
        if run.predictor is None:
            raise InputError(
                "Only a run of `fit`, or of `build_model` with all its variables, can be applied"
                " to another image."
            )
        found = (
            (known or from_dataset(run.predictor, KINDS)).with_draws(run, full)._with(classifier)
        )
        own = found.own_classifier and found.own_classifier.copies[0]
        parts = __version__, found.settings, found.tune, run.predictor.attrs, _described(own)
        digest = hashlib.sha256(repr(parts).encode())
        for array in (*run.predictor.values(), *found.draws.values()):
            digest.update(np.ascontiguousarray(array))
        return replace(found, fingerprint=digest.hexdigest())

    def with_draws(self, run: Run, full: bool = False) -> "Predictor":
        settings = Settings(**{n: run.settings[n] for n in Settings.about() if n in run.settings})
        names, tune = _OF_REPLAY if self.replays else _OF_CLASSES, run.settings["tune"]
        draws: Draw = {name: run.posterior[name].values for name in names if name in run.posterior}
        if self.replays:
            draws, tune = draws_to_replay(draws, settings, tune, full)
        return replace(self, settings=settings, draws=draws, tune=tune)

    @property
    def own_classifier(self) -> OwnClassifier | None:
        return self.classes.own_classifier if self.classes else None

    def _with(self, classifier: Any) -> "Predictor":
        if not (self.classes and (own := self.own_classifier)):
            return self
        if classifier is None and not own.copies:
            raise InputError(
                f"This run was fitted with a {own.kind} as evidence, which a saved run cannot hold."
                " Pass the same unfitted classifier again: predict(image, evidence=classifier)."
            )
        own = own if classifier is None else own.fitted(classifier)
        return replace(self, classes=self.classes.with_classifier(own))

    def maps(
        self,
        scene: Scene,
        seed: Sequence[int],
        wanted: Collection[str] | None = None,
        core: Any = ...,
        threads: int = 1,
        class_rows: dict[str, np.ndarray] | None = None,
    ) -> xr.Dataset:
        """The `wanted` maps, by default all, and some that come at no cost.

        ``class_areas`` counts the `core` of the grid. The `class_rows` may be known.
        """
        wants, counted = asks_for(wanted), np.zeros(scene.valid.shape, bool)
        counted[core] = True
        rows, counted = {"preview": scene.pixels.preview}, counted[scene.valid]
        if self.replays:
            rows |= self._replayed(scene, seed, counted, threads)
        elif self.classes:
            rows |= class_rows or self.classes.rows(scene, wants, counted, threads)
        if self.unmixer and wants(*self.unmixer.MAPS):
            beliefs = rows.get("class_probabilities")
            has_amounts = wants(*self.unmixer.MAPS[1:])
            rows |= self.unmixer.rows(self.settings, scene, beliefs, threads, has_amounts)
        maps = on_grid(rows, scene, self.class_ids, self.basis.endmembers["endmember"].values)
        for name, comment in (self.unmixer.comments if self.unmixer else {}).items():
            if name in maps:
                maps[name].attrs["comment"] = comment
        if self.cover and wants(*COVER_MAPS):
            maps = maps.assign(self.cover.maps(scene.pixels, threads))
            maps["material"] = list(self.cover.names)
        return maps

    def _replayed(
        self, scene: Scene, seed: Sequence[int], counted: np.ndarray, threads: int
    ) -> dict[str, np.ndarray]:
        settings, pixels, labels = self.settings, scene.pixels, scene.labels
        evidence, rows = self.classes.evidence(scene, threads) if self.classes else (None, {})
        if labels and settings.screen_patches and "class_probabilities" in rows:
            labels = labels.doubted_by(rows["class_probabilities"], scene.valid)

        def unary(draw: Draw) -> np.ndarray:
            if settings.classifiers and evidence:
                return evidence(draw)
            logits = np.tile(np.log(np.asarray(self.proportions, "f4")), (len(pixels.inside), 1))
            if labels and scene.has_labels:
                own, learnt = labels.labelled[scene.valid], draw.get("confidence")
                if settings.preset == "paper" and learnt is None:
                    logits[own] = 0  # The paper's labels take the place of the class proportions.
                logits[own] += label_logits(labels, settings, learnt)
            return logits

        components = pixels.whitened, pixels.principal, pixels.valid
        features = self.features(*components) if self.features else None
        found = replayed_maps(
            settings,
            pixels,
            self.basis.endmembers.values,
            features,
            None if self.class_ids is None else unary,
            self.draws,
            self.tune,
            seed,
            counted,
            settings.preset != "paper",
        )
        return rows | found if settings.tempering else found | rows


KINDS: dict[str, Callable[..., Saved]] = {
    "Axes": Axes,
    "Basis": Basis,
    "Change": change.Change,
    "ClassPredictor": predictor.ClassPredictor,
    "CoverDraws": CoverDraws,
    "ErrorShapes": ErrorShapes,
    "Estimate": predictor.Estimate,
    "Factors": Factors,
    "FeatureRule": FeatureRule,
    "Features": Features,
    "Kernel": views.Kernel,
    "Landmarks": Landmarks,
    "LayerRule": views.LayerRule,
    "Novelty": predictor.Novelty,
    "OldProcess": old_map.OldProcess,
    "OwnClassifier": evidence.OwnClassifier,
    "Predictor": Predictor,
    "Unmixer": Unmixer,
    "Verdicts": predictor.Verdicts,
    "View": views.View,
    "LinearView": views.LinearView,
}
"""By their names in a file. A class that is renamed keeps its former name here too."""


def _described(model: Any) -> Any:
    """A classifier's kind and every parameter, since its repr leaves some out."""
    return model and (type(model), sorted(model.get_params().items(), key=lambda item: item[0]))
