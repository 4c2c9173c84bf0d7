"""The user's own evidence: a classifier, or a map of class probabilities."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pymc_hb.classify.learners import Bag
from pymc_hb.classify.training import TrainingSet
from pymc_hb.errors import InputError
from pymc_hb.saved import UNSAVED, Saved
from pymc_hb.scene.layers import Layers

OWN_CLASSIFIER = "your classifier"
OWN_MAPS = {"your map": "own", "your map, smoothed": "own_2"}


@dataclass(frozen=True)
class OwnMap(Saved):
    layer: str
    floor: float

    def __call__(self, layers: Layers, left_out: np.ndarray) -> np.ndarray:
        return np.log(layers[self.layer] + np.float32(self.floor))


@dataclass(frozen=True)
class _Fitted:
    model: Any
    class_ids: np.ndarray

    def add_to(self, total: np.ndarray, rows: np.ndarray) -> None:
        one_hot, ids = np.eye(len(self.class_ids), dtype=np.float32), self.class_ids
        if hasattr(self.model, "predict_proba"):
            chances = np.nan_to_num(self.model.predict_proba(rows))
            total += chances @ one_hot[np.searchsorted(ids, self.model.classes_)]
        else:
            total += one_hot[np.searchsorted(ids, self.model.predict(rows))]


@dataclass(frozen=True)
class OwnClassifier(Saved):
    """Copies of a scikit-learn classifier. A file cannot hold those, so it holds their labels."""

    kind: str
    rows: np.ndarray
    classes: np.ndarray
    class_ids: np.ndarray
    """What the classifier is told that the classes are."""
    missed: np.ndarray
    used: np.ndarray
    """(copies, n)."""
    seeds: np.ndarray
    floor: float
    bag: Any = field(default=None, metadata=UNSAVED)

    @classmethod
    def of(
        cls, kind: str, training: TrainingSet, class_ids: np.ndarray, floor: float, n_folds: int
    ) -> "OwnClassifier":
        rng = np.random.default_rng(0)
        folds = [(*fold, rng.integers(2**31)) for fold in training.folds(2, rng, n_folds)]
        missed, used, seeds = map(np.array, zip(*folds, strict=True))
        rows, classes = training.layers["bands"], training.classes
        return cls(kind, rows, classes, class_ids, missed, used, seeds, floor)

    def fitted(self, classifier: Any) -> "OwnClassifier":
        from sklearn.base import clone

        if (kind := type(classifier).__name__) != self.kind:
            raise InputError(
                f"This run was fitted with a {self.kind} as evidence, and its weight does not hold"
                f" for a {kind}. Pass the same unfitted classifier again."
            )
        members = []
        for used, seed in zip(self.used, self.seeds.tolist(), strict=True):
            model = clone(classifier)
            given = model.get_params()
            unset = [n for n, v in given.items() if n.endswith("random_state") and v is None]
            model.set_params(**dict.fromkeys(unset, seed))
            try:
                model.fit(self.rows[used], self.class_ids[self.classes[used]])
                members.append(_Fitted(model, self.class_ids))
                members[-1].add_to(np.zeros((1, len(self.class_ids))), self.rows[:1])
            except ValueError as error:
                raise InputError(
                    f"The evidence classifier cannot learn from {used.sum()} labels, which remain"
                    f" when some of the patches are left out: {error}"
                ) from error
        bag = Bag(("bands",), tuple(members), self.missed, len(self.class_ids), self.floor)
        return replace(self, bag=bag)

    def __call__(self, layers: Layers, left_out: np.ndarray) -> np.ndarray:
        return self.bag(layers, left_out)
