"""Starting values for chains that were given none: the clusters first, then the classes."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import softmax

from custom_steps.factors.base import Factor
from custom_steps.factors.observed_labels import ConfusedLabelsFactor, NoisyLabelsFactor
from custom_steps.factors.potts import PottsFactor
from custom_steps.graph.view import State
from custom_steps.kernels.chunks import map_chunks
from custom_steps.simulation import Term, total_logits
from custom_steps.steps.labels import JointLabelUpdate, LabelUpdate
from custom_steps.steps.latent import LatentUpdate
from custom_steps.steps.means import LoadingsUpdate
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


def k_means(
    rows: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Centres (count, D) after five of Lloyd's steps, and the one nearest to each row."""
    centres = rows[rng.choice(len(rows), count, replace=count > len(rows))]
    for _ in range(5):
        nearest = (rows @ centres.T - np.vecdot(centres, centres) / 2).argmax(1)
        member = np.eye(count)[nearest]
        sizes = member.sum(0)[:, None]
        centres = np.where(sizes > 0, member.T @ rows / np.maximum(sizes, 1), centres)
    return centres, nearest


_OF_LABELS = (NoisyLabelsFactor, ConfusedLabelsFactor)


def _start_loadings(state: State, update: LoadingsUpdate) -> None:
    """Principal axes for a mixing matrix that starts with no rank, as a zero mean gives."""
    mixing = update.child
    loadings = mixing.loadings(state)[0]
    if np.linalg.matrix_rank(loadings) < min(loadings.shape) and len(loadings) <= len(loadings.T):
        sample = mixing.image[:: max(1, len(mixing.image) // SAMPLE_SIZE)].astype(float)
        _, lengths, axes = np.linalg.svd(sample / np.sqrt(len(sample)), full_matrices=False)
        by_band = (axes.T * lengths)[:, : len(loadings)]
        if by_band.shape == update.layout.shape:
            update.set_by_band(state, abs(by_band) + 1e-12 if update.is_positive else by_band)


def _start_latents(state: State, factors: Sequence[Factor], updates: Mapping[str, Update]) -> dict:
    """Set the latent variables among `factors` by least squares. Returns their rows (P, R)."""
    rows = {}
    for name in (factor.name for factor in factors):
        if isinstance(latent := updates.get(name), LatentUpdate):
            rows[name] = latent.least_squares(state)
            state.set(name, rows[name].reshape(state[name].shape))
    return rows


def _pixel_rows(state: State, field: LabelUpdate, updates: Mapping[str, Update]) -> list:
    """Whatever data there is with one row for each of the field's sites."""
    structure, size, found = field.structure, field.lattice.size, []
    latents = _start_latents(state, field.children, updates)
    for child in field.children:
        if child.name in latents:
            found.append(latents[child.name])
        elif not isinstance(child, PottsFactor):
            for name in [child.name, *(below.name for below in structure.children(child.name))]:
                data = structure.view.observed.get(name, np.empty(0))
                if field.lattice.has_rows(data.shape) and not isinstance(child, _OF_LABELS):
                    is_flat = len(data) == size and not field.lattice.is_grid(data.shape)
                    rows = data if is_flat else field.lattice.to_sites(data)
                    found.append(rows.reshape(size, -1).astype(float))
    return found


def label_votes(
    field: LabelUpdate,
    terms: list[Term],
    groups: np.ndarray,
    count: int,
    sites: np.ndarray | slice = slice(None),
) -> np.ndarray:
    """(count, K): what the labelled sites of each of the `groups` (P,) say, through `terms`."""
    belief = softmax(total_logits(terms, field.lattice.sites, field.n_labels).T, 1)[sites]
    usual = np.median(belief, 0)
    is_labelled = abs(belief - usual).max(1) > 1e-4
    # If others hold the usual belief about another class, it is a label that most pixels have.
    if (abs(np.sort(belief[is_labelled]) - np.sort(usual)).max(1) < 1e-4).any():
        is_labelled[:] = True
    votes = np.zeros((count, field.n_labels))
    np.add.at(votes, groups[is_labelled], belief[is_labelled])
    return votes + 1e-3 * usual


def _start_from_data(
    state: State, field: LabelUpdate, parent: LabelUpdate | None, groups: np.ndarray
) -> None:
    count = field.n_labels
    if not (parent or field.field.options.renumber):
        # No swap will follow, so each group takes now the number that its labels vote for.
        given = [child for child in field.children if isinstance(child, _OF_LABELS)]
        terms = [field.field.unary(state), *(c.evidence(state, field.name, count) for c in given)]
        votes = label_votes(field, terms, groups, count) + 1e-6 * np.eye(count)
        groups = linear_sum_assignment(votes, maximize=True)[1].astype(np.int32)[groups]
    state.set_labels(field.name, groups)
    if parent:
        terms = parent.given(state, without=field.name)
        sites, labels = field.field.above_sites, state.labels(parent.name).copy()
        labels[sites] = label_votes(parent, terms, groups, count, sites).argmax(1)[groups]
        state.set_labels(parent.name, labels)


def _parameters_tell_labels_apart(state: State, field: LabelUpdate) -> bool:
    data = [child for child in field.children if not isinstance(child, _OF_LABELS)]
    terms = [child.evidence(state, field.name, field.n_labels) for child in data]
    logits = total_logits(terms, field.lattice.sites[:256], field.n_labels)
    return bool(np.ptp(logits, axis=0).any())


def _set_best_labels(state: State, field: LabelUpdate, terms: list[Term]) -> None:
    sites = field.lattice.sites
    best = map_chunks(lambda c: total_logits(terms, sites[c], field.n_labels).argmax(0), len(sites))
    state.set_labels(field.name, np.concatenate(best).astype(np.int32))


def _start_from_parameters(state: State, field: LabelUpdate, parent: LabelUpdate | None) -> None:
    if parent and field.name in parent.field.options.cut:
        # The parent does not follow this field, so it leads.
        _set_best_labels(state, parent, parent.given(state))
        _set_best_labels(state, field, field.given(state))
        return
    _set_best_labels(state, field, field.evidence(state))
    if parent:
        _set_best_labels(state, parent, parent.given(state))


def start_fields(state: State, updates: Mapping[str, Update], rng: np.random.Generator) -> bool:
    """Give each field that has no start one, and tell if any got one.

    It takes its most likely labels if the parameters already tell them apart, else the data's
    own groups.
    """
    fields: dict[str, LabelUpdate] = {}
    for update in updates.values():
        parts = (update.child, update.parent) if isinstance(update, JointLabelUpdate) else [update]
        fields |= {part.name: part for part in parts if isinstance(part, LabelUpdate)}
    started = False
    for field in fields.values():
        is_lowest = not any(child.name in fields for child in field.children)
        is_open = is_lowest and field.field.is_unstarted(state)
        if is_open and _parameters_tell_labels_apart(state, field):
            _start_latents(state, field.structure.children(field.name), updates)
            _start_from_parameters(state, field, fields.get(field.field.above or ""))
            started = True
    if started:
        return True
    for update in updates.values():
        if isinstance(update, LoadingsUpdate):
            _start_loadings(state, update)
    for field in fields.values():
        if field.field.is_unstarted(state) and (rows := _pixel_rows(state, field, updates)):
            scaled = [(x - x.mean(0)) / (np.sqrt(x.var(0).sum()) or 1) for x in rows]
            groups = partition(np.hstack(scaled), field.n_labels, rng)
            _start_from_data(state, field, fields.get(field.field.above or ""), groups)
            started = True
    return started
