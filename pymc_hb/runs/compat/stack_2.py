"""The stack of a run of format 2: its layers, its learners once trained, and its novelty."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import softmax

from custom_steps.toolkit import map_chunks
from pymc_hb.classify.evidence import OWN_CLASSIFIER
from pymc_hb.classify.views import rows_of
from pymc_hb.runs.compat.layers_3 import OWN_WEIGHT, Layers, broad_bands, scaled
from pymc_hb.runs.compat.learners_2 import (
    CONTEXT,
    EDITIONS,
    FLOOR,
    FOLDS,
    PLAIN,
    Kernel,
    TrainingSet,
    to_leave_out,
)
from pymc_hb.runs.compat.members_3 import OwnCopies, OwnMap
from pymc_hb.saved import Saved
from pymc_hb.scene.features import blurred, edge_weights, smooth, unit_scale
from pymc_hb.scene.scene import Scene


def _layers(scene: Scene, contrast: float) -> Layers:
    pixels, valid, whitened = scene.pixels, scene.valid, scene.pixels.whitened[:, :15]
    weights, layers = edge_weights(pixels.whitened, valid, contrast), {"bands": pixels.bands}
    for name, rows in zip(PLAIN, (broad_bands(pixels), whitened), strict=True):
        layers[name], layers[f"{name}_blurred"] = rows, blurred(rows, valid, 3)
        layers[f"{name}_2"] = smooth(rows, valid, weights, 2, OWN_WEIGHT)
        layers[f"{name}_8"] = smooth(layers[f"{name}_2"], valid, weights, 6, OWN_WEIGHT)
    layers["whitened_32"] = smooth(layers["whitened_8"], valid, weights, 24, OWN_WEIGHT)
    leading = whitened[:, :2].astype(float)
    mean, square = np.hsplit(blurred(np.hstack([leading, leading**2]), valid, 1.5), 2)
    layers["texture"] = np.log(np.sqrt(np.maximum(square - mean**2, 0)) + 0.1).astype(np.float32)
    if scene.own_map is not None:
        layers["given"] = scene.own_map
        layers["given_2"] = smooth(scene.own_map, valid, weights, 2, OWN_WEIGHT)
    return layers


def _own_copies(kind: str, training: TrainingSet) -> OwnCopies:
    rng = np.random.default_rng(0)
    folds = [(used, rng.integers(2**31)) for _, used in training.folds(2, rng, FOLDS)]
    seen = training.layers["bands"], training.classes, np.arange(training.n_classes)
    used, seeds = map(np.array, zip(*folds, strict=True))
    return OwnCopies(kind, *seen, used, seeds, floor=FLOOR)


@dataclass(frozen=True)
class OldStack(Saved):
    contrast: float
    scales: dict[str, tuple[np.ndarray, np.ndarray]]
    kernel: Kernel
    learners: dict[str, Any]
    usual_weights: np.ndarray
    bands: np.ndarray
    """The standardised bands of the labels that the processes know."""
    unlikeness: np.ndarray
    """Sorted: that of those labels, each with its patch left out."""

    @classmethod
    def train(cls, data: xr.Dataset) -> "OldStack":
        """From the group ``evidence`` of a saved run."""
        layers = {str(n).removeprefix("layer_"): x.values for n, x in data.items() if x.ndim == 2}
        names = "classes", "patch_ids", "trust", "is_core"
        classes, ids, trust, core = (data[name].values for name in names)
        training = TrainingSet(layers, classes, ids, trust, core, int(data.attrs["n_classes"]))
        scales = {name: unit_scale(layers[name]) for name in (*CONTEXT, "bands")}
        known = _standardised(layers, scales)
        kernel, some = Kernel.of(rows_of(known, core), CONTEXT), rows_of(known, core)
        some |= (likeness := kernel(some))
        edition = EDITIONS[int(data.attrs.get("edition", 0))]
        fits = {name: train(training, known | likeness) for name, (train, _) in edition.items()}
        if "given" in layers:
            fits["your map"] = OwnMap("given", FLOOR)
            fits["your map, smoothed"] = OwnMap("given_2", FLOOR)
        usual = np.array([edition[name][1] if name in edition else 0.4 for name in fits], "f4")
        learners = {name: getattr(fit, "process", fit) for name, fit in fits.items()}
        if kind := data.attrs["classifier"]:
            # It is not at hand, and so has no say in the novelty.
            learners[OWN_CLASSIFIER] = _own_copies(kind, training)
        contrast = float(data.attrs["contrast"])
        stack = cls(contrast, scales, kernel, learners, usual, some["scaled_bands"], np.empty(0))
        left_out = to_leave_out(ids[core], training.ids, training.can_hide)
        scores = np.array([fit(some, left_out) for fit in fits.values()], "f4")
        is_own = left_out[:, None] == training.patches[core]
        return replace(stack, unlikeness=np.sort(stack._unlikeness(some, scores, is_own)))

    def _unlikeness(self, layers: Layers, scores: np.ndarray, is_own: Any = False) -> np.ndarray:
        """The product of two distances to the nearest label and of some doubt, as a logarithm."""
        bands, likeness = layers["scaled_bands"], np.where(is_own, 0, layers["likeness"])
        squares = np.vecdot(self.bands, self.bands) - 2 * bands @ self.bands.T
        squares = np.where(is_own, np.inf, squares)
        logits = np.tensordot(self.usual_weights, scores[: len(self.usual_weights)], 1)
        doubt = 1.05 - softmax(logits, 1).max(1)
        in_bands = np.sqrt(np.maximum(squares.min(1) + np.vecdot(bands, bands), 1e-6))
        return np.log(in_bands * np.maximum(1 - likeness.max(1), 1e-4) * doubt**0.25)

    def evidence(self, scene: Scene, threads: int) -> tuple[np.ndarray, np.ndarray]:
        """The scores (S, P, J) and the novelty (P,) of a scene without labels."""
        layers = _layers(scene, self.contrast)

        def judge(chunk: slice) -> tuple[np.ndarray, np.ndarray]:
            some = _standardised(rows_of(layers, chunk), self.scales)
            some |= self.kernel(some)
            scores = np.array([learner(some) for learner in self.learners.values()], "f4")
            return scores, self._unlikeness(some, scores)

        scores, unlike = zip(*map_chunks(judge, len(layers["broad"]), threads, 2048), strict=True)
        found, known = np.concatenate(unlike), self.unlikeness
        above, below = np.maximum(found - known[-1], 0), np.maximum(known[0] - found, 0)
        inside = np.interp(found, known, (np.arange(len(known)) + 0.5) / len(known))
        return np.concatenate(scores, 1), 1 - (1 - inside * np.exp(-below)) * np.exp(-above)

    def with_learners(self, learners: dict[str, Any]) -> "OldStack":
        return replace(self, learners=learners)


def _standardised(layers: Layers, scales: dict[str, tuple[np.ndarray, np.ndarray]]) -> Layers:
    found = {name: scaled(layers[name], *scale) for name, scale in scales.items()}
    return layers | {"scaled_bands": found.pop("bands")} | found
