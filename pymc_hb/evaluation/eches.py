"""Unmixing and clustering without labels, then a class for each cluster."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_hb.evaluation.methods import Estimate

STORED_MAPS = 50


@dataclass(frozen=True, eq=False)
class Eches:
    """The model of Eches, Dobigeon and Tourneret (2011), as a `Method`.

    It is the paper's model without the classes, and with the clusters' granularity `beta` kept
    after the burn-in. Classes come afterwards, by robust mixture discriminant analysis.
    `endmembers` is an array (R, d), a library, or a number to extract.
    """

    n_clusters: int
    endmembers: Any = None
    beta: float = 0.8
    draws: int = 250
    tune: int = 50

    def __call__(
        self, image: Any, labels: Any, *, confidence: float = 0.95, seed: int = 0
    ) -> Estimate:
        import pymc as pm

        import pymc_hb.stages as stages
        from custom_steps import label_probabilities
        from pymc_hb.api import sample
        from pymc_hb.io.cube import Cube
        from pymc_hb.scene.labels import TrainingLabels
        from pymc_hb.scene.survey import survey

        valid = survey(Cube(image)).valid
        training = TrainingLabels.read(labels, valid)
        with pm.Model(model=None):
            clusters = stages.cluster_field(self.n_clusters, beta=self.beta, mask=~valid)
            stages.linear_mixing(clusters, image, self.endmembers)
            result = sample(
                draws=self.draws,
                tune=self.tune,
                chains=1,
                cores=1,
                seed=seed,
                progress=False,
                keep_every=max(1, self.draws // STORED_MAPS),
            )
        memberships = label_probabilities(result.pixel_draws, "clusters", self.n_clusters).values
        table = class_given_cluster(
            memberships[training.labelled], training.index[training.labelled], training.n_classes
        )
        classes = np.where(valid, training.ids[(memberships @ table.T).argmax(-1)], np.nan)
        return Estimate(classes, result.maps["abundances"].values, result)


def class_given_cluster(memberships: np.ndarray, classes: np.ndarray, n_classes: int) -> np.ndarray:
    """Robust mixture discriminant analysis (Bouveyron and Girard 2009).

    Returns the r (J, K) that maximises Σ_p log Σ_k r[c_p, k] · p(z_p = k), for `memberships`
    (N, K) and `classes` (N,) from 0. The problem is concave, so EM finds the maximum. A cluster
    with no label gets the class proportions of all labels.
    """
    indicators = np.eye(n_classes)[classes]
    table = np.tile(indicators.mean(0)[:, None], memberships.shape[1])
    for _ in range(1000):
        joint = table[classes] * memberships
        counts = indicators.T @ (joint / joint.sum(1, keepdims=True))
        previous, totals = table, counts.sum(0)
        table = np.divide(counts, totals, out=table.copy(), where=totals > 0)
        if abs(table - previous).max() < 1e-7:
            break
    return table
