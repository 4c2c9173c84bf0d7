"""The default with labels or an old map: a stack of learners, then unmixing."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_hb.builders.problem import Problem
from pymc_hb.classify.field import edge_pulls
from pymc_hb.defaults import DEFAULTS
from pymc_hb.labels.old_map import OldMap
from pymc_hb.labels.training import TrainingLabels
from pymc_hb.model.fields import add_dims, granularity, unobserved_class_field
from pymc_hb.model.label_noise import observe_labels, observe_old_map
from pymc_hb.model.priors import declare
from pymc_hb.spec import Spec
from pymc_hb.unmix.unmixer import Unmixing


def stacked_classes(
    spec: Spec,
    scores: np.ndarray,
    weight_priors: Mapping[str, tuple[float, float]],
    labels: TrainingLabels,
    sources: Sequence[TrainingLabels | OldMap],
    cut: Sequence[str] = (),
    **potts: Any,
) -> TensorVariable:
    """Declares ``classes``, from weighted `scores` (S, H, W, J), and how each source errs."""
    usual, shape = np.array([*weight_priors.values()]).T
    weights = pt.constant(usual)
    # Only labels that the learners did not see can tell how far to believe them.
    if labels.labelled.any():
        add_dims(source=list(weight_priors))
        weights = declare(
            "evidence_weights",
            lambda: pm.Gamma.dist(shape, shape / usual),
            spec.priors,
            "positive",
            ("source",),
        )
    # In float64 the product would copy the scores at every sweep.
    total = pt.dot(weights.astype("float32"), pt.constant(scores.reshape(len(scores), -1)))
    # What an old map says of a pixel is among the scores already.
    cut = [*cut, *("old_map" for source in sources if isinstance(source, OldMap))]
    unary, proportions = total.reshape(scores.shape[1:]), spec.settings.class_proportions
    classes = unobserved_class_field(labels, proportions, unary, approximate=True, cut=cut, **potts)
    for source in sources:
        if isinstance(source, OldMap):
            observe_old_map(classes, source, labels.labelled, spec)
        else:
            observe_labels(classes, source, spec)
    return classes


def scene_classes(problem: Problem, **potts: Any) -> TensorVariable:
    """`stacked_classes` on every pixel, with neighbours that pull less across an edge."""
    spec, scene = problem.spec, problem.scene
    assert problem.stack
    assert scene.labels
    pulls = edge_pulls(problem.layers["edges"], scene.valid, DEFAULTS.edge_contrast)
    return stacked_classes(
        spec,
        problem.held_out_scores(),
        problem.stack.priors,
        scene.labels,
        scene.sources,
        beta=granularity("beta_classes", spec),
        mask=~scene.valid,
        neighbours=spec.settings.neighbours,
        edge_weights=pulls[: (spec.settings.neighbours or 8) // 2],
        **potts,
    )


def declare_stacked(problem: Problem) -> None:
    assert isinstance(problem.lower, Unmixing)
    problem.lower.declare(problem.spec, scene_classes(problem, cut=["clusters"]))
