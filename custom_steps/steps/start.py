"""Starting values for chains that were given none: clusters from the data, then classes."""

import warnings
from collections.abc import Mapping

import numpy as np
from scipy.special import softmax

from custom_steps.factors.potts import PottsFactor
from custom_steps.graph.view import State
from custom_steps.simulation import total_logits
from custom_steps.steps.labels import JointLabelUpdate, LabelUpdate
from custom_steps.steps.latent import LatentUpdate
from custom_steps.steps.loadings import LoadingsUpdate
from custom_steps.steps.update import Update

SAMPLE_SIZE = 2000


def partition(rows: np.ndarray, n_groups: int, rng: np.random.Generator) -> np.ndarray:
    """Labels (P,) for `rows` (P, D): Ward's tree on a sample, polished by k-means.

    Ward's tree rarely leaves two well-separated groups merged, which a Gibbs chain cannot undo.
    scikit-learn's k-means is avoided because its OpenMP threads can hang a forked chain.
    """
    from scipy.cluster import hierarchy, vq

    if len(rows) <= n_groups:
        return np.arange(len(rows), dtype=np.int32)
    sample = rows[rng.choice(len(rows), min(len(rows), SAMPLE_SIZE), replace=False)]
    groups = hierarchy.fcluster(hierarchy.ward(sample), n_groups, "maxclust")
    centres = np.array([sample[groups == group].mean(0) for group in np.unique(groups)])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        centres, _ = vq.kmeans2(sample, centres, iter=10, minit="matrix")
    nearest = [vq.vq(rows[at : at + 65536], centres)[0] for at in range(0, len(rows), 65536)]
    return np.concatenate(nearest).astype(np.int32)


def _start_loadings(state: State, update: LoadingsUpdate) -> None:
    """Principal axes for a mixing matrix that starts with no rank, as a zero mean gives."""
    mixing = update.mixing
    loadings = mixing.loadings(state)[0]
    if np.linalg.matrix_rank(loadings) < min(loadings.shape) and len(loadings) <= len(loadings.T):
        sample = mixing.image[:: max(1, len(mixing.image) // SAMPLE_SIZE)].astype(float)
        _, lengths, axes = np.linalg.svd(sample / np.sqrt(len(sample)), full_matrices=False)
        by_band = (axes.T * lengths)[:, : len(loadings)]
        if by_band.shape == update.layout.shape:
            update.set_by_band(state, abs(by_band) + 1e-12 if update.is_positive else by_band)


def _pixel_rows(state: State, field: LabelUpdate, updates: Mapping[str, Update]) -> list:
    """Whatever data there is with one row for each of the field's sites."""
    structure, size, found = field.structure, field.lattice.size, []
    for child in field.children:
        if isinstance(latent := updates.get(child.name), LatentUpdate):
            found.append(latent.least_squares(state))
            state.set(child.name, found[-1].reshape(state[child.name].shape))
        elif not isinstance(child, PottsFactor):
            for name in [child.name, *(below.name for below in structure.children(child.name))]:
                data = structure.view.observed.get(name, np.empty(0))
                if data.shape[:1] == (size,) or (
                    data.size and data.shape[:2] == field.lattice.shape
                ):
                    found.append(data.reshape(size, -1).astype(float))
    return found


def _start_parent(state: State, parent: LabelUpdate, child: LabelUpdate) -> None:
    """Give each cluster the class that its labelled pixels vote for."""
    terms = [parent.field.unary(state), *parent.evidence(state, without=child.name)]
    belief = softmax(total_logits(terms, parent.lattice.sites, parent.n_labels).T, 1)
    usual = np.median(belief, 0)
    is_labelled = abs(belief - usual).max(1) > 1e-4
    # If others hold the usual belief about another class, it is a label that most pixels have.
    if (abs(np.sort(belief[is_labelled]) - np.sort(usual)).max(1) < 1e-4).any():
        is_labelled[:] = True
    clusters, votes = state.labels(child.name), np.zeros((child.n_labels, parent.n_labels))
    np.add.at(votes, clusters[is_labelled], belief[is_labelled])
    state.set_labels(parent.name, (votes + 1e-3 * usual).argmax(1)[clusters].astype(np.int32))


def start_fields(state: State, updates: Mapping[str, Update], rng: np.random.Generator) -> bool:
    """Start each field that has the same label everywhere from the data. Tell if any had."""
    fields = {}
    for update in updates.values():
        if isinstance(update, LoadingsUpdate):
            _start_loadings(state, update)
        for part in (update.parent, update.child) if type(update) is JointLabelUpdate else [update]:
            if isinstance(part, LabelUpdate):
                fields[part.name] = part
    started = False
    for name, field in fields.items():
        if np.ptp(state.labels(name)) == 0 and (rows := _pixel_rows(state, field, updates)):
            scaled = [x / (np.sqrt(x.var(0).sum()) or 1) for x in rows]
            state.set_labels(name, partition(np.hstack(scaled), field.n_labels, rng))
            if field.field.parent in fields:
                _start_parent(state, fields[field.field.parent], field)
            started = True
    return started
