"""The clusters of a preset: the features that they observe, where they start, and their field."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable

from custom_steps.toolkit import k_means, partition
from pymc_hb.errors import MAX_CLUSTERS
from pymc_hb.models.fields import cluster_field, granularity
from pymc_hb.models.low_level import FeatureGuess, observe_features, owners_of
from pymc_hb.scene.features import Features, contrasts, typical_contrast
from pymc_hb.scene.scene import Scene
from pymc_hb.settings import Settings
from pymc_hb.spec import Spec

CLUSTERS_A_CLASS, LABELS_A_CLUSTER = 3, 15
"""The most clusters of a class, and the fewest labels for each."""
MIN_REFERENCE_PIXELS = 50
"""With fewer labels, the features take their scale from all pixels."""
INFORMING, FOLLOWING = (1, 1e-30), (100, 1)
"""Dirichlet concentrations of a class's own starting clusters and of the others'.

If the clusters inform the classes, even 1e-6 lets wrong labels carry one into their class. If they
only follow, small values let a cluster empty, or open to a class, in one chain and not in another.
Sub-types belong to one class, so they take the first pair.
"""
TOKEN = "clusters-of-a-preset"
"""Names the field in a trace that lacks its draws, whichever copy of the model is asked."""


@dataclass(frozen=True)
class Clustering:
    n_clusters: int
    features: Features | None = None
    rows: np.ndarray | None = None
    """(P, D): each pixel's features."""
    guess: FeatureGuess | None = None

    @classmethod
    def of(
        cls, settings: Settings, scene: Scene, n_endmembers: int, classes: np.ndarray | None
    ) -> "Clustering":
        """`classes` (P,) holds the class of each pixel that the clusters start from, or -1."""
        labels, pixels, found = scene.labels, scene.pixels, cls(0)
        if settings.n_features:
            # A mosaic holds the labelled pixels, so these give it the whole scene's features.
            is_enough = labels and labels.labelled.sum() >= MIN_REFERENCE_PIXELS
            reference = labels.labelled if labels and is_enough else pixels.valid
            contrast = typical_contrast(contrasts(pixels.whitened, pixels.valid)[:, reference])
            shape = bool(settings.whiten), settings.n_features, settings.smoothing or 0
            features = Features(*shape, contrast)
            rows = features(pixels.whitened, pixels.principal, pixels.valid)
            found = cls(0, features, features.standardise(rows, reference[pixels.valid]))
        if labels is None or classes is None or found.rows is None:
            # The paper's synthetic scenes have up to 2.4 clusters a class.
            count = int(2.4 * labels.n_classes + 0.5) if labels else n_endmembers + 1
            return replace(found, n_clusters=settings.n_clusters or count)
        sites = np.flatnonzero(classes >= 0)
        sites = sites[capped_by_class(classes[sites], np.random.default_rng(0))]
        counts = np.bincount(classes[sites], minlength=labels.n_classes)
        wanted = np.clip(counts // LABELS_A_CLUSTER, 1, CLUSTERS_A_CLASS).sum()
        count = settings.n_clusters or min(int(wanted), MAX_CLUSTERS)
        ridge = 0.001 if settings.covariance == "shared" else 0.01
        shares = share_clusters(count, counts)
        rng = np.random.default_rng(0)
        guess = guess_clusters(found.rows[sites], classes[sites], shares, ridge, rng)
        return replace(found, n_clusters=count, guess=guess)

    def declare(
        self,
        spec: Spec,
        classes: TensorVariable | None,
        valid: np.ndarray,
        is_anchored: bool = False,
    ) -> TensorVariable:
        """Declares ``clusters``, what links them to the `classes`, and their features."""
        settings, guess = spec.settings, self.guess
        latent = "amounts" if settings.brightness else "abundances"
        options: dict[str, Any] = {
            "mask": ~valid,
            "neighbours": settings.neighbours,
            "token": TOKEN,
        }
        options |= {"renumber": False, "cut": [] if settings.abundance_evidence else [latent]}
        if classes is None:
            options |= {"beta": granularity("beta_clusters", spec), "tempering": settings.tempering}
        else:
            options |= {"tune_beta": settings.beta_clusters, "sum_out": settings.sum_out}
            if guess:
                concentrations = INFORMING if settings.tempering else FOLLOWING
                concentrations = concentrations if guess.scales is None else INFORMING
                options["concentration"] = np.where(owners_of(guess.shares), *concentrations)
        clusters = cluster_field(self.n_clusters, classes, priors=spec.priors, **options)
        if self.rows is not None:
            spread = settings.covariance, bool(settings.heavy_tails)
            observe_features(clusters, self.rows, *spread, spec.priors, guess, is_anchored)
        return clusters


MOST_LABELS = 8000


def capped_by_class(given: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Positions of at most about `MOST_LABELS` labels. Large classes are thinned first."""
    counts = np.bincount(given)
    caps = np.arange(1, MOST_LABELS + 1)
    cap = caps[np.minimum(counts, caps[:, None]).sum(1) <= MOST_LABELS][-1]
    return np.flatnonzero(rng.random(len(given)) < cap / counts[given])


def share_clusters(n_clusters: int, counts: np.ndarray) -> np.ndarray:
    """Clusters for each class, (J,): evenly while each gets 7 labels, then by size."""
    turn, size = np.meshgrid(np.arange(1, n_clusters + 1), counts)
    rank = np.where((turn == 1) | (size >= 7 * turn), turn - 0.5 * size / size.max(), np.inf)
    order = np.lexsort(((turn / np.maximum(size, 1e-9)).ravel(), rank.ravel()))
    return np.bincount(order[:n_clusters] // n_clusters, minlength=len(counts))


def guess_clusters(
    rows: np.ndarray, given: np.ndarray, shares: np.ndarray, ridge: float, rng: np.random.Generator
) -> FeatureGuess:
    """Clusters for trusted `rows` (n, D) with the classes `given`, `shares` (J,) to each class."""
    if not shares.all():
        # With fewer clusters than classes, every class shares them all.
        groups = partition(rows, int(shares.sum()), rng)
        centres = np.array([rows[groups == k].mean(0) for k in np.unique(groups)])
        means = centres[np.arange(shares.sum()) % len(centres)]
    else:
        by_class = (k_means(rows[given == j], count, rng)[0] for j, count in enumerate(shares))
        means = np.concatenate([*by_class])
    distances = np.vecdot(means, means) - 2 * rows @ means.T
    errors = rows - means[np.where(owners_of(shares)[given], distances, np.inf).argmin(1)]
    within = errors.T @ errors / len(rows)
    within += (ridge * np.trace(within) / len(within) + 1e-4) * np.eye(len(within))
    return FeatureGuess(means, within, shares)
