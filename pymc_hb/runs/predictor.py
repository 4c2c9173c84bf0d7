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
from pymc_hb.inference.pooling import ABUNDANCE_SD, GRID, class_maps, label_maps, no_class
from pymc_hb.inference.run import Run
from pymc_hb.models.coupled import label_logits
from pymc_hb.models.replay import Draw, draws_to_replay, replayed_maps
from pymc_hb.saved import UNSAVED, Saved, from_dataset
from pymc_hb.scene.basis import Basis
from pymc_hb.scene.features import Features
from pymc_hb.scene.gaps import Factors
from pymc_hb.scene.labels import TrainingLabels
from pymc_hb.scene.measures import ErrorShapes
from pymc_hb.scene.old_map import OldMap
from pymc_hb.scene.own_features import FeatureRule
from pymc_hb.scene.projection import Axes
from pymc_hb.scene.resemblance import Landmarks
from pymc_hb.scene.scene import Scene
from pymc_hb.settings import Settings
from pymc_hb.unmix.cover import COVER_MAPS, CoverDraws
from pymc_hb.unmix.unmixer import Unmixer
from pymc_hb.version import __version__

_LAST_DIMS = {"preview": "rgb", "class_probabilities": "class_id"}
WITHOUT_OLD_IMAGE = (
    "Without the old map's image, a difference from the old map may be that map's error, and no"
    " change on the ground. Give old_image to tell the two apart."
)


def on_grid(
    rows: dict[str, np.ndarray], scene: Scene, class_ids: np.ndarray | None, endmembers: np.ndarray
) -> xr.Dataset:
    """With the maps that follow from the class probabilities, and those that the user gave."""
    valid, maps = scene.valid, dict[str, Any]()
    for name, values in rows.items():
        if name == "class_areas":
            maps[name] = ("area_draw", "class_id"), values
            continue
        fill, kind = (-1, np.int32) if name == "clusters" else (np.nan, np.float32)
        if valid.all():
            grid = values.astype(kind, copy=False).reshape(*valid.shape, *values.shape[1:])
        else:
            grid = np.full((*valid.shape, *values.shape[1:]), fill, kind)
            grid[valid] = values
        dims = (*GRID, _LAST_DIMS.get(name, "endmember"))[: grid.ndim]
        maps[name] = dims, grid, _attributes(name, scene)
    coords: dict[str, Any] = {"endmember": endmembers} if "abundances" in maps else {}
    if class_ids is not None:
        labels, coords["class_id"] = scene.labels if scene.has_labels else None, class_ids
        maps = class_maps(maps["class_probabilities"][1], class_ids, labels, GRID) | maps
        maps |= given_maps(scene.labels, scene.old_map)
        if (old := scene.old_map) and "old_classes" in maps:
            # A code with several classes stood for the one that is mapped, if it allows that one.
            best = np.nan_to_num(maps["class_probabilities"][1]).argmax(-1)
            stays = valid & (old.index >= 0) & old.allowed[old.index, best]
            maps["old_classes"][1][stays] = class_ids[best[stays]]
    return xr.Dataset(maps, coords | scene.grid)


def _attributes(name: str, scene: Scene) -> dict[str, Any]:
    if name == "change_probability" and scene.old_bands is None:
        return {"comment": WITHOUT_OLD_IMAGE}
    return {"clusters": {"no_data": -1}, "abundance_sd": {"comment": ABUNDANCE_SD}}.get(name, {})  # type: ignore[return-value]


def given_maps(labels: TrainingLabels | None, old_map: OldMap | None) -> dict[str, tuple]:
    """What the user gave. A code with several classes counts as the first of them."""
    maps = label_maps(labels) if labels and labels.labelled.any() else {}
    if labels and old_map:
        classes = labels.ids[old_map.allowed.argmax(1)]
        for name, values, all_values in [
            ("old_map", old_map.codes, old_map.codes),
            ("old_classes", classes, labels.ids),
        ]:
            table = np.r_[values, no_class(all_values)].astype(np.int32)
            maps[name] = GRID, table[old_map.index], {"no_data": no_class(all_values)}
    return maps


_OF_CLASSES = ("evidence_weights", "confidence", "beta_classes")
_OF_FEATURES = ("feature_means", "feature_variances", "feature_covariance")
_OF_MIXING = ("cluster_means", "cluster_variances", "noise_variance")
_OF_REPLAY = (*_OF_CLASSES, "beta_clusters", "interaction", *_OF_FEATURES, *_OF_MIXING)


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
        found = known or from_dataset(run.predictor, KINDS)
        found = found.with_draws(run, full)._with(classifier)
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
