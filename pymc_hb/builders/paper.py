"""The model of Lagrange, Fauvel, May and Dobigeon (2019)."""

from pymc_hb.builders.problem import Problem
from pymc_hb.model.fields import class_field, granularity
from pymc_hb.model.mixing import observe_projection
from pymc_hb.unmix.clusters import Clustering


def declare_paper(problem: Problem) -> None:
    spec, scene, classes = problem.spec, problem.scene, None
    assert isinstance(problem.lower, Clustering)
    if scene.labels:
        classes = class_field(
            scene.labels,
            confidence=scene.labels.confidence,
            beta=granularity("beta_classes", spec),
            proportions=spec.settings.class_proportions,
            mask=~scene.valid,
            neighbours=spec.settings.neighbours,
        )
    clusters = problem.lower.declare(spec, classes, scene.valid)
    observe_projection(clusters, scene.pixels, problem.basis.endmembers, False, spec.priors)
