"""The figures by which a map is judged."""

import numpy as np
from scipy import ndimage
from sklearn.metrics import cohen_kappa_score


def calibration_error(sureness: np.ndarray, is_right: np.ndarray) -> float:
    """The mean gap between the top probability and the share that is right, over ten bins."""
    bins = (10 * sureness).astype(int).clip(max=9)
    return float(np.abs(np.bincount(bins, sureness - is_right)).sum() / len(bins))


def pixel_scores(truth: np.ndarray, ids: np.ndarray, chances: np.ndarray) -> dict[str, float]:
    """For `chances` (n, J) of the classes `ids`."""
    classes = ids[chances.argmax(1)]
    return {
        "kappa": cohen_kappa_score(truth, classes),
        "brier": np.square(chances - (truth[:, None] == ids)).sum(1).mean(),
        "calibration": calibration_error(chances.max(1), classes == truth),
    }


def map_scores(
    truth: np.ndarray, labels: np.ndarray | None, ids: np.ndarray, chances: np.ndarray
) -> dict[str, float]:
    """Over the pixels that have a truth and no label. An edge pixel touches another class."""
    scored = truth > 0 if labels is None else (truth > 0) & (labels == 0)
    lowest = ndimage.minimum_filter(np.where(truth > 0, truth, truth.max() + 1), 3)
    edges = scored & (lowest < ndimage.maximum_filter(truth, 3))
    at_edges = cohen_kappa_score(truth[edges], ids[chances[edges].argmax(1)])
    return pixel_scores(truth[scored], ids, chances[scored]) | {"edges": at_edges}
