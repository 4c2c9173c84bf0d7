"""From the inputs to a problem with nothing left open."""

from dataclasses import replace

import numpy as np

from pymc_hb.builders.problem import Problem
from pymc_hb.classify.stack import Stack
from pymc_hb.errors import collected_notes
from pymc_hb.fitting.priors import check_priors, with_priors_updated
from pymc_hb.progress import report
from pymc_hb.sampling.processes import single_threaded_blas
from pymc_hb.scene.inputs import Inputs
from pymc_hb.scene.layers import LayerRule
from pymc_hb.unmix.clusters import Clustering
from pymc_hb.unmix.cover import CoverDraws
from pymc_hb.unmix.unmixer import Unmixing


def prepare(inputs: Inputs, threads: int) -> Problem:
    """Reduce the cube to what the model observes, train the learners, and start the clusters."""
    with single_threaded_blas(), collected_notes() as notes:
        problem = Problem(inputs.spec, inputs.basis, inputs.unread.read(inputs.basis), inputs)
        check_priors(problem, inputs.spec.priors)
        problem = with_cover(with_lower_levels(with_stack(problem, threads)))
        problem = with_priors_updated(problem)
    return replace(problem, notes=inputs.notes + notes)


def with_stack(problem: Problem, threads: int) -> Problem:
    """With the learners trained, their scores, and the labels that they doubt.

    The layers, and what was learnt from an old map, are kept if the problem has them.
    """
    scene, labels, earlier = problem.scene, problem.scene.labels, problem.stack
    if labels is None or not problem.spec.wants_learners:
        scene = replace(scene, labels=labels and labels.changed(doubted=None))
        return replace(problem, scene=scene, stack=None, scores=None, layers={})
    report("Training the learners. The very first run also compiles, for about a minute")
    rule = earlier.rule if earlier else LayerRule.of(scene.pixels)
    layers = problem.layers or rule(scene)
    stack = Stack.train(scene, rule, layers, problem.inputs.classifier, earlier)
    if stack.ensemble:
        doubted = np.isin(labels.groups, stack.ensemble.doubted_ids) & ~labels.certain
        scene = replace(scene, labels=labels.changed(doubted=doubted))
    scores = stack.scores(scene, layers, threads=threads)
    return replace(problem, scene=scene, stack=stack, scores=scores, layers=layers)


def _starting_classes(problem: Problem) -> np.ndarray | None:
    """(P,): the classes that the clusters start from, or -1. No class is left without pixels."""
    scene, labels = problem.scene, problem.scene.labels
    if labels is None:
        return None
    classes = labels.index[scene.valid].astype(int)
    if problem.spec.settings.clean_start and scene.has_labels:
        is_usual = (labels.index == labels.group_classes) | labels.certain
        is_clean = (labels.believed & is_usual)[scene.valid]
        is_lost = np.bincount(classes + 1, is_clean)[classes + 1] == 0
        classes[~(is_clean | is_lost)] = -1
    if scene.old_map and problem.stack and problem.scores is not None:
        logits = np.tensordot(problem.stack.usual_weights, problem.scores, 1)
        classes = np.where(classes >= 0, classes, logits.argmax(1))
        for j in np.setdiff1d(np.arange(labels.n_classes), classes):
            can_spare = np.bincount(classes)[classes] > 1
            classes[np.where(can_spare, logits.max(1) - logits[:, j], np.inf).argmin()] = j
    return classes


def with_lower_levels(problem: Problem) -> Problem:
    """With the clusters' features, their number, and where they start."""
    settings, scene, classes = problem.spec.settings, problem.scene, _starting_classes(problem)
    lower: Unmixing | Clustering
    if problem.kind in ("stacked", "unlabelled"):
        lower = Unmixing.of(settings, problem.basis, scene, classes)
    else:
        lower = Clustering.of(settings, scene, len(problem.basis.endmembers), classes)
    spec = replace(problem.spec, settings=replace(settings, n_clusters=lower.n_clusters))
    return replace(problem, spec=spec, lower=lower)


def with_cover(problem: Problem) -> Problem:
    library, pixels = problem.inputs.library, problem.scene.pixels
    return replace(
        problem, cover=CoverDraws.of(library, pixels, problem.spec.priors) if library else None
    )
