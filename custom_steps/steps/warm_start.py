"""Start label fields from parameters that already tell the clusters apart."""

from collections.abc import Mapping

import numpy as np

from custom_steps.graph.view import State
from custom_steps.kernels.chunks import map_chunks
from custom_steps.simulation import Term, total_logits
from custom_steps.steps.labels import JointLabelUpdate, LabelUpdate
from custom_steps.steps.latent import LatentUpdate
from custom_steps.steps.update import Update


def _best_labels(state: State, field: LabelUpdate, terms: list[Term]) -> None:
    sites = field.lattice.sites
    best = map_chunks(lambda c: total_logits(terms, sites[c], field.n_labels).argmax(0), len(sites))
    state.set_labels(field.name, np.concatenate(best).astype(np.int32))


def start_from_parameters(state: State, updates: Mapping[str, Update]) -> bool:
    """Give each field that has no start its most likely labels. Tell if any got some.

    A field has no start if it has one label everywhere, or is still at its support point.
    """
    fields: dict[str, LabelUpdate] = {}
    for update in updates.values():
        parts = (update.child, update.parent) if isinstance(update, JointLabelUpdate) else [update]
        fields |= {part.name: part for part in parts if isinstance(part, LabelUpdate)}
    started = False
    for field in fields.values():
        lowest = not any(child.name in fields for child in field.children)
        if lowest and field.field.is_unstarted(state) and _labels_differ(state, field):
            for child in field.structure.children(field.name):
                if isinstance(latent := updates.get(child.name), LatentUpdate):
                    rows = latent.least_squares(state)
                    state.set(child.name, rows.reshape(state[child.name].shape))
            _best_labels(state, field, field.evidence(state))
            if parent := fields.get(field.field.parent or ""):
                _best_labels(state, parent, [parent.field.unary(state), *parent.evidence(state)])
            started = True
    return started


def _labels_differ(state: State, field: LabelUpdate) -> bool:
    logits = total_logits(field.evidence(state), field.lattice.sites[:256], field.n_labels)
    return bool(np.ptp(logits, axis=0).any())
