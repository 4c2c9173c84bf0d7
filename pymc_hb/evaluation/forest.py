"""A random forest on each pixel's spectrum."""

from dataclasses import dataclass
from typing import Any

from pymc_hb.evaluation.methods import Estimate
from pymc_hb.evaluation.pixels import PixelTable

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
