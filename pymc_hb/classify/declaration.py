"""The class model in PyMC, and all that it is declared from.

    indicators of the sites' true classes ~ GaussianProcess(mean, Σ weight × kernel + noise)
    label ~ its site's true class, or another with the probability of an error

The process is summed out, which leaves a Potts field that couples every pair of sites.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from custom_steps import GaussianIndicators, NoisyLabels, Potts
from pymc_hb.classify.evidence import OWN_CLASSIFIER, OWN_MAPS, OwnClassifier
from pymc_hb.classify.old_map import OLD_MAP
from pymc_hb.classify.sites import LANDMARKS_A_SITE, Sites, group_means
from pymc_hb.classify.views import VIEWS, Kernel, Layers, rows_of
from pymc_hb.inference.context import as_data
from pymc_hb.models.fields import add_dims
from pymc_hb.models.priors import declare
from pymc_hb.scene.labels import TrainingLabels
from pymc_hb.scene.scene import Scene
from pymc_hb.spec import Spec

WEIGHT_PRIORS = {
    "spectrum": (0.31, 10),
    "surroundings": (0.25, 8),
    "linear": (0.19, 6),
    "abundances": (0.03, 2),
    "features": (0.3, 1.5),
    "place": (0.22, 8),
    **dict.fromkeys(OWN_MAPS, (0.25, 1)),
    OWN_CLASSIFIER: (0.4, 1),
    OLD_MAP: (0.6, 8),
}
"""The mean and the shape of each gamma prior. Few labels say little, so they are firm."""
NOISE_PRIOR, LEAST_NOISE = (0.12, 1.5), 0.17
"""Of `class_noise`, and the noise that is there besides. Without that, mended labels would lower
the noise, which would overturn more labels, and so on."""
CONFIDENCE_PRIOR, PATCH_ERROR_PRIOR = (10, 1.5), (1, 14)
VARIANCE, FEW_CLASSES, CLASSES_POWER = 0.3, 4, 0.6
"""Of an indicator, under weights that sum to one. Beyond so many classes it falls by that power."""
SITE_NOISE = 0.18
"""The noise that all pixels of a site share, against one pixel's own."""
INDEPENDENT_SITES, SITES_POWER, MOST_POWER = 40, 0.65, 0.5
"""Errors are alike, so each of G sites counts as (that many / G) to that power, and as at most the
last. Counted fully, a few sites would overturn whole classes."""
EVEN_SITES = 200, 25
"""With the second number of sites, each class is expected to have as many as if it had the first
more. That falls with the square of the number, so many labels keep their own shares."""
EVEN_SCATTER = 1.5
"""That holds while the counts' variance is at most so many times their mean, and then fades."""
OLD_MAP_SCALE = 0.7
"""A weight of one moves the process's mean by this much of the old map's indicator."""
UNLABELLED = 200
"""Pixels without a label that join the landmarks."""


@dataclass(frozen=True)
class Training:
    """What the labels give the model. It depends on no prior, so a refit keeps it."""

    sites: Sites
    kernel: Kernel
    terms: dict[str, np.ndarray]
    """Each view's kernel (m, m) between the landmarks: the labelled ones, then the others."""
    evidence: dict[str, np.ndarray]
    """Each outside source's class probabilities (m, J) at the landmarks."""
    classifier: OwnClassifier | None
    is_rim: np.ndarray
    places: np.ndarray
    """(n, 2): of the labelled landmarks, in the whole scene."""

    @classmethod
    def of(
        cls, scene: Scene, layers: Layers, keys: np.ndarray, sample: np.ndarray, classifier: Any
    ) -> "Training":
        """`sample` holds rows that stand for the scene, in the order of their content `keys`."""
        labels = scene.labels
        assert labels
        sites = Sites.of(labels, scene.valid, layers, keys)
        others = sample[np.linspace(0, len(sample) - 1, min(UNLABELLED, len(sample))).astype(int)]
        marks = rows_of(layers, rows := np.r_[sites.rows, others])
        classes = sites.given_shares[sites.landmark_site]
        views = VIEWS | ({"features": ("features",)} if "features" in marks else {})
        kernel = Kernel.of(views, marks, classes, rows_of(layers, sample))
        kernel = replace(kernel, places=marks["place"].T)
        evidence, own = {name: marks[name] for name in OWN_MAPS if name in marks}, None
        if classifier is not None:
            own = OwnClassifier.of(classifier, scene.pixels.bands[sites.rows], sites, labels.ids)
            evidence[OWN_CLASSIFIER] = own.held_out(scene.pixels.bands[rows])
        is_rim, places = labels.rim[scene.valid][sites.rows], marks["place"][: len(sites.rows)]
        return cls(sites, kernel, kernel(marks), evidence, own, is_rim, places.astype(np.int64))

    @cached_property
    def site_kernels(self) -> np.ndarray:
        """(V, G, G), centred. With a constant part, one class everywhere would be smoothest."""
        count = len(self.sites.rows)
        kernels = np.array([self.sites.site_kernel(x[:count, :count]) for x in self.terms.values()])
        kernels -= kernels.mean(1, keepdims=True)
        return kernels - kernels.mean(2, keepdims=True)


def given_confidence(sites: Sites, labels: TrainingLabels, valid: np.ndarray) -> np.ndarray | None:
    """(L,): the user's confidence in each label, which for a patch is its surest pixel's."""
    return None if labels.confidence is None else labels.label_confidence[valid][sites.label_rows]


def thinning(n_classes: int) -> float:
    """Of many classes, each indicator is nearly always zero: it varies less, and tells less."""
    return min(FEW_CLASSES / n_classes, 1) ** CLASSES_POWER


def expected_shares(counts: np.ndarray) -> np.ndarray:
    """(J,): the classes' shares of the sites, of which `counts` (J,) were given to each.

    Counts that wrong labels could have made uneven are evened out. Others were meant as they are.
    """
    size, spare = counts.sum(), EVEN_SITES[0] * (EVEN_SITES[1] / counts.sum()) ** 2
    scatter = counts.var(ddof=1) / counts.mean()
    pull = spare / (spare + counts.mean()) * (EVEN_SCATTER / max(scatter, EVEN_SCATTER)) ** 2
    return (1 - pull) * counts / size + pull / len(counts)


def chance_right(confidence: Any, error_rate: Any, n_classes: int) -> Any:
    """Of a patch's label. It may have been wrong as any label is, and then as a whole patch."""
    return confidence * (1 - error_rate) + (1 - confidence) * error_rate / (n_classes - 1)


def _gamma(mean: Any, shape: Any) -> Any:
    return pm.Gamma.dist(shape, np.divide(shape, mean))


def declare_labels(
    training: Training, scene: Scene, spec: Spec, old_shares: np.ndarray | None
) -> None:
    """In the current model. `old_shares` (P, J) is what an old map says around each pixel."""
    sites, priors, count = training.sites, spec.priors, training.sites.n_classes
    evidence = {name: rows[: len(sites.rows)] for name, rows in training.evidence.items()}
    if old_shares is not None:
        evidence[OLD_MAP] = OLD_MAP_SCALE * old_shares[sites.rows]
    sources, size, n_views = [*training.terms, *evidence], sites.size, len(training.terms)
    add_dims(source=sources, site=size, label=len(sites.given))

    usual = np.array([WEIGHT_PRIORS[name] for name in sources]).T
    weights = declare("evidence_weights", _gamma(*usual), priors, "positive", ("source",))
    noise = declare("class_noise", _gamma(*NOISE_PRIOR), priors, "positive")
    pixels = np.minimum(np.bincount(sites.site, sites.pixels), LANDMARKS_A_SITE)
    parts = np.r_[training.site_kernels, [np.diag(SITE_NOISE + 1 / pixels)]]
    scales = pt.concatenate([weights[:n_views], LEAST_NOISE + noise[None]])
    flat = VARIANCE * thinning(count) * parts.reshape(len(parts), -1)
    cov = pt.dot(scales, flat).reshape((size, size))

    mean = expected_shares(sites.given_shares.sum(0))
    for i, rows in enumerate(evidence.values()):
        by_site = group_means(rows.astype(float), sites.landmark_site)
        mean = mean + weights[n_views + i] * (by_site - by_site.mean(0))

    classes = Potts("true_classes", np.zeros(count), dims="site", renumber=False)
    power = min((INDEPENDENT_SITES / size) ** SITES_POWER, MOST_POWER) * thinning(count) ** 0.5
    GaussianIndicators("indicators", classes, mean, cov, power, dims=("site", "class_id"))

    assert scene.labels
    right = given = given_confidence(sites, scene.labels, scene.valid)
    if given is None:
        right = declare("confidence", pm.Beta.dist(*CONFIDENCE_PRIOR), priors, "probability")
    if (may_err := erring_patches(sites, given, spec)).any():
        rate = declare("patch_error_rate", pm.Beta.dist(*PATCH_ERROR_PRIOR), priors, "probability")
        right = chance_right(right, rate * may_err, count)
    if (is_trusted := trusted_labels(sites, given, spec)).any():
        right = pt.switch(is_trusted, 1.0, right)
    seen = as_data("labels", sites.given, "label")
    NoisyLabels("labels", classes[sites.site], right, count, observed=seen, dims="label")


def erring_patches(sites: Sites, confidence: np.ndarray | None, spec: Spec) -> np.ndarray:
    """(L,): the labels that are patches which may be wrong as a whole."""
    is_open = True if confidence is None else confidence < 1
    return (sites.patch >= 0) & is_open & bool(spec.settings.screen_patches)


def trusted_labels(sites: Sites, confidence: np.ndarray | None, spec: Spec) -> np.ndarray:
    """(L,): the labels that are taken to be right, whatever their confidence.

    Nothing can check a class's only label, so it stands unless the user says how labels err.
    """
    is_only = np.bincount(sites.given)[sites.given] == 1
    is_only &= confidence is None and "confidence" not in spec.priors
    return is_only | sites.is_checked | ((sites.patch >= 0) & (not spec.settings.screen_patches))
