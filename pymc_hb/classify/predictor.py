"""From the fitted processes to each pixel's class probabilities, novelty and change."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg
from scipy.special import ndtr, softmax

from custom_steps.toolkit import DIRECTIONS, edge_ends
from pymc_hb.classify.change import Change, with_change
from pymc_hb.classify.declaration import chance_right
from pymc_hb.classify.evidence import OWN_CLASSIFIER, OWN_MAPS, OwnClassifier
from pymc_hb.classify.old_map import OldProcess, codes_around
from pymc_hb.classify.regression import PURITY, RIM_PURITY, within_group
from pymc_hb.classify.sites import group_means
from pymc_hb.classify.views import Kernel, LayerRule, Layers, by_chunks, weighted
from pymc_hb.saved import Saved
from pymc_hb.scene.features import on_grid
from pymc_hb.scene.labels import TrainingLabels, unless_right
from pymc_hb.scene.scene import Scene

NOVELTY_VIEWS = {"spectrum": ("pixel",), "surroundings": ("near", "field")}
NOVELTY_LANDMARKS, NOVELTY_NOISE = 250, 0.1
FLAT_VARIANCE, SLOPE_VARIANCE = 0.74, 0.3
"""A pixel's predictive variance, against the usual one: where its neighbours have its log odds, and
what each unit of difference from theirs adds."""


def with_open_classes(odds: np.ndarray, unlabelled: tuple[int, ...]) -> np.ndarray:
    """Labels say nothing against a class that has none: it is as likely as their best (n, J)."""
    if unlabelled:
        odds[:, unlabelled] = np.delete(odds, unlabelled, 1).max(1, keepdims=True)
    return odds


@dataclass(frozen=True)
class Estimate(Saved):
    """The posterior mean of a process, in log odds."""

    weights: dict[str, float]
    """Of each view's kernel."""
    coefficients: np.ndarray
    """(m, J)."""
    evidence: dict[str, float]
    """The weight of each outside source's probabilities."""
    offsets: np.ndarray
    unlabelled: tuple[int, ...] = ()
    """The classes that only an old map has."""

    def __call__(self, kernel: Kernel, layers: Layers) -> np.ndarray:
        """Log odds (n, J), for the pixels whose `layers` those are."""
        found = kernel.times(layers, self.weights, self.coefficients) + self.offsets
        found = found + weighted(layers, self.evidence) if self.evidence else found
        return with_open_classes(found, self.unlabelled)


@dataclass(frozen=True)
class Verdicts(Saved):
    """The posterior of the labels that the model had, and how any other label errs."""

    patches: np.ndarray
    patch_classes: np.ndarray
    """The drawn patches that were a site, in rising order, and their probabilities."""
    places: np.ndarray
    pixel_classes: np.ndarray
    """The same for the landmarks, by `place_keys`."""
    confidence: float
    error_rate: float | None
    """None if no patch is wrong as a whole."""
    purity: tuple[float, float] = (PURITY, RIM_PURITY)

    def __call__(self, labels: TrainingLabels, places: np.ndarray, found: np.ndarray) -> np.ndarray:
        """The class probabilities (n, J) of the labelled pixels, where the map `found` those."""
        at, count = labels.labelled, labels.n_classes
        given, patches = labels.index[at], labels.groups[at]
        right = np.full(len(given), self.confidence)
        right = right if labels.confidence is None else labels.label_confidence[at]
        judged = found * unless_right(right, given, count) + 1e-30
        if (is_drawn := patches >= 0).any():
            ids, first, patch = np.unique(patches[is_drawn], True, True)
            sure = right[is_drawn][first]
            if self.error_rate is None:
                sure = np.ones_like(sure)
            sure = np.where(sure < 1, chance_right(sure, self.error_rate or 0, count), 1)
            classes = group_means(found[is_drawn], patch) + 1e-12
            classes *= unless_right(sure, given[is_drawn][first], count)
            classes = _looked_up(ids, self.patches, self.patch_classes, classes)
            purity = pixel_purity(labels, *self.purity)[is_drawn]
            judged[is_drawn] = within_group(classes[patch], purity, found[is_drawn])
        judged = _looked_up(place_keys(places), self.places, self.pixel_classes, judged)
        return np.where(labels.certain[at][:, None], np.eye(count)[given], judged)


def place_keys(places: np.ndarray) -> np.ndarray:
    return places[:, 0].astype(np.int64) * 2**32 + places[:, 1]


def _looked_up(
    keys: np.ndarray, known: np.ndarray, table: np.ndarray, rest: np.ndarray
) -> np.ndarray:
    """The `table`'s rows for the `keys` that are `known`, and else the `rest`, normalised."""
    rest, is_known = rest / rest.sum(1, keepdims=True), np.isin(keys, known)
    rest[is_known] = table[np.searchsorted(known, keys[is_known])]
    return rest


def pixel_purity(labels: TrainingLabels, inside: float, rim: float) -> np.ndarray:
    """For each labelled pixel, the chance that it has the class of its patch.

    It is lower on a rim, and where the user is less sure of the pixel than of the patch.
    """
    at = labels.labelled
    purity = np.where(labels.rim[at], rim, inside)
    if np.ndim(labels.confidence):
        purity *= labels.confidence[at] / labels.label_confidence[at]
    return np.where((labels.groups[at] < 0) | labels.certain[at], 1, purity)


@dataclass(frozen=True)
class Novelty(Saved):
    """The process's predictive variance, on a scale where ordinary pixels are uniform."""

    kernel: Kernel
    whitening: np.ndarray
    nearest: np.ndarray
    """Each landmark's similarity to the next. None counts more, or the landmarks would show."""
    middle: float = 0.0
    spread: float = 1.0

    @classmethod
    def of(cls, marks: Layers, scene: Layers) -> "Novelty":
        """From pixels whose class is known, and a sample of the `scene`.

        The scale is set by the bulk of that sample, so that a twentieth of ordinary pixels pass
        0.95 even where much of the scene is novel.
        """
        kernel = Kernel.of(NOVELTY_VIEWS, marks, None, scene)
        known, own = np.mean([*kernel(marks).values()], 0), np.eye(len(marks["pixel"]))
        whitening = linalg.inv(linalg.cholesky(known + NOVELTY_NOISE * own))
        nearest = (known - own).max(0) if len(own) > 1 else np.ones(1)
        novelty = cls(kernel, whitening.astype("f4"), nearest.astype("f4"))
        low, middle, high = np.quantile(novelty._log_odds(scene), [0.16, 0.5, 0.95])
        spread = max(min((high - middle) / 1.645, 2 * (middle - low)), 1e-3)
        return replace(novelty, middle=float(middle), spread=float(spread))

    def _log_odds(self, layers: Layers) -> np.ndarray:
        """Of the variance that is left, against that which the landmarks explain."""
        similarity = np.mean([*self.kernel(layers).values()], 0)
        white = similarity.clip(None, self.nearest) @ self.whitening
        explained = np.vecdot(white, white).clip(1e-30, 0.9999)
        return np.log(-np.log(explained))

    def __call__(self, layers: Layers) -> np.ndarray:
        """(n,), from 0 to 1. Far out it rises slowly, so that it still ranks the pixels."""
        z = (self._log_odds(layers) - self.middle) / self.spread
        return ndtr(np.where(z > 2, 2 + np.log(np.maximum(z, 2) - 1) / 2, z)).astype(np.float32)


def predictive_variance(
    odds: np.ndarray, valid: np.ndarray, flat: float, slope: float
) -> np.ndarray:
    """(P, 1), against the usual one. It grows with the slope of the log `odds` (P, J).

    Where the process changes from pixel to pixel, a pixel may be mixed or a little out of place.
    """
    grid = on_grid(odds - odds.mean(1, keepdims=True), valid)
    squares, count = np.zeros((2, *valid.shape), "f4")
    for start, end in map(edge_ends, DIRECTIONS[:2]):
        steps, is_edge = grid[start] - grid[end], valid[start] & valid[end]
        steps = np.vecdot(steps, steps) * is_edge
        for side in (start, end):
            squares[side] += steps
            count[side] += is_edge
    return (flat + slope * np.sqrt(squares / count.clip(1)))[valid][:, None]


def mean_field(
    odds: np.ndarray, valid: np.ndarray, beta: float, neighbours: int, turns: int
) -> np.ndarray:
    """The class probabilities (P, J) of a Potts field with the unary term `odds`."""
    found, pull = softmax(odds, 1), np.zeros((*valid.shape, odds.shape[1]), np.float32)
    for _ in range(turns if beta else 0):
        grid, pull[:] = on_grid(found, valid), 0
        for start, end in map(edge_ends, DIRECTIONS[: neighbours // 2]):
            pull[start] += grid[end]
            pull[end] += grid[start]
        found = (found + softmax(odds + np.float32(beta) * pull[valid], 1)) / 2
    return found


@dataclass(frozen=True)
class ClassPredictor(Saved):
    """Landmarks and coefficients: all that maps the classes of a scene, or of a tile."""

    rule: LayerRule
    novelty: Novelty | None = None
    kernel: Kernel | None = None
    here: Estimate | None = None
    elsewhere: Estimate | None = None
    """The labels' process, with the view of place and without it."""
    verdicts: Verdicts | None = None
    own_classifier: OwnClassifier | None = None
    old: OldProcess | None = None
    old_weight: float = 1.0
    change: Change | None = None
    variance: tuple[float, float] = (FLAT_VARIANCE, SLOPE_VARIANCE)
    beta: float = 0.0
    neighbours: int = 8
    turns: int = 10
    share_errors: np.ndarray | None = None
    """(D, J): draws of the error in each class's share of the map."""

    @property
    def takes_map(self) -> bool:
        return bool(self.here and OWN_MAPS[0] in self.here.evidence)

    def with_classifier(self, own: OwnClassifier) -> "ClassPredictor":
        return replace(self, own_classifier=own)

    def layers(self, scene: Scene, known: Layers | None = None) -> Layers:
        layers = known or self.rule(scene)
        if self.own_classifier is None:
            return layers
        return layers | {OWN_CLASSIFIER: self.own_classifier.probabilities(scene.pixels.bands)}

    def log_odds(self, layers: Layers) -> np.ndarray:
        """(n, J), from the image alone."""
        estimate = self.here if "place" in layers else self.elsewhere
        parts = [estimate(self.kernel, layers)] if estimate and self.kernel else []
        if self.old:
            parts.append(np.float32(self.old_weight) * self.old(layers))
        return np.sum(parts, 0)

    def around(self, scene: Scene) -> np.ndarray:
        """(P, J): the log odds from the old map's codes around each pixel."""
        if self.old is None or scene.old_map is None:
            return np.broadcast_to(np.float32(0), (len(scene.pixels.outside), 1))
        return np.float32(self.old_weight) * self.old.around(scene, self.rule)

    def rows(
        self,
        scene: Scene,
        wants: Callable[..., bool],
        counted: np.ndarray,
        threads: int,
        layers: Layers | None = None,
    ) -> dict[str, np.ndarray]:
        """A row for each pixel, by the map's name. ``class_areas`` is of the `counted`."""
        layers, maps = self.layers(scene, layers), {}
        seen = by_chunks(self.log_odds, layers, threads)
        odds = seen + self.around(scene)
        variance = predictive_variance(odds, scene.valid, *self.variance)
        found = mean_field(odds / variance, scene.valid, self.beta, self.neighbours, self.turns)
        if scene.old_map:
            maps["change_probability"] = self._change(scene, seen, found)
        if self.verdicts and scene.labels and scene.has_labels and scene.places is not None:
            rows, places = scene.labels.labelled[scene.valid], scene.places[scene.labels.labelled]
            # Labels are judged under the usual variance, as those among the landmarks were.
            usual = found[rows].astype(float) ** variance[rows]
            found[rows] = self.verdicts(scene.labels, places, usual / usual.sum(1, keepdims=True))
            if scene.old_map and scene.old_bands is None:
                maps["change_probability"] = self._change(scene, seen, found)
        if self.novelty and wants("novelty"):
            maps["novelty"] = by_chunks(self.novelty, layers, threads)
        if self.share_errors is not None:
            totals = np.add.reduce(found, 0, float, where=counted[:, None])
            maps["class_areas"] = whole_areas(totals + counted.sum() * self.share_errors)
        return maps | {"class_probabilities": found}

    def evidence(self, scene: Scene, threads: int) -> tuple[Callable, dict[str, np.ndarray]]:
        """For a field that is sampled: its unary term under any draw, and this model's own maps."""
        rows = self.rows(scene, lambda *_: True, np.ones(scene.valid.sum(), bool), threads)
        return partial(_same, np.log(rows["class_probabilities"] + 1e-12)), rows

    def _change(self, scene: Scene, seen: np.ndarray, found: np.ndarray) -> np.ndarray:
        """(P,). With an old image, it also changes the probabilities that were `found`."""
        old = scene.old_map
        assert old
        codes = old.index[scene.valid]
        changed = np.where(codes < 0, np.nan, 1 - np.vecdot(found, was := old.allowed[codes]))
        if self.change and scene.old_bands is not None:
            is_fine = old.cell < 1.5
            if not is_fine:
                # A coarse cell may have held the classes of the cells beside it too.
                was = np.maximum(was, 3 * codes_around(scene, self.rule, old.allowed)).clip(0, 1)
            rows = np.isfinite(odds := self.change.log_odds(scene, old))
            parts = found[rows], softmax(seen[rows], 1), odds[rows], was[rows].astype("f4")
            found[rows], changed[rows] = with_change(*parts, float(is_fine))
        return changed.clip(0, 1)


def _same(values: np.ndarray, _: object) -> np.ndarray:
    return values


def whole_areas(areas: np.ndarray) -> np.ndarray:
    """`areas` (..., J) in whole pixels that are not negative, with the same sum."""
    total, areas = areas.sum(-1, keepdims=True), areas.clip(1e-9)
    ends = np.rint(areas.cumsum(-1) * total / areas.sum(-1, keepdims=True))
    return np.diff(ends, prepend=0).astype(np.int64)
