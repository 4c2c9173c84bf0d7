"""Give each label a sample weight: as far as the other labels bear it out.

The patches vote on each other. Where there are strays, the labels around a label and those like it
also have a say.
"""

from dataclasses import replace

import numpy as np

from pymc_hb.classify.patch_vote import patch_vote
from pymc_hb.classify.training import TrainingSet
from pymc_hb.defaults import DEFAULTS
from pymc_hb.labels.noise import calibration_powers, thinned
from pymc_hb.labels.strays import class_chances, evened_out, votes_of_alike, with_every_class
from pymc_hb.labels.training import TrainingLabels
from pymc_hb.scene.layers import CONTEXT, PIXEL, Layers, rows_of, scaled, unit_scale


def _stray_vote(
    layers: Layers, labels: TrainingLabels, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The likely class and the sample weight of the labels at `places` (n, 2)."""
    given, alike = labels.index[tuple(places.T)], []
    for names in (PIXEL, CONTEXT):
        parts = [
            scaled(layers[n], *unit_scale(layers[n])) / layers[n].shape[1] ** 0.5 for n in names
        ]
        alike += votes_of_alike(np.hstack(parts), given, labels.n_classes)
    chances = evened_out(class_chances(labels.index, places, labels.n_classes, alike))
    classes = with_every_class(given, chances.argmax(1))
    return classes, chances[range(len(given)), classes] ** 2


def training_set(layers: Layers, labels: TrainingLabels, valid: np.ndarray) -> TrainingSet:
    """Some of the labels, with their weights. `layers` has a row for each `valid` pixel."""
    is_core, count, labelled = calibration_powers(labels) > 0, labels.n_classes, labels.labelled
    many = thinned(
        labels.groups[labelled], labels.group_classes[labelled], DEFAULTS.training_labels
    )
    kept = np.union1d(np.flatnonzero(is_core), many)
    maps = labels.index, labels.group_classes, labels.groups, labels.certain, labels.rim
    given, usual, patch_ids, is_sure, is_rim = (x[labelled][kept] for x in maps)
    known = rows_of(layers, np.flatnonzero(labelled[valid])[kept])
    classes, weights, places = usual, np.ones(len(kept)), np.argwhere(labelled)[kept]
    training = TrainingSet(known, usual, patch_ids, weights, is_core[kept], count)

    votes, spilt, right = patch_vote(training, places, is_rim, is_sure)
    if (given != usual).any():
        classes, weights = _stray_vote(known, labels, places)
    classes = np.where(is_sure, given, classes)
    weights = np.where(is_sure, 1, weights * right + 1e-9)
    # However they are doubted, some labels of each class have to train it.
    np.maximum.at(best := np.zeros(count), classes, weights)
    weights = weights / best[classes]
    return replace(training, classes=classes, weights=weights, votes=votes, spilt=spilt)
