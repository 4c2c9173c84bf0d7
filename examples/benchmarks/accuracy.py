"""Indian Pines with 10% of its labels: kappa beside a random forest, each option's part, and time.

python accuracy.py [peers] [options] [time]
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
from measuring import seconds
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import average_precision_score
from sklearn.model_selection import GridSearchCV, KFold

import pymc_hb as hb
from pymc_hb.evaluation import corrupt_labels, indian_pines, kappa, split_labels

IMAGE, TRUTH = indian_pines()
TRAIN, TEST = (np.nan_to_num(np.asarray(part)).astype(int) for part in split_labels(TRUTH, 0.1, 0))
LABELS = {
    "clean": TRAIN,
    "40% of pixels wrong": corrupt_labels(TRAIN, 0.4, 0),
    "20% of patches wrong": corrupt_labels(TRAIN, 0.2, 0, patch_size=8),
}
SPECTRA = IMAGE.values.reshape(TRAIN.size, -1)
CHANGES = [
    {},
    {"whiten": False},
    {"smoothing": 0},
    {"covariance": "shared"},
    {"covariance": "diagonal"},
    {"heavy_tails": False},
    {"sum_out": False},
    {"clean_start": False},
    {"tempering": 1.0},
    {"teachers": "all"},
    {"patch_discount": 0.0},
    {"abundance_evidence": True},
    {"neighbours": 4},
    {"screen_patches": False},
]
fit = partial(hb.fit, IMAGE, seed=0, progress=False)


def tuned_forest(labels: np.ndarray) -> np.ndarray:
    """A forest of 100 trees on the spectra, after a 3-fold search over 6 settings on all cores."""
    grid = {"max_features": ["sqrt", 0.15], "min_samples_leaf": [1, 2, 4]}
    folds = KFold(3, shuffle=True, random_state=0)
    search = GridSearchCV(RandomForestClassifier(random_state=0, n_jobs=-1), grid, cv=folds)
    search.fit(SPECTRA[labels.ravel() > 0], labels[labels > 0])
    return search.predict(SPECTRA).reshape(labels.shape)


def peers() -> None:
    rows = {}
    for name, labels in LABELS.items():
        result, wrong = fit(labels), (labels != TRAIN)[TRAIN > 0]
        suspicion = result.label_error.values[TRAIN > 0]
        rows[name] = {
            "auto": kappa(TEST, result.classes),
            "paper": kappa(TEST, fit(labels, preset="paper").classes),
            "forest": kappa(TEST, tuned_forest(labels)),
            "wrong": wrong.mean(),
            "estimated": result.wrong_label_share,
            "AP": average_precision_score(wrong, suspicion) if wrong.any() else np.nan,
        }
    print(pd.DataFrame(rows).T.round(3).to_string(), flush=True)


def options() -> None:
    chosen = fit(TRAIN).settings | {"n_clusters": None, "chains": 1, "draws": 40, "tune": 20}
    for change in CHANGES:
        scores = [kappa(TEST, fit(y, **chosen | change).classes) for y in LABELS.values()]
        print(change or "as chosen", *(f"{score:.3f}" for score in scores), flush=True)


def time() -> None:
    """With half of the labels, as many as the published disjoint split has."""
    labels = np.nan_to_num(np.asarray(split_labels(TRUTH, 0.5, 0)[0])).astype(int)
    fit(labels, draws=2, tune=2)
    ours, forest = seconds(partial(fit, labels)), seconds(partial(tuned_forest, labels))
    print(f"default fit {ours:.1f} s, tuned forest {forest:.1f} s: {ours / forest:.2f} x")


if __name__ == "__main__":
    for part in (peers, options, time):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
