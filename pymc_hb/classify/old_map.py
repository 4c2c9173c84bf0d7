"""An old map as a second process, learnt from a sample of its pixels.

    indicators of those pixels' true classes ~ GaussianProcess(the map's shares, kernel + noise)
    code ~ old_map_confusion[true class]

Its kernel sees little more than the pixel, so that it cannot learn the map's cells by heart.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm
from scipy import linalg, optimize
from scipy.special import softmax

from custom_steps import ConfusedLabels, GaussianIndicators, Potts
from pymc_hb.classify.views import Kernel, LayerRule, Layers, even_sample, rows_of, weighted
from pymc_hb.models.fields import add_dims
from pymc_hb.models.priors import Priors, declare
from pymc_hb.saved import Saved
from pymc_hb.scene.features import blurred, smooth
from pymc_hb.scene.old_map import OldMap
from pymc_hb.scene.scene import Scene

OLD_MAP = "old map"
VIEWS = {"spectrum": ("pixel",), "surroundings": ("pixel", "near", "texture")}
CELLS = 700
"""A map's bias does not average out, so more pixels than that make it no better."""
NOISE, SHARPNESS = 2.0, 4.0
"""A pixel's noise against the kernel's variance, and one over that noise."""
SHARES_NOISE = 0.1
"""The classes' shares vary this much as independent pixels' would, so no class takes over."""
CONFUSION_PRIOR = 0.65, 100
"""The share of a class that has one of its own codes, and the pixels that this belief is worth."""
FLOOR, UNLISTED = 0.05, 0.3
"""The least likelihood of the codes around a pixel, and that of a class the legend lacks."""


def codes_around(scene: Scene, rule: LayerRule, table: np.ndarray) -> np.ndarray:
    """(P, n): the mean of `table[code]` (K, n) over about a cell, more within edges than across.

    Far from any code it is the same in every column.
    """
    old, valid = scene.old_map, scene.valid
    assert old
    rows = np.pad(np.column_stack([table, np.ones(len(table))]), [(0, 1), (0, 0)]).astype("f4")
    sums = blurred(rows[old.index[valid]], valid, float(np.clip(0.35 * old.cell, 1.3, 5)))
    passes = int(min(old.cell**2 * 0.7, 50))
    sums = smooth(sums, valid, rule.edge_weights(scene.pixels), passes, rule.own_weight)
    return (sums[:, :-1] + 1e-3) / (sums[:, -1:] + 1e-3)


def concentration(old: OldMap) -> np.ndarray:
    """(J, K): the confusion matrix's Dirichlet prior, which favours a class's own codes."""
    shares = np.bincount(old.index[old.index >= 0], minlength=len(old.codes)) + 1.0
    own = old.allowed.T * shares
    own, (right, worth) = np.where(own.any(1, keepdims=True), own, shares), CONFUSION_PRIOR
    return worth * (right * own / own.sum(1, keepdims=True) + (1 - right) / len(shares))


def _stand_ins(allowed: np.ndarray) -> np.ndarray:
    """(K,): one class for each code. The map cannot tell apart the classes of one code."""
    meanings, of_code = np.unique(allowed, axis=0, return_inverse=True)
    rows, classes = optimize.linear_sum_assignment(meanings / meanings.sum(1)[:, None], True)
    found, is_own = meanings.argmax(1), meanings[rows, classes]
    found[rows[is_own]] = classes[is_own]
    return found[of_code]


@dataclass(frozen=True)
class OldProcess(Saved):
    """What the old map's classes look like today."""

    kernel: Kernel
    coefficients: np.ndarray
    """(m, M), in log odds, for the M classes that stand in for the codes."""
    offsets: np.ndarray
    meanings: np.ndarray
    """(M, J): how readily each of those is each class."""
    likelihood: np.ndarray
    """(K, J): of each code, given each class."""
    floor: float = FLOOR

    def __call__(self, layers: Layers) -> np.ndarray:
        """Log odds (n, J), from the image alone."""
        odds = _similarity(self.kernel, layers) @ self.coefficients + self.offsets
        return np.log(softmax(odds, 1) @ self.meanings + np.float32(1e-6))

    def around(self, scene: Scene, rule: LayerRule) -> np.ndarray:
        """(P, J): the log-likelihood of the codes around each pixel."""
        return np.log(codes_around(scene, rule, self.likelihood) + np.float32(self.floor))


def _similarity(kernel: Kernel, layers: Layers) -> np.ndarray:
    return weighted(kernel(layers), dict.fromkeys(kernel.views, 1 / len(kernel.views)))


@dataclass(frozen=True)
class Cells:
    """The sample of the old map's pixels."""

    rows: np.ndarray
    codes: np.ndarray
    kernel: Kernel
    similarity: np.ndarray
    """(m, m)."""
    stand_ins: np.ndarray
    shares: np.ndarray
    """(P, J): what the map says around each pixel of the scene."""

    @classmethod
    def of(
        cls, scene: Scene, rule: LayerRule, layers: Layers, keys: np.ndarray, sample: np.ndarray
    ) -> "Cells":
        old = scene.old_map
        assert old
        codes, table = old.index[scene.valid], old.allowed / old.allowed.sum(1, keepdims=True)
        shares, stand_ins = codes_around(scene, rule, table), _stand_ins(old.allowed)
        shares /= shares.sum(1, keepdims=True)
        # A pixel among others of its code is likelier to have it rightly. Codes keep their shares.
        known = np.flatnonzero(codes >= 0)
        codes = codes[known].astype(int)
        chances = np.vecdot(shares[known], old.allowed[codes]) ** 2 + 1e-3
        chances *= np.bincount(codes)[codes] / np.bincount(codes, chances)[codes]
        some = even_sample(keys[known] + codes * (np.ptp(keys) + 1), CELLS, chances)
        marks = rows_of(layers, rows := known[some])
        kernel = Kernel.of(VIEWS, marks, shares[rows], rows_of(layers, sample))
        similarity = _similarity(kernel, marks).astype(float)
        return cls(rows, codes[some], kernel, similarity, stand_ins, shares)

    @cached_property
    def _centred(self) -> np.ndarray:
        centred = self.similarity - self.similarity.mean(0)
        return centred - centred.mean(1, keepdims=True)

    @property
    def _indicators(self) -> np.ndarray:
        return np.eye(self.shares.shape[1])[self.stand_ins[self.codes]]

    def declare(self, old: OldMap, priors: Priors, odds: np.ndarray | None) -> None:
        """In the current model. Any labels give the sample's classes those log `odds` (m, J)."""
        size, mean = len(self.rows), self._indicators.mean(0)
        add_dims(cell=size, old_code=old.codes)
        prior, dims = pm.Dirichlet.dist(concentration(old)), ("class_id", "old_code")
        confusion = declare("old_map_confusion", prior, priors, "simplex", dims)
        stands_for = (np.arange(len(mean))[:, None] == self.stand_ins) @ old.allowed
        chances = np.ones((1, len(mean))) if odds is None else softmax(odds, 1) + 1e-9
        with np.errstate(divide="ignore"):
            unary = np.log(chances @ (stands_for / stands_for.sum(1).clip(1)[:, None]).T)
        start = self.stand_ins[self.codes]
        classes = Potts("cell_classes", unary, dims="cell", renumber=False, initval=start)
        cov = self._centred / NOISE + np.eye(size) - (1 - SHARES_NOISE) / size
        dims = "cell", "class_id"
        GaussianIndicators("cell_indicators", classes, mean, cov / SHARPNESS, dims=dims)
        ConfusedLabels("old_map", classes, confusion, observed=self.codes, dims="cell")

    @cached_property
    def _root(self) -> tuple:
        return linalg.cho_factor(self._centred + NOISE * np.eye(len(self.rows)))

    def smoother(self, layers: Layers) -> np.ndarray:
        """(n, m): from the sample's indicators to the log odds of some pixels."""
        rows = _similarity(self.kernel, layers) - self.similarity.mean(0)
        return SHARPNESS * linalg.cho_solve(self._root, (rows.T - rows.mean(1))).T

    def process(
        self, scene: Scene, rule: LayerRule, classes: np.ndarray, confusion: np.ndarray
    ) -> OldProcess:
        """Given the sample's class probabilities (m, J), and the `confusion` (J, K)."""
        old, used = scene.old_map, np.unique(self.stand_ins)
        assert old
        classes, likelihood = classes[:, used], (confusion / confusion.max(0)).T
        coefficients = SHARPNESS * linalg.cho_solve(self._root, classes - classes.mean(0))
        odds = self.similarity @ coefficients
        around = np.log(codes_around(scene, rule, likelihood[:, used])[self.rows] + FLOOR)
        # The offsets stand for the prior on the shares, so they give the sample its own.
        offsets, shares = np.zeros(len(used)), classes.mean(0) + 1e-6
        for _ in range(30):
            offsets += 0.7 * np.log(shares / (softmax(odds + around + offsets, 1).mean(0) + 1e-6))
        meanings = (used[:, None] == self.stand_ins) @ old.allowed
        meanings = np.where(meanings.any(0), meanings, UNLISTED)
        tables = coefficients.astype("f4"), offsets.astype("f4"), meanings.astype("f4"), likelihood
        return OldProcess(self.kernel, *tables)
