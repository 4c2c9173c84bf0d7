"""From the class model's draws to its predictor, its held-out scores and its areas."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.classify.change import Change
from pymc_hb.classify.declaration import (
    LEAST_NOISE,
    NOISE_PRIOR,
    WEIGHT_PRIORS,
    Training,
    chance_right,
    declare_labels,
    erring_patches,
    given_confidence,
    trusted_labels,
)
from pymc_hb.classify.old_map import OLD_MAP, Cells
from pymc_hb.classify.predictor import (
    NOVELTY_LANDMARKS,
    ClassPredictor,
    Estimate,
    Novelty,
    Verdicts,
    pixel_purity,
    place_keys,
    with_open_classes,
)
from pymc_hb.classify.regression import CONSTANT, PURITY, RIM_PURITY, TURNS, Regression
from pymc_hb.classify.sites import group_means
from pymc_hb.classify.views import LayerRule, Layers, content_keys, even_sample, rows_of, weighted
from pymc_hb.models.fields import add_dims, granularity
from pymc_hb.scene.labels import checked_proportions
from pymc_hb.scene.scene import Scene
from pymc_hb.spec import Spec

SAMPLE = 1000
"""Pixels that stand for the scene."""
ON_CELLS, MARGIN_POWER = 6.0, 4
"""The labels' odds for an old map's pixel count so many times their margin to that power, so the
labels contradict the map only where they are sure."""
BESIDE_OLD_MAP = 0.75
"""The power of the labels' odds where an old map has its say too. Both saw the same image."""


@dataclass(frozen=True)
class ClassData:
    """All that the class model sees of a scene. It depends on no prior and no seed."""

    rule: LayerRule
    layers: Layers
    keys: np.ndarray
    training: Training | None = None
    cells: Cells | None = None
    change: Change | None = None

    @classmethod
    def of(cls, scene: Scene, endmembers: np.ndarray) -> "ClassData":
        """Without any source of labels."""
        rule = LayerRule.of(scene.pixels, endmembers)
        return cls(rule, rule(scene), content_keys(scene.pixels))

    @cached_property
    def sample(self) -> np.ndarray:
        return even_sample(self.keys, SAMPLE)

    def with_sources(self, scene: Scene, classifier: Any, keeps_old_map: bool) -> "ClassData":
        seen, found = (self.layers, self.keys, self.sample), self
        if scene.has_labels:
            found = replace(found, training=Training.of(scene, *seen, classifier))
        if scene.old_map and not keeps_old_map:
            change = None if scene.old_bands is None else Change.fit(scene, scene.old_map)
            found = replace(found, cells=Cells.of(scene, self.rule, *seen), change=change)
        return found

    def declare(self, scene: Scene, spec: Spec) -> None:
        """The class model, in the current PyMC model."""
        assert scene.labels
        add_dims(class_id=scene.labels.ids)
        if self.training:
            declare_labels(self.training, scene, spec, self.cells.shares if self.cells else None)
        if self.cells and scene.old_map:
            self.cells.declare(scene.old_map, spec.priors, self._labels_at(self.cells.rows))
        granularity("beta_classes", spec)

    def _labels_at(self, rows: np.ndarray) -> np.ndarray | None:
        """Log odds (n, J) from the labels as given, under the priors' means.

        They let a few polygons show how an old map errs, where it would otherwise judge itself.
        """
        if (training := self.training) is None:
            return None
        # The linear view can be sure of a pixel that no label resembles.
        weights = {name: WEIGHT_PRIORS[name][0] for name in training.terms if name != "linear"}
        shares, sites = training.sites.given_shares, training.sites.landmark_site
        noise = LEAST_NOISE + NOISE_PRIOR[0]
        plain = Regression(replace(training, evidence={}), weights, noise, shares)
        kernel = weighted(training.kernel(rows_of(self.layers, rows)), plain.view_shares)
        coefficients = plain.coefficients(shares[sites], np.zeros(1), 0)
        estimate = (kernel + CONSTANT) @ coefficients
        margin = np.diff(np.sort(estimate)[:, -2:]).clip(0, 1)
        odds = ON_CELLS * margin**MARGIN_POWER * plain.sharpness * estimate
        return with_open_classes(odds, training.sites.unlabelled)

    @cached_property
    def novelty(self) -> Novelty:
        parts = [part.rows for part in (self.training and self.training.sites, self.cells) if part]
        known = np.concatenate(parts)
        marks = rows_of(self.layers, known[even_sample(self.keys[known], NOVELTY_LANDMARKS)])
        return Novelty.of(marks, rows_of(self.layers, self.sample))


@dataclass(frozen=True)
class ClassPosterior:
    """The model at its posterior means, from all chains or from one."""

    data: ClassData
    scene: Scene
    spec: Spec
    draws: xr.Dataset
    beliefs: Mapping[str, np.ndarray]
    """For each field, each chain's class probabilities (chain, site, J)."""

    def of_chain(self, chain: int) -> "ClassPosterior":
        beliefs = {name: values[[chain]] for name, values in self.beliefs.items()}
        return replace(self, draws=self.draws.isel(chain=[chain]), beliefs=beliefs)

    def mean(self, name: str, otherwise: Any = None) -> Any:
        return self.draws[name].values.mean((0, 1)) if name in self.draws else otherwise

    @property
    def training(self) -> Training:
        assert self.data.training
        return self.data.training

    @cached_property
    def weights(self) -> dict[str, float]:
        sources = self.draws["source"].values.tolist()
        return dict(zip(sources, self.mean("evidence_weights").tolist(), strict=True))

    @cached_property
    def regression(self) -> Regression:
        classes = self.beliefs["true_classes"].mean(0)
        noise = LEAST_NOISE + float(self.mean("class_noise"))
        return Regression(self.training, self.weights, noise, classes)

    def right(self, confidence: Any, error_rate: Any) -> np.ndarray:
        """(..., L): the chance that each label is right, under those parameters (..., 1)."""
        sites, labels = self.training.sites, self.scene.labels
        assert labels
        given = given_confidence(sites, labels, self.scene.valid)
        rates = error_rate * erring_patches(sites, given, self.spec)
        right = chance_right(confidence if given is None else given, rates, sites.n_classes)
        return np.where(trusted_labels(sites, given, self.spec), 1, right)

    def _landmark_classes(self, rim_purity: float) -> np.ndarray:
        labels, valid = self.scene.labels, self.scene.valid
        assert labels
        own = np.searchsorted(np.flatnonzero(labels.labelled[valid]), self.training.sites.rows)
        right = self.right(self.mean("confidence"), self.mean("patch_error_rate", 0))
        purity = pixel_purity(labels, PURITY, rim_purity)[own]
        return self.regression.landmark_classes(right, purity)

    @cached_property
    def targets(self) -> np.ndarray:
        """(n, J): the labelled landmarks' class probabilities, as the process learns from them.

        The odd pixels of a right patch teach the most, so here a rim is as pure as the rest.
        """
        return self._landmark_classes(PURITY)

    @property
    def sharpness(self) -> float:
        """What turns the labels' process into the map's log odds."""
        return self.regression.sharpness * (BESIDE_OLD_MAP if self.data.cells else 1.0)

    @cached_property
    def offsets(self) -> np.ndarray:
        """(J,): the classes' prior log odds. An old map has its own."""
        given, labels = self.spec.settings.class_proportions, self.scene.labels
        assert labels
        if given is None and self.data.cells:
            return np.zeros(labels.n_classes)
        if not self.data.training:
            return np.log(checked_proportions(given, labels))
        shares = None if given is None else checked_proportions(given, labels)
        return self.regression.offsets(self.targets, shares)

    def _estimate(self, regression: Regression) -> Estimate:
        found = regression.coefficients(self.targets, self.offsets, 0 if self.data.cells else TURNS)
        gain = self.sharpness
        evidence = {name: gain * self.weights[name] for name in self.training.evidence}
        offsets = (self.offsets + gain * CONSTANT * found.sum(0)).astype("f4")
        coefficients, unlabelled = (gain * found).astype("f4"), self.training.sites.unlabelled
        return Estimate(regression.view_shares, coefficients, evidence, offsets, unlabelled)

    @cached_property
    def core(self) -> ClassPredictor:
        """What gives the log odds on this scene."""
        data, settings = self.data, self.spec.settings
        beta = float(self.mean("beta_classes", settings.beta_classes))
        found = ClassPredictor(data.rule, beta=beta, neighbours=settings.neighbours or 8)
        if training := data.training:
            found = replace(found, kernel=training.kernel, own_classifier=training.classifier)
            found = replace(found, here=self._estimate(self.regression))
        if data.cells:
            classes = self.beliefs["cell_classes"].mean(0)
            old = data.cells.process(self.scene, data.rule, classes, self.mean("old_map_confusion"))
            if not data.training:
                old = replace(old, meanings=old.meanings * np.exp(self.offsets).astype("f4"))
            weight = self.weights[OLD_MAP] if data.training else 1.0
            found = replace(found, old=old, old_weight=weight, change=data.change)
        return found

    def predictor(self) -> ClassPredictor:
        found = replace(self.core, novelty=self.data.novelty)
        if not self.data.training:
            return found
        weights = {name: weight for name, weight in self.weights.items() if name != "place"}
        elsewhere = self._estimate(replace(self.regression, weights=weights))
        return replace(found, elsewhere=elsewhere, verdicts=self._verdicts())

    def _verdicts(self) -> Verdicts:
        sites, keys = self.training.sites, place_keys(self.training.places)
        own = np.flatnonzero((sites.patch >= 0) & (np.bincount(sites.site)[sites.site] == 1))
        own, order = own[np.argsort(sites.patch[own])], np.argsort(keys)
        may_err = self.spec.settings.screen_patches
        rate = float(self.mean("patch_error_rate", 0)) if may_err else None
        patches = sites.patch[own], self.regression.sites[sites.site[own]]
        pixels = self._landmark_classes(RIM_PURITY)[order] * np.exp(self.offsets)
        pixels /= pixels.sum(1, keepdims=True)
        return Verdicts(*patches, keys[order], pixels, float(self.mean("confidence", 1)), rate)

    @cached_property
    def around(self) -> np.ndarray:
        """(P, J): the log odds from the old map's codes around each pixel."""
        return self.core.around(self.scene)

    @cached_property
    def old_site_odds(self) -> np.ndarray | float:
        """(G, J): the log odds that an old map gives the labels' sites."""
        if (old := self.core.old) is None:
            return 0.0
        sites = self.training.sites
        odds = self.core.old_weight * old(rows_of(self.data.layers, sites.rows))
        return group_means(odds + self.around[sites.rows], sites.landmark_site)

    def sample_odds(self, layers: Layers) -> np.ndarray:
        """(n, J): the map's log odds on the sample of the scene, whose `layers` those are."""
        return self.core.log_odds(layers) + self.around[self.data.sample]
