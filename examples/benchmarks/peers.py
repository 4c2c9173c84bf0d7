"""What an analyst would use instead, and how well it does."""

from typing import Any

import numpy as np
from map_labels import CELL, MapCase
from numpy.random import Generator
from peer_features import Features, blurred, neighbours
from scipy.spatial import KDTree
from scipy.special import softmax
from scoring import map_scores, pixel_scores
from sklearn.ensemble import ExtraTreesClassifier, RandomForestClassifier
from sklearn.metrics import average_precision_score, roc_auc_score
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.svm import SVC

MOST_LABELS, OLD_MAP_LABELS, BAGS = 1500, 3000, 20
Figures = dict[str, dict[str, float]]


def _normalised(chances: np.ndarray) -> np.ndarray:
    return chances / chances.sum(-1, keepdims=True).clip(1e-9)


def on_whole_map(case: MapCase) -> Figures:
    """The peers learn from the labels, and from a sample of the old map's pixels."""
    features, ids = Features(case.image), np.arange(case.truth.max() + 1)
    labels = np.zeros_like(case.truth) if case.labels is None else case.labels

    def mapped(kind: Any, layers: np.ndarray, labels: np.ndarray, leaf: int) -> np.ndarray:
        trees = kind(100, min_samples_leaf=leaf, random_state=0)
        trees.fit(layers[labels > 0], labels[labels > 0])
        chances = np.zeros((labels.size, len(ids)), "f4")
        where = np.ix_(features.valid.ravel(), trees.classes_)
        chances[where] = trees.predict_proba(layers[features.valid])
        return chances.reshape(*labels.shape, -1)

    taught, leaf = labels.copy(), 2
    if case.old_map is not None:
        some = np.random.default_rng(0).permutation(np.flatnonzero(case.old_map))[:OLD_MAP_LABELS]
        some, leaf = some[labels.flat[some] == 0], 10
        taught.flat[some] = case.old_map.flat[some]
    maps = {"forest": mapped(RandomForestClassifier, features.bands, taught, leaf)}
    maps["smoothed forest"] = _normalised(blurred(maps["forest"], 1))
    maps["context trees"] = mapped(ExtraTreesClassifier, features.context, taught, leaf)
    if case.old_map is not None:
        maps["old map"] = (case.old_map[..., None] == ids).astype("f4")
        around = _normalised(blurred(maps["old map"] * (ids > 0), CELL / 2))
        maps["forest times old map"] = _normalised(maps["smoothed forest"] * (around + 0.2))
        if case.labels is not None:
            maps["trees on polygons alone"] = mapped(
                ExtraTreesClassifier, features.context, labels, 2
            )
    return {name: map_scores(case.truth, case.labels, ids, x) for name, x in maps.items()}


def _evened(polygon: np.ndarray, rng: Generator) -> np.ndarray:
    """Which labels to keep, so that no polygon outweighs the rest."""
    _, firsts, sizes = np.unique(polygon, return_index=True, return_counts=True)
    most = max(1, (np.minimum.outer(np.arange(1, 41), sizes).sum(1) <= MOST_LABELS).sum())
    is_kept = rng.random(len(polygon)) < most / sizes[polygon]
    is_kept[firsts] = True
    return is_kept


def _potts_forest(features: Features, labels: np.ndarray) -> np.ndarray:
    """Mean-field updates of a forest's probabilities, under a pull that grows."""
    layers = features.components
    forest = RandomForestClassifier(100, random_state=0).fit(layers[labels > 0], labels[labels > 0])
    chances = forest.predict_proba(layers.reshape(labels.size, -1)).reshape(*labels.shape, -1)
    evidence = np.log(chances + 1e-3)
    for pull in np.linspace(0.1, 1, 40):
        chances = softmax(
            evidence + pull * sum(neighbours(chances * features.valid[..., None])), -1
        )
    return chances


def _svm(features: Features, labels: np.ndarray, tested: np.ndarray, rng: Generator) -> np.ndarray:
    layers = np.dstack([features.components, blurred(features.components, 2)])
    layers /= layers[features.valid].std(0)
    rows, classes = layers[labels > 0], labels[labels > 0]
    some = rng.permutation(len(rows))[:2000]
    grid = {"C": [1, 10, 100], "gamma": [0.01, 0.04]}
    search = GridSearchCV(SVC(), grid, cv=KFold(3), refit=False).fit(rows[some], classes[some])
    svm = SVC(**search.best_params_).fit(rows, classes)
    return (svm.predict(layers[tested])[:, None] == svm.classes_).astype(float)


def _bagged(
    rows: np.ndarray, classes: np.ndarray, polygon: np.ndarray, asked: np.ndarray, rng: Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each bag sees half of a class's polygons. Also each polygon's doubt, from the other bags."""
    owners = classes[np.unique(polygon, return_index=True)[1]]
    is_own = owners[:, None] == np.unique(classes)
    votes, chances = 1e-9 * is_own, []
    for bag in range(BAGS):
        orders = [rng.permutation(np.flatnonzero(column)) for column in is_own.T]
        seen = np.isin(polygon, np.concatenate([np.array_split(x, 2)[0] for x in orders]))
        trees = ExtraTreesClassifier(5, random_state=bag).fit(rows[seen], classes[seen])
        chances.append(trees.predict_proba(asked) / BAGS)
        np.add.at(votes, polygon[~seen], trees.predict_proba(rows)[~seen])
    votes /= votes.sum(1, keepdims=True)
    return sum(chances), votes.max(1) - 2 * votes[is_own]


def on_polygons(split: tuple[np.ndarray, ...], labels: np.ndarray) -> Figures:
    image, train, test, polygons = split
    rng, features, known, tested = np.random.default_rng(0), Features(image), labels > 0, test > 0
    classes, polygon = labels[known], np.unique(polygons[known], return_inverse=True)[1]
    kept, asked = _evened(polygon, rng), features.context[tested]
    few = features.context[known][kept], classes[kept]
    bagged, doubt = _bagged(*few, polygon[kept], asked, rng)
    forest = RandomForestClassifier(100, min_samples_leaf=2, random_state=0)
    found = {
        "forest": forest.fit(features.bands[known], classes).predict_proba(features.bands[tested]),
        "forest with Potts": _potts_forest(features, labels)[tested],
        "smoothed SVM": _svm(features, labels, tested, rng),
        "context trees": ExtraTreesClassifier(100, random_state=0).fit(*few).predict_proba(asked),
        "bagged trees": bagged,
    }
    figures = {name: pixel_scores(test[tested], np.unique(classes), x) for name, x in found.items()}
    if (is_wrong := np.bincount(polygon, classes != train[known]) > 0).any():
        figures["bagged trees"]["precision"] = average_precision_score(is_wrong, doubt)
    return figures


def on_unseen_class(split: tuple[np.ndarray, ...], labels: np.ndarray) -> Figures:
    """By the distance to the nearest label, on standardised bands."""
    image, _, test, _ = split
    bands = image / np.nanstd(image, (0, 1)).clip(1e-12)
    known = np.random.default_rng(0).permutation(bands[labels > 0])[:MOST_LABELS]
    distances, _ = KDTree(known).query(bands[test > 0])
    return {
        "nearest label": {"novelty": roc_auc_score(~np.isin(test[test > 0], labels), distances)}
    }
