"""Fill in a problem and check its priors: from the inputs, its class model, or the one before."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp

from pymc_hb.classify.declaration import erring_patches, given_confidence
from pymc_hb.classify.old_map import OLD_MAP
from pymc_hb.classify.posterior import ClassData
from pymc_hb.classify.predictor import ClassPredictor
from pymc_hb.errors import InputError, collected_notes, warn_input
from pymc_hb.inference.chains import single_threaded_blas
from pymc_hb.models.clusters import Clustering
from pymc_hb.models.priors import Priors, check_names
from pymc_hb.progress import report
from pymc_hb.runs.predictor import asks_for
from pymc_hb.runs.problem import Problem
from pymc_hb.scene.inputs import Inputs
from pymc_hb.settings import Schedule
from pymc_hb.unmix.cover import COVER_PRIORS, CoverDraws
from pymc_hb.unmix.unmixer import Unmixing

CLASS_PRIORS = ["evidence_weights", "class_noise", "confidence", "patch_error_rate"]
CLASS_PRIORS += ["old_map_confusion", "beta_classes"]
_FORMER_SOURCES = {4: (1, 0, 2, 2, 3), 7: (5, 1, 4, 4, 2)}
"""For a prior of as many learners as a release had, the nearest element to each of the views."""


def _reach(problem: Problem) -> dict[str, bool]:
    """Each prior that can be swapped, and whether it can change the classes."""
    settings, scene, labels = problem.spec.settings, problem.scene, problem.scene.labels
    by_clusters = bool(settings.tempering)
    if problem.kind == "default":
        reach = dict.fromkeys(Unmixing.prior_names(settings, bool(labels)), labels is None)
    else:
        mixing = ["cluster_means", "cluster_variances", "noise_variance"]
        is_heard = by_clusters and bool(settings.abundance_evidence)
        reach = dict.fromkeys(mixing, not labels or is_heard)
        names = ["interaction" if labels else "beta_clusters"]
        if settings.n_features:
            spread = "variances" if settings.covariance == "diagonal" else "covariance"
            names = ["feature_means", f"feature_{spread}", *names]
        reach |= dict.fromkeys(names, by_clusters)
    if scene.old_map:
        reach["old_map_confusion"] = True
    if labels and scene.has_labels:
        reach |= {"beta_classes": True, "confidence": True}
        if problem.has_class_model and problem.class_data and problem.class_data.training:
            sites = problem.class_data.training.sites
            given = given_confidence(sites, labels, scene.valid)
            reach |= {"evidence_weights": True, "class_noise": True}
            reach["patch_error_rate"] = bool(erring_patches(sites, given, problem.spec).any())
    return reach


def _for_the_views(prior: Any, sources: list[str]) -> Any:
    """A prior of ``evidence_weights`` with an element for each former learner keeps working."""
    op = getattr(getattr(prior, "owner", None), "op", None)
    if not isinstance(op, MeasurableOp) or prior.name or op.ndim_supp or prior.ndim != 1:
        return prior
    size, others = int(prior.shape[0].eval(mode="FAST_COMPILE")), len(sources) - 5
    learners = size - others - (OLD_MAP in sources)
    if size == len(sources) or learners not in _FORMER_SOURCES:
        return prior
    kept = [*_FORMER_SOURCES[learners], *range(learners, learners + others)]
    warn_input(
        "The prior of evidence_weights is for the learners of an earlier release. Each of"
        f" {', '.join(sources)} takes the element of the learner that was nearest to it."
    )
    parameters = [pt.broadcast_to(x, (size,))[kept] for x in op.dist_params(prior.owner)]
    return getattr(op, "rv_op", op)(*parameters)


def checked_priors(problem: Problem, swapped: Collection[str]) -> Problem:
    """Refuse priors that the model lacks, and warn of what no longer acts, or reaches no class."""
    priors, reach, settings = problem.spec.priors, _reach(problem), problem.spec.settings
    if problem.scene.labels and "beta_clusters" in priors:
        raise InputError(
            "With labels, beta_clusters cannot have a prior: the normaliser of the cluster field"
            " then depends on Q and on the classes, and cannot be computed."
        )
    check_names(priors, [*reach, *(COVER_PRIORS if problem.inputs.library else ())])
    if idle := [name for name in swapped if not reach.get(name, True)]:
        reaching = ", ".join(name for name in reach if reach[name])
        warn_input(
            f"With these settings and labels, the prior of {' and '.join(idle)} cannot change the"
            f" class map. The priors that can are {reaching}."
        )
    training = problem.class_data and problem.class_data.training
    if not (problem.has_class_model and training):
        return problem
    usual = problem.spec.preset.labelled
    for name in ("teachers", "patch_discount"):
        if getattr(settings, name) != usual[name]:
            warn_input(f"{name} acts only with classifiers=False.")
    if "beta_classes" in swapped:
        warn_input("The labels do not inform beta_classes, so the map uses its prior's mean.")
    if "evidence_weights" not in priors:
        return problem
    sources = [*training.terms, *training.evidence, *([OLD_MAP] if problem.scene.old_map else [])]
    priors = priors | {"evidence_weights": _for_the_views(priors["evidence_weights"], sources)}
    return replace(problem, spec=replace(problem.spec, priors=priors))


_RESHAPING = {"n_clusters", "n_features", "whiten", "smoothing", "covariance", "clean_start"}
"""Settings that change the clusters or their features, so that the chains must start again."""
_OF_CLASSES = {"class_proportions", "screen_patches", "patch_discount", *CLASS_PRIORS}
"""Settings and priors that the default's unmixing does not read."""


def prepare(inputs: Inputs) -> Problem:
    """Reduce the cube to what the models observe, and find the class model's kernels."""
    with single_threaded_blas(), collected_notes() as notes:
        problem = Problem(inputs.spec, inputs.basis, inputs.unread.read(inputs.basis), inputs)
        problem = checked_priors(_with_class_data(problem), inputs.spec.priors)
    return replace(problem, notes=inputs.notes + notes)


def _with_class_data(problem: Problem, keeps_old_map: bool = False) -> Problem:
    """The layers are kept if the problem has them."""
    scene = problem.scene
    if scene.labels is None or not problem.spec.uses_class_model:
        return replace(problem, class_data=None)
    report("Comparing the pixels. The very first run also compiles, for about a minute")
    data = problem.class_data or ClassData.of(scene, problem.basis.endmembers.values)
    data = data.with_sources(scene, problem.inputs.classifier, keeps_old_map)
    return replace(problem, class_data=data)


def with_classes(problem: Problem, predictor: ClassPredictor, schedule: Schedule) -> Problem:
    """With the class model's maps, and the labels that it doubts."""
    scene, labels = problem.scene, problem.scene.labels
    assert problem.class_data
    assert labels
    everywhere = np.ones(len(problem.class_data.keys), bool)
    with single_threaded_blas():
        wants, layers = asks_for(schedule.maps), problem.class_data.layers
        # No prior moves the novelty, so a refit may have it already.
        kept = {name: rows for name, rows in problem.class_rows.items() if name == "novelty"}
        wants = asks_for(()) if kept else wants
        rows = kept | predictor.rows(scene, wants, everywhere, schedule.cores, layers)
    scene = replace(scene, labels=labels.doubted_by(rows["class_probabilities"], scene.valid))
    return replace(problem, scene=scene, classes=predictor, class_rows=rows)


def _starting_classes(problem: Problem) -> np.ndarray | None:
    """(P,): the classes that the clusters start from, or -1. No class is left without pixels."""
    scene, labels = problem.scene, problem.scene.labels
    if labels is None:
        return None
    classes = labels.index[scene.valid].astype(int)
    if problem.spec.settings.clean_start and scene.has_labels:
        is_clean = labels.believed[scene.valid]
        is_lost = np.bincount(classes + 1, is_clean)[classes + 1] == 0
        classes[~(is_clean | is_lost)] = -1
    return classes


def with_unmixing_started(problem: Problem) -> Problem:
    """With the clusters' features, their number, and where they start."""
    settings, scene, start = problem.spec.settings, problem.scene, problem.unmixing
    if start is None:
        with single_threaded_blas():
            if problem.kind == "default":
                start = Unmixing.of(settings, problem.basis, scene, problem.probabilities)
            else:
                classes = _starting_classes(problem)
                start = Clustering.of(settings, scene, len(problem.basis.endmembers), classes)
    spec = replace(problem.spec, settings=replace(settings, n_clusters=start.n_clusters))
    return replace(problem, spec=spec, unmixing=start)


def with_cover(problem: Problem) -> Problem:
    if problem.cover or not (library := problem.inputs.library):
        return problem
    with single_threaded_blas():
        cover = CoverDraws.of(library, problem.scene.pixels, problem.spec.priors)
        return replace(problem, cover=cover)


def changed_problem(
    problem: Problem, labels: Any, priors: Priors, changes: Mapping[str, Any]
) -> Problem:
    """For a refit. What the changes leave alone is kept, and the rest is left open."""
    with single_threaded_blas(), collected_notes() as notes:
        inputs = replace(problem.inputs, spec=problem.spec).changed(labels, priors, changes)
        old, new = problem.scene.labels, inputs.unread.labels
        has_others = bool(new) and not (old and new and np.array_equal(old.ids, new.ids))
        scene = replace(problem.scene, labels=new, old_map=inputs.unread.old_map)
        changed = replace(problem, spec=inputs.spec, scene=scene, inputs=inputs)
        if labels is not None or inputs.spec.uses_class_model != problem.spec.uses_class_model:
            changed.classes, changed.class_rows = None, {}
            changed = _with_class_data(changed, keeps_old_map=not has_others)
        first, second = problem.spec.settings, changed.spec.settings
        if (
            any(getattr(first, name) != getattr(second, name) for name in _RESHAPING)
            # Clusters that only followed the classes may have strayed into another class.
            or bool(second.tempering and not first.tempering)
            or changed.kind != problem.kind
            or has_others
            or (labels is not None and changed.kind != "default")
        ):
            changed.unmixing = None
        if (priors or {}).keys() & COVER_PRIORS:
            changed.cover = None
        changed = checked_priors(changed, [n for n, p in (priors or {}).items() if p is not None])
    return replace(changed, notes=list(dict.fromkeys(notes + problem.notes)))


def keeps_unmixing(problem: Problem, changed: set[str]) -> bool:
    """Whether the unmixing's draws and maps still serve, once the `changed` names have changed."""
    is_apart = problem.has_class_model and isinstance(problem.unmixing, Unmixing)
    return is_apart and changed <= _OF_CLASSES
