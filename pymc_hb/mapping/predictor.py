"""All that a run needs to map pixels: what is saved, and what a tile is sent."""

import hashlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.classify.own import OWN_CLASSIFIER, OwnClassifier
from pymc_hb.classify.stack import Stack
from pymc_hb.errors import InputError
from pymc_hb.mapping.classes import ClassMapper, labelled_posterior
from pymc_hb.mapping.grids import on_grid
from pymc_hb.runs.run import Run
from pymc_hb.sampling.replay import Draw
from pymc_hb.sampling.replayed_maps import draws_to_replay, replayed_maps
from pymc_hb.saved import UNSAVED, Saved, from_dataset
from pymc_hb.scene.basis import Basis
from pymc_hb.scene.layers import Layers
from pymc_hb.scene.scene import Scene
from pymc_hb.settings import Settings
from pymc_hb.spectra.features import Features
from pymc_hb.unmix.cover import CoverDraws
from pymc_hb.unmix.unmixer import Unmixer
from pymc_hb.version import __version__

_OF_STACK = ("evidence_weights", "confidence", "patch_error_rate", "beta_classes")
_OF_FEATURES = ("feature_means", "feature_variances", "feature_covariance")
_OF_MIXING = ("cluster_means", "cluster_variances", "noise_variance")
_OF_REPLAY = (*_OF_STACK, "beta_clusters", "interaction", *_OF_FEATURES, *_OF_MIXING)
COVER_MAPS = ("cover", "cover_low", "cover_high", "cover_distance")


@dataclass(frozen=True)
class Predictor(Saved):
    basis: Basis
    class_ids: np.ndarray | None = None
    proportions: np.ndarray | None = None
    """(J,): the prior weights of the classes."""
    stack: Any = None
    """A `Stack`, or that of an older format."""
    unmixer: Unmixer | None = None
    """None where the fields and abundances are sampled together, as in the paper's model."""
    features: Features | None = None
    """What the clusters of such a model observe."""
    cover: CoverDraws | None = None

    # These are in the run already.
    settings: Settings = field(default=Settings(), metadata=UNSAVED)
    draws: Draw = field(default_factory=dict, metadata=UNSAVED)
    tune: int = field(default=0, metadata=UNSAVED)
    fingerprint: str = field(default="", metadata=UNSAVED)
    """Differs between any two predictors that could give different maps."""

    @classmethod
    def of(cls, run: Run, classifier: Any = None, full: bool = False) -> "Predictor":
        """The run's, with the user's `classifier` if it was fitted with one."""
        if run.predictor is None:
            raise InputError(
                "Only a run of `fit`, or of `build_model` with all its variables, can be applied"
                " to another image."
            )
        predictor = from_dataset(run.predictor).with_draws(run, full)._with(classifier, run)
        own = predictor.own_classifier and predictor.own_classifier.bag.members[0].model
        parts = (
            __version__,
            predictor.settings,
            predictor.tune,
            run.predictor.attrs,
            _described(own),
        )
        digest = hashlib.sha256(repr(parts).encode())
        for array in (*run.predictor.values(), *predictor.draws.values()):
            digest.update(np.ascontiguousarray(array))
        return replace(predictor, fingerprint=digest.hexdigest())

    def with_draws(self, run: Run, full: bool = False) -> "Predictor":
        settings = Settings(**{n: run.settings[n] for n in Settings.about() if n in run.settings})
        names, tune = _OF_STACK if self.unmixer else _OF_REPLAY, run.settings["tune"]
        draws: Draw = {name: run.posterior[name].values for name in names if name in run.posterior}
        if not self.unmixer:
            draws, tune = draws_to_replay(draws, settings, tune, full)
        return replace(self, settings=settings, draws=draws, tune=tune)

    @property
    def own_classifier(self) -> OwnClassifier | None:
        return self.stack and self.stack.learners.get(OWN_CLASSIFIER)

    def _with(self, classifier: Any, run: Run) -> "Predictor":
        if not (own := self.own_classifier):
            return self
        if classifier is None and run.classifier is None:
            raise InputError(
                f"This run was fitted with a {own.kind} as evidence, which a saved run cannot hold."
                " Pass the same unfitted classifier again: predict(image, evidence=classifier)."
            )
        own = run.classifier if classifier is None else own.fitted(classifier)
        learners = self.stack.learners | {OWN_CLASSIFIER: own}
        return replace(self, stack=self.stack.with_learners(learners))

    def maps(
        self,
        scene: Scene,
        seed: Sequence[int],
        wanted: Collection[str] | None = None,
        core: Any = ...,
        threads: int = 1,
        known: tuple[Layers, np.ndarray] | None = None,
    ) -> xr.Dataset:
        """The `wanted` maps, by default all, and some that come at no cost.

        ``class_areas`` counts the `core` of the grid. The layers and scores may be `known`.
        """

        def wants(*names: str) -> bool:
            return wanted is None or not set(wanted).isdisjoint(names)

        counted = np.zeros(scene.valid.shape, bool)
        counted[core] = True
        rows, counted = {"preview": scene.pixels.preview}, counted[scene.valid]
        if self.unmixer is None:
            rows |= self._replayed(scene, seed, counted, threads)
        elif isinstance(stack := self.stack, Stack):
            layers = known[0] if known else stack.rule(scene)
            scores = known[1] if known else stack.scores(scene, layers, threads=threads)
            mapper = ClassMapper(stack, self.settings, self.draws, self._offsets)
            rows |= mapper.rows(scene, layers, scores, counted, threads)
            if wants("novelty"):
                rows["novelty"] = stack.novelty_of(layers, scores, threads)
        if self.unmixer and wants(*self.unmixer.MAPS):
            beliefs = rows.get("class_probabilities")
            rows |= self.unmixer.rows(self.settings, scene, beliefs, threads)
        maps = on_grid(rows, scene, self.class_ids, self.basis.endmembers["endmember"].values)
        for name, comment in (self.unmixer.comments if self.unmixer else {}).items():
            if name in maps:
                maps[name].attrs["comment"] = comment
        if self.cover and wants(*COVER_MAPS):
            maps = maps.assign(self.cover.maps(scene.pixels, threads))
            maps["material"] = list(self.cover.names)
        return maps

    @property
    def _offsets(self) -> np.ndarray:
        return np.log(np.asarray(self.proportions, np.float32))

    def _replayed(
        self, scene: Scene, seed: Sequence[int], counted: np.ndarray, threads: int
    ) -> dict[str, np.ndarray]:
        settings, pixels, labels = self.settings, scene.pixels, scene.labels
        scores, novelty = self.stack.evidence(scene, threads) if self.stack else (None, None)
        is_shown: Any = True
        if labels and scene.has_labels and settings.screen_patches and not settings.classifiers:
            is_shown = ~np.isin(labels.groups, self.stack.ensemble.doubted_ids) | labels.certain
            is_shown = is_shown[labels.labelled]
        # The paper's labels take the place of the class proportions.
        is_plain = settings.preset == "paper" and "confidence" not in self.draws

        def unary(draw: Draw) -> np.ndarray:
            logits = np.tile(self._offsets, (len(pixels.inside), 1))
            if settings.classifiers and scores is not None:
                logits += np.tensordot(draw["evidence_weights"].astype("f4"), scores, 1)
            if labels and scene.has_labels:
                own = logits[rows := labels.labelled[scene.valid]]
                own = own - is_plain * self._offsets
                judged = labelled_posterior(own, labels, settings, draw, is_shown)
                logits[rows] = np.log(judged + 1e-30)
            return logits

        found = replayed_maps(
            settings,
            pixels,
            self.basis.endmembers.values,
            self.features(pixels.whitened, pixels.principal, pixels.valid)
            if self.features
            else None,
            None if self.class_ids is None else unary,
            self.draws,
            self.tune,
            seed,
            counted,
            settings.preset != "paper",
        )
        return found | ({} if novelty is None else {"novelty": novelty})


def _described(model: Any) -> Any:
    """A classifier's kind and every parameter, since its repr leaves some out."""
    return model and (type(model), sorted(model.get_params().items(), key=lambda item: item[0]))
