"""How well a class map agrees with labels that it was not trained on."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from pymc_hb.errors import InputError, warn_input
from pymc_hb.evaluation.metrics import has_label
from pymc_hb.io.arguments import opened_labels
from pymc_hb.io.files import listing
from pymc_hb.products.text import printable
from pymc_hb.result import Result
from pymc_hb.scene.labels import as_grid


@dataclass(frozen=True, repr=False, eq=False)
class Accuracy:
    """
    Attributes
    ----------
    overall, average, kappa : float
        The share of pixels that are right, the mean recall of the truth's classes, Cohen's kappa.
    per_class : DataFrame
        By the run's class id: name, pixels in the truth, recall, precision and F1.
    confusion : DataFrame
        Pixels by true class (rows) and predicted class (columns), in the order of `per_class`.
    n_pixels, n_training : int
        The pixels of the truth that were scored, and those left out for having a training label.
    """

    overall: float
    average: float
    kappa: float
    per_class: pd.DataFrame
    confusion: pd.DataFrame
    n_pixels: int
    n_training: int

    def __repr__(self) -> str:
        return (
            f"Overall accuracy {self.overall:.1%}, mean recall {self.average:.1%}, kappa"
            f" {self.kappa:.3f}, on {self.n_pixels:,} pixels"
            f" ({self.n_training:,} training pixels left out)."
        )


def assess(result: Result, truth: xr.DataArray | np.ndarray, *, by_id: bool = False) -> Accuracy:
    """Score `result.classes` against `truth` (y, x), leaving out the training pixels.

    Classes are matched by name where both sides have the same names, unless `by_id` is set.
    Pixels where the image has no data are not scored.
    """
    from sklearn import metrics

    classes = require_classes(result)
    truth = opened_labels(truth, classes)
    values = as_grid(truth, classes.shape, "truth").astype(float)
    zero_is_class = bool(getattr(truth, "coords", {}).get("zero_is_class", False))
    labelled = has_label(truth)
    has_training = "labels" in result.maps
    training = labelled & (result.maps["labels"].notnull().values if has_training else False)
    scored = labelled & ~training & (classes.values != classes.attrs["no_data"])
    if not scored.any():
        raise InputError(
            f"Nothing is left to score: of the truth's {labelled.sum():,} pixels,"
            f" {training.sum():,} were used in training and the rest have no data."
        )
    if unseen := int((labelled & ~training & ~scored).sum()):
        warn_input(f"{unseen:,} pixels of the truth have no data in the image and are not scored.")
    present, position = np.unique(values[scored].astype(np.int64), return_inverse=True)
    truth_names = dict(getattr(truth, "attrs", {}).get("class_names", {}))
    same = {} if by_id else _matches_by_name(result, truth_names, from_features=zero_is_class)
    ids, names = _in_run_ids(present.tolist(), truth_names, same, result.class_names)
    expected, given, order = ids[position], classes.values[scored], list(names)

    with warnings.catch_warnings():
        # A truth of one class has no kappa, which NaN says well enough.
        warnings.simplefilter("ignore")
        kappa = metrics.cohen_kappa_score(expected, given)
        counts = metrics.confusion_matrix(expected, given, labels=order)
        precision, recall, f1, pixels = metrics.precision_recall_fscore_support(
            expected, given, labels=order, zero_division=np.nan
        )
    titles = list(names.values())
    per_class = pd.DataFrame(
        {"name": titles, "pixels": pixels, "recall": recall, "precision": precision, "f1": f1},
        pd.Index(order, name="class_id"),
    ).astype({"pixels": int})
    return Accuracy(
        overall=float(metrics.accuracy_score(expected, given)),
        average=float(np.nanmean(recall)),
        kappa=float(kappa),
        per_class=per_class,
        confusion=pd.DataFrame(
            counts, pd.Index(titles, name="true class"), pd.Index(titles, name="predicted class")
        ),
        n_pixels=int(scored.sum()),
        n_training=int(training.sum()),
    )


def require_classes(result: Result) -> xr.DataArray:
    if result.classes is None:
        raise InputError("This run has no classes to score: it was fitted without labels.")
    return result.classes


def _key(name: str) -> str:
    return " ".join(name.casefold().split())


def _matches_by_name(result: Result, names: dict[int, str], from_features: bool) -> dict[int, int]:
    """The truth's ids to the run's. Empty if the ids themselves are to be trusted."""
    known = result.class_names
    by_name = {_key(name): i for i, name in known.items()}
    same = {
        # Of several classes with one name, the one with the same id is meant.
        i: i if _key(known.get(i, "")) == _key(name) else by_name[_key(name)]
        for i, name in names.items()
        if _key(name) in by_name
    }
    if same:
        return same
    in_order = [names[i] for i in sorted(names)]
    # The reader numbers text classes from 1 in sorted order, so such ids mean nothing.
    if names and from_features and min(names) >= 1 and in_order == sorted(in_order):
        raise InputError(
            f"The truth's classes ({listing(map(printable, in_order), 6)}) are not the run's"
            f" ({listing(map(printable, known.values()), 6)}). Choose another field with"
            " --label-field or, if their numbers are the run's class ids, add --by-id."
        )
    if result._run.given_names:
        reason = "has other class names than the run" if names else "has no class names"
        meanings = listing((f"{i} = {printable(name)}" for i, name in known.items()), 6)
        warn_input(
            f"The truth {reason}, so it is matched by id. Check that there, too, {meanings}."
        )
    return {}


def _in_run_ids(
    present: list[int], truth_names: dict[int, str], same: dict[int, int], known: dict[int, str]
) -> tuple[np.ndarray, dict[int, str]]:
    """The run's id for each of the truth's classes, and the names of the classes of both."""
    ids, names, unknown = [], dict(known), []
    for class_id in present:
        if class_id in same:
            ids.append(same[class_id])
            continue
        is_taken = class_id in names and (class_id in truth_names or class_id in same.values())
        ids.append(max(*names, *present) + 1 if same and is_taken else class_id)
        if ids[-1] not in names:
            names[ids[-1]] = truth_names.get(class_id, str(class_id))
            unknown.append(printable(names[ids[-1]]))
    if unknown:
        warn_input(f"The run lacks these classes, so their pixels are errors: {listing(unknown)}.")
    return np.array(ids), names
