"""The user's own evidence, which enters the process's mean: a classifier, or its map."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from pymc_hb.classify.sites import Sites
from pymc_hb.errors import InputError
from pymc_hb.saved import UNSAVED, Saved

OWN_CLASSIFIER, OWN_MAPS = "your classifier", ("your map", "your map, smoothed")
FOLDS = 4


@dataclass(frozen=True)
class OwnClassifier(Saved):
    """Copies of a scikit-learn classifier. A file cannot hold those, so it holds their labels."""

    kind: str
    rows: np.ndarray
    classes: np.ndarray
    class_ids: np.ndarray
    """What the classifier is told that the classes are."""
    used: np.ndarray
    """(copies, n): the rows that each copy learns from."""
    seeds: np.ndarray
    copies: tuple = field(default=(), metadata=UNSAVED)

    @classmethod
    def of(cls, classifier: Any, rows: np.ndarray, sites: Sites, class_ids: np.ndarray) -> Self:
        """Each copy misses a quarter of every class's sites, unless the class has only one."""
        owners = sites.given_shares.argmax(1)
        folds = np.argsort(np.argsort(owners, kind="stable")) % FOLDS
        folds[np.bincount(owners)[owners] == 1] = -1
        used = folds[sites.landmark_site] != np.arange(FOLDS)[:, None]
        kind, classes = type(classifier).__name__, sites.given[sites.label]
        return cls(kind, rows, classes, class_ids, used, np.arange(FOLDS)).fitted(classifier)

    def fitted(self, classifier: Any) -> Self:
        from sklearn.base import clone

        if (kind := type(classifier).__name__) != self.kind:
            raise InputError(
                f"This run was fitted with a {self.kind} as evidence, and its weight does not hold"
                f" for a {kind}. Pass the same unfitted classifier again."
            )
        copies = []
        for used, seed in zip(self.used, self.seeds.tolist(), strict=True):
            copies.append(copy := clone(classifier))
            given = copy.get_params()
            unset = [n for n, v in given.items() if n.endswith("random_state") and v is None]
            copy.set_params(**dict.fromkeys(unset, seed))
            try:
                copy.fit(self.rows[used], self.class_ids[self.classes[used]])
                self._of_copy(copy, self.rows[:1])
            except ValueError as error:
                raise InputError(
                    f"The evidence classifier cannot learn from {used.sum()} labels, which remain"
                    f" when some of the patches are left out: {error}"
                ) from error
        return replace(self, copies=tuple(copies))

    def _of_copy(self, copy: Any, rows: np.ndarray) -> np.ndarray:
        one_hot, ids = np.eye(len(self.class_ids), dtype=np.float32), self.class_ids
        if not hasattr(copy, "predict_proba"):
            return one_hot[np.searchsorted(ids, copy.predict(rows))]
        chances = np.nan_to_num(copy.predict_proba(rows)).astype(np.float32)
        return chances @ one_hot[np.searchsorted(ids, copy.classes_)]

    def probabilities(self, rows: np.ndarray) -> np.ndarray:
        """(n, J): the mean of the copies, for pixels' bands."""
        return np.asarray(sum(self._of_copy(copy, rows) for copy in self.copies)) / len(self.copies)

    def held_out(self, rows: np.ndarray) -> np.ndarray:
        """`probabilities` of its own rows and then others. A copy that saw a row has no say."""
        has_say = np.ones((len(self.copies), len(rows), 1), np.float32)
        has_say[:, : len(self.rows), 0] = ~self.used | self.used.all(0)
        each = np.array([self._of_copy(copy, rows) for copy in self.copies])
        return (has_say * each).sum(0) / has_say.sum(0)
