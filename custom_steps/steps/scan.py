"""The updates of a model in their order, with what a sweep draws for its own use and then drops."""

from collections.abc import Collection

import numpy as np

from custom_steps.factors.base import TeachingSites
from custom_steps.factors.clusters import FullClusters, GaussianClusters
from custom_steps.factors.observed_labels import NoisyLabelsFactor
from custom_steps.factors.potts import PottsFactor, table_term
from custom_steps.factors.structure import Structure
from custom_steps.graph.view import State
from custom_steps.kernels.chunks import map_chunks
from custom_steps.kernels.vector_math import new_key
from custom_steps.simulation import draw_labels, total_logits
from custom_steps.steps.assignment import assign_updates
from custom_steps.steps.rows import CollapsedUpdate
from custom_steps.steps.update import Update


class TeacherChoice(Update):
    """Pick the labelled pixels that a field's parameters learn from, and draw their clusters.

    This cuts the feedback from unlabelled pixels, which outnumber the labels and would move the
    clusters to wherever the image has the most pixels.
    """

    def __init__(self, structure: Structure, field: PottsFactor, labels: NoisyLabelsFactor) -> None:
        super().__init__(structure, field.name)
        self.field, self.labels = field, labels
        self.children = [c for c in self.children if c.name not in field.options.cut]
        if others := [c.name for c in self.children if not isinstance(c, GaussianClusters)]:
            raise ValueError(f"teachers= works with Gaussian clusters alone, not with {others}.")

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        labels, field = self.labels, self.field
        teaches = labels.weights > 0
        if labels.options.teachers == "agreeing":
            agrees = teaches & labels.agrees(state)
            # A class that no label agrees with would be lost for good.
            is_lost = np.bincount(labels.given, agrees)[labels.given] == 0
            teaches = agrees | (teaches & is_lost)
        sites, given = labels.labelled[teaches], np.zeros(field.lattice.size, np.int32)
        given[sites] = labels.given[teaches]
        sites = sites[np.argsort(given[sites], kind="stable")]
        terms = [child.evidence(state, self.name, field.n_labels) for child in self.children]
        terms.append(table_term(field.log_table(state), given))
        drawn, key = np.zeros_like(given), new_key(rng)

        def draw(chunk: slice) -> None:
            draw_labels(total_logits(terms, sites[chunk], field.n_labels), sites[chunk], key, drawn)

        map_chunks(draw, len(sites), state.threads)
        teachers = TeachingSites(sites, drawn[sites], given[sites])
        state.set_auxiliary(f"teachers of {self.name}", teachers)


class ScaleDraw(Update):
    """Student's t is a Gaussian whose precision each pixel scales by a gamma variable.

    Given these scales, the clusters' means and covariances are conjugate again.
    """

    def __init__(self, structure: Structure, clusters: FullClusters) -> None:
        super().__init__(structure, clusters.name)
        self.clusters = clusters

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        nu, distances = self.clusters.nu, self.clusters.distances(state)
        gammas = rng.gamma((nu + self.clusters.size) / 2, size=len(distances))
        state.set_auxiliary(f"scales of {self.name}", gammas * 2 / (nu + distances))


def auxiliary_updates(structure: Structure) -> list[Update]:
    factors = structure.factors.values()
    choices: list[Update] = [
        TeacherChoice(structure, field, labels)
        for labels in factors
        if isinstance(labels, NoisyLabelsFactor) and labels.options.teachers != "all"
        for field in structure.fields.values()
        if field.parent == labels.field
    ]
    heavy = [f for f in factors if isinstance(f, FullClusters) and np.isfinite(f.nu)]
    return choices + [ScaleDraw(structure, clusters) for clusters in heavy]


class Scan:
    """One update for each of `names` that can have one, by default for every variable."""

    def __init__(self, structure: Structure, names: Collection[str] | None = None) -> None:
        self.structure, self.updates = structure, assign_updates(structure, names)
        distinct = dict.fromkeys(self.updates.values())
        is_early = {
            u: u.name in structure.per_pixel or isinstance(u, CollapsedUpdate) for u in distinct
        }
        pixels = [update for update in distinct if is_early[update]]
        parameters = [update for update in distinct if update not in pixels]
        self.order = pixels + (auxiliary_updates(structure) if parameters else []) + parameters

    def __call__(self, state: State, rng: np.random.Generator, without: Collection = ()) -> None:
        """Update every variable once, except those named."""
        for update in self.order:
            if isinstance(update, TeacherChoice | ScaleDraw) or update.name not in without:
                update(state, rng)

    def reset(self) -> None:
        for update in self.updates.values():
            update.reset()
