"""The compared methods that see one pixel at a time: a forest, and mixture discriminants."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.linalg import cho_factor, cho_solve
from scipy.special import softmax

from pymc_hb.errors import InputError
from pymc_hb.evaluation.methods import Estimate
from pymc_hb.scene.labels import TrainingLabels


class PixelTable:
    """The P pixels that have data, in the bands that have any."""

    def __init__(self, image: Any, labels: Any) -> None:

        if isinstance(image, xr.DataArray) and {"y", "x"} <= set(image.dims):
            image = image.transpose("y", "x", ...)
        cube = np.ma.filled(np.ma.asarray(image, np.float32), np.nan)
        if cube.ndim != 3:
            raise InputError(f"Expected an image (rows, columns, bands), got {cube.shape}.")
        finite = np.isfinite(cube)
        bands = finite.any((0, 1))
        self.valid = np.asarray((finite | ~bands).all(-1) & bands.any())
        labels = TrainingLabels.read(labels, self.valid)
        self.rows = cube[self.valid] if bands.all() else cube[self.valid][:, bands]
        """(P, d)."""
        self.training_rows = self.rows[labels.labelled[self.valid]]
        self.training_classes = labels.index[labels.labelled]
        """Positions in `class_ids`."""
        self.class_ids = labels.ids

    def class_map(self, positions: np.ndarray) -> np.ndarray:
        """(H, W) class ids, from each pixel's position (P,) in `class_ids`."""
        classes = np.full(self.valid.shape, np.nan)
        classes[self.valid] = self.class_ids[positions]
        return classes


FOLDS = 3


@dataclass(frozen=True)
class RandomForest:
    """scikit-learn's random forest, as a `Method`.

    Cross-validation on the labels, with a quarter of the trees, picks the least size of a leaf
    from `leaf_sizes`. Large leaves outvote wrong labels; small ones follow fine boundaries.
    """

    n_trees: int = 200
    leaf_sizes: tuple[int, ...] = (1, 4, 16)

    def __call__(
        self, image: Any, labels: Any, *, confidence: float = 0.95, seed: int = 0
    ) -> Estimate:
        from sklearn.ensemble import RandomForestClassifier
        from sklearn.model_selection import GridSearchCV, KFold

        pixels = PixelTable(image, labels)
        training = pixels.training_rows, pixels.training_classes
        forest = RandomForestClassifier(max(1, self.n_trees // 4), random_state=seed)
        # Not stratified, because a rare class may have fewer labels than there are folds.
        folds = KFold(min(FOLDS, len(pixels.training_rows)), shuffle=True, random_state=seed)
        search = GridSearchCV(forest, {"min_samples_leaf": self.leaf_sizes}, cv=folds, refit=False)
        forest.set_params(n_estimators=self.n_trees, **search.fit(*training).best_params_)
        return Estimate(pixels.class_map(forest.fit(*training).predict(pixels.rows)))


RIDGE = 1e-6
"""Added to the covariance, as a share of each feature's variance: abundances sum to one."""


@dataclass(frozen=True, eq=False)
class MixtureDiscriminant:
    """Mixture discriminant analysis (Hastie and Tibshirani 1996), as a `Method`.

    Each class is a mixture of `subclasses` Gaussians, and all share one covariance. `features`
    (H, W, R), such as estimated abundances, are classified in place of the image's spectra.
    """

    subclasses: int = 3
    features: Any = None

    def __post_init__(self) -> None:
        if self.subclasses < 1:
            raise InputError(f"subclasses must be 1 or more, got {self.subclasses}.")

    def __call__(
        self, image: Any, labels: Any, *, confidence: float = 0.95, seed: int = 0
    ) -> Estimate:

        pixels = PixelTable(image if self.features is None else self.features, labels)
        centre = pixels.training_rows.mean(0, dtype=float)
        rows, classes = pixels.training_rows - centre, pixels.training_classes
        weights, owners = _first_subclasses(rows, classes, self.subclasses, seed)
        slopes, offsets = _fit_subclasses(rows, weights, classes[:, None] == owners)
        posterior = softmax((pixels.rows - centre) @ slopes + offsets, axis=1)
        return Estimate(pixels.class_map((posterior @ np.eye(owners[-1] + 1)[owners]).argmax(1)))


def _first_subclasses(
    rows: np.ndarray, classes: np.ndarray, count: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """k-means in each class: memberships (N, S) of 0 or 1, and the class (S,) of each subclass."""
    from sklearn.cluster import KMeans

    subclass = np.empty(len(rows), int)
    for j in np.unique(classes):
        members = classes == j
        means = KMeans(min(count, members.sum()), n_init=1, random_state=seed)
        subclass[members] = int(j) * count + means.fit_predict(rows[members].astype(np.float32))
    used = np.unique(subclass)
    return (subclass[:, None] == used).astype(float), used // count


def _fit_subclasses(
    rows: np.ndarray, weights: np.ndarray, allowed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """EM. With one covariance, log p(subclass, x) is x @ slopes (d, S) + offsets (S,) + f(x)."""

    scatter = rows.T @ rows
    scatter += np.diag(RIDGE * np.where(scatter.diagonal() > 0, scatter.diagonal(), 1))
    for _ in range(100):
        sizes = weights.sum(0) + 1e-12
        means = rows.T @ weights / sizes
        covariance = (scatter - (means * sizes) @ means.T) / len(rows)
        slopes = cho_solve(cho_factor(covariance), means)
        offsets = np.log(sizes) - (means * slopes).sum(0) / 2
        previous = weights
        weights = softmax(np.where(allowed, rows @ slopes + offsets, -np.inf), axis=1)
        if abs(weights - previous).sum(1).mean() < 1e-3:
            break
    return slopes, offsets
