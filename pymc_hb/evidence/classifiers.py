"""Classifiers. Each takes rows (n, D), their classes, the number of classes and a Generator, and
returns a function from rows to class probabilities."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import softmax

from custom_steps.partition import k_means
from pymc_hb.errors import InputError
from pymc_hb.evidence.kernels import squared_distances, tree_votes

Predict = Callable[[np.ndarray], np.ndarray]
Learner = Callable[[np.ndarray, np.ndarray, int, np.random.Generator], Predict]

TAIL_DEGREES, PRIOR_PIXELS = 4, 15


def trees(count: int, is_extra: bool) -> Learner:
    """Extremely randomised trees, or those of a random forest."""

    def learn(
        rows: np.ndarray, classes: np.ndarray, n_classes: int, rng: np.random.Generator
    ) -> Predict:
        from sklearn import config_context, tree

        kind = tree.ExtraTreeClassifier if is_extra else tree.DecisionTreeClassifier
        # The trees take values that differ by less than 1e-7 as equal, whatever the unit.
        gain = (1 / np.maximum(np.ptp(rows, axis=0), 1e-30)).astype(np.float32)
        parts, roots, present, scaled = [], [0], np.unique(classes), rows * gain
        for seed in rng.integers(2**31, size=count):
            weights = None if is_extra else rng.multinomial(len(rows), [1 / len(rows)] * len(rows))
            with config_context(skip_parameter_validation=True):
                grown = (
                    kind(max_features="sqrt", random_state=seed)
                    .fit(scaled, classes, weights, check_input=False)
                    .tree_
                )
            children = np.column_stack([grown.children_left, grown.children_right])
            own = np.arange(grown.node_count)
            children = np.where(children < 0, own[:, None], children)
            columns = grown.feature.clip(0)
            parts.append(
                [
                    columns,
                    grown.threshold / gain[columns],
                    roots[-1] + children,
                    present[grown.value[:, 0].argmax(1)],
                ]
            )
            roots.append(roots[-1] + grown.node_count)
        kinds = (np.uint16, np.float32, np.uint32, np.uint8)
        tables = [
            np.concatenate(x).astype(k)
            for x, k in zip(zip(*parts, strict=True), kinds, strict=True)
        ]
        return lambda asked: tree_votes(asked, np.array(roots[:-1]), *tables, n_classes)

    return learn


def discriminant(
    rows: np.ndarray, classes: np.ndarray, n_classes: int, _: np.random.Generator
) -> Predict:
    """Linear discriminants, with the covariance shrunk and the evidence halved."""
    members, size = np.eye(n_classes)[classes], rows.shape[1]
    means = members.T @ rows / np.maximum(members.sum(0), 1)[:, None]
    errors = rows - means[classes]
    within = errors.T @ errors / len(rows)
    slopes = np.linalg.solve(
        0.7 * within + (0.3 * np.trace(within) / size + 1e-3) * np.eye(size), means.T
    )
    offsets = np.where(members.any(0), -np.vecdot(means, slopes.T) / 2, -1e30)
    slopes, offsets = (slopes / 2).astype(np.float32), (offsets / 2).astype(np.float32)
    return lambda asked: softmax(slopes.T @ asked.T + offsets[:, None], 0).T


def mixture(
    rows: np.ndarray, classes: np.ndarray, n_classes: int, rng: np.random.Generator
) -> Predict:
    """Up to three Student's t clusters a class, whose covariances are shrunk to the pooled one."""
    clusters, size = [], rows.shape[1]
    for j in np.unique(classes):
        own = rows[classes == j].astype(float)
        nearest = k_means(own, int(np.clip(len(own) // 7, 1, 3)), rng)[1]
        clusters += [(j, own[nearest == k]) for k in np.unique(nearest)]
    owners, counts = np.array([(j, len(own)) for j, own in clusters]).T
    means = np.array([own.mean(0) for _, own in clusters])
    scatters = np.array(
        [
            len(own) * np.atleast_2d(np.cov(own.T, bias=True))
            if len(own) > 1
            else np.zeros((size, size))
            for _, own in clusters
        ]
    )
    pooled = scatters.sum(0) / len(rows)
    pooled += (0.01 * np.trace(pooled) / size + 1e-4) * np.eye(size)
    precisions = np.linalg.inv(
        (scatters + PRIOR_PIXELS * pooled) / (counts + PRIOR_PIXELS)[:, None, None]
    )
    constants = np.linalg.slogdet(precisions)[1] / 2 - np.log(np.bincount(owners)[owners])
    roots = np.linalg.cholesky(precisions).mT / np.sqrt(TAIL_DEGREES)
    tables = [x.astype(np.float32) for x in (roots, np.matvec(roots, means), constants)]
    members = np.eye(n_classes, dtype=np.float32)[owners].T

    def predict(asked: np.ndarray) -> np.ndarray:
        logits = squared_distances(np.ascontiguousarray(asked.T), *tables[:2])
        logits = tables[2][:, None] - np.float32((TAIL_DEGREES + size) / 2) * np.log(1 + logits)
        # Smoothed components are far from independent evidence.
        shares = (members @ np.exp(np.maximum(logits - logits.max(0), -60))) ** 0.4
        return (shares / shares.sum(0)).T

    return predict


def users_own(classifier: Any) -> Learner:
    """Copies of an unfitted scikit-learn classifier."""

    def learn(
        rows: np.ndarray, classes: np.ndarray, n_classes: int, rng: np.random.Generator
    ) -> Predict:
        from sklearn.base import clone

        model = clone(classifier)
        unset = [
            n for n, v in model.get_params().items() if n.endswith("random_state") and v is None
        ]
        model.set_params(**dict.fromkeys(unset, int(rng.integers(2**31))))
        try:
            model.fit(rows, classes)
            ask = getattr(model, "predict_proba", model.predict)
            ask(rows[:1])
        except ValueError as error:
            raise InputError(
                f"The evidence classifier cannot learn from {len(rows)} labels, which remain when a"
                f" third of the patches is left out: {error}"
            ) from error
        one_hot = np.eye(n_classes, dtype=np.float32)
        if hasattr(model, "predict_proba"):
            return lambda asked: np.nan_to_num(ask(asked)) @ one_hot[model.classes_]
        return lambda asked: one_hot[ask(asked)]

    return learn
