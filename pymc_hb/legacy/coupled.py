"""The model under retired settings, in which the levels below the classes may inform them.

These are ``classifiers=False``, ``exact=True``, ``tempering`` and their like under the default
preset, and the default's settings under the paper's.
"""

from typing import Any

from pytensor.tensor import TensorVariable

from pymc_hb.builders.problem import Problem
from pymc_hb.builders.stacked import scene_classes
from pymc_hb.legacy.amounts import guess_amounts
from pymc_hb.model.fields import class_field, granularity, unobserved_class_field
from pymc_hb.model.label_noise import observe_labels
from pymc_hb.model.mixing import observe_projection
from pymc_hb.unmix.clusters import Clustering


def _classes(problem: Problem) -> TensorVariable | None:
    spec, settings, labels = problem.spec, problem.spec.settings, problem.scene.labels
    if labels is None:
        return None
    potts: dict[str, Any] = {"renumber": False}
    potts |= {"tempering": settings.tempering} if settings.tempering else {"cut": ["clusters"]}
    if settings.classifiers:
        return scene_classes(problem, **potts)
    potts |= {"beta": granularity("beta_classes", spec), "mask": ~problem.scene.valid}
    potts |= {"neighbours": settings.neighbours, "proportions": settings.class_proportions}
    is_plain = settings.teachers == "all" and not (
        settings.patch_discount or settings.screen_patches
    )
    if spec.preset.confidence and labels.confidence is not None and is_plain:
        return class_field(labels, confidence=labels.confidence, **potts)
    observe_labels(classes := unobserved_class_field(labels, **potts), labels, spec)
    return classes


def declare_coupled(problem: Problem) -> None:
    spec, scene, endmembers = problem.spec, problem.scene, problem.basis.endmembers
    assert isinstance(problem.lower, Clustering)
    clusters = problem.lower.declare(
        spec, _classes(problem), scene.valid, not spec.settings.tempering
    )
    settings, start, guess = spec.settings, problem.lower, None
    # Only abundances that follow the clusters, and do not inform them, are held near a guess.
    follows = settings.brightness and not settings.abundance_evidence
    if follows and start.guess and start.rows is not None:
        guess = guess_amounts(scene.pixels, endmembers.values, start.rows, start.guess.means)
    observe_projection(
        clusters, scene.pixels, endmembers, bool(settings.brightness), spec.priors, guess
    )
