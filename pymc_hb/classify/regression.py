"""The process given the sites' classes, which is a ridge regression on the landmarks.

The sampler settles the sites. The landmarks' own classes, labelled or not, follow by mean field.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.special import softmax

from pymc_hb.classify.declaration import SITE_NOISE, VARIANCE, Training, thinning
from pymc_hb.classify.sites import group_sums
from pymc_hb.classify.views import weighted
from pymc_hb.scene.labels import unless_right

RIDGE, CONSTANT = 0.2, 0.03
"""A landmark's noise as a share of a site's, and the variance of a class's constant."""
DOUBT_NOISE = 0.5
"""The noise that a site gains for the variance of its own class."""
UNLABELLED_NOISE, PREDICTIVE_VARIANCE = 0.55, 0.85
"""A pixel's indicator varies so much about the process, and so much about its estimate."""
TURNS = 2
LEAST_VARIANCE, MISS_VARIANCE = 0.05, 3.0
"""A landmark's predictive variance is at most this, plus so many usual squared misses."""
RIM_NOISE = 4.0
"""While the labels are judged, a pixel on a rim has this much more noise."""
SHARES_POWER = 0.75
"""Labels tell the classes' shares only roughly, so their shares count by this power."""
PURITY, RIM_PURITY, GATHERED_PURITY = 0.995, 0.9, 0.9
"""The chance that a pixel has its patch's class, the same on a rim, and that a label which shares
its site has that site's class."""


def within_group(group: np.ndarray, purity: np.ndarray, own: np.ndarray) -> np.ndarray:
    """The class probabilities (n, J) of members that have their `group`'s with that `purity` (n,).

    `own` (n, J) is each member's own evidence. It cannot change the group's probabilities.
    """
    same, other = purity[:, None], (1 - purity[:, None]) / (group.shape[1] - 1)
    own = own + 1e-12
    shares = group / (same * own + other * (own.sum(1, keepdims=True) - own))
    found = own * (same * shares + other * (shares.sum(1, keepdims=True) - shares)).clip(0)
    return found / found.sum(1, keepdims=True)


@dataclass(frozen=True)
class Regression:
    """Under one value of the parameters, and the sites' class probabilities (G, J)."""

    training: Training
    weights: Mapping[str, float]
    """Of the views that count, and of all outside evidence."""
    noise: float
    sites: np.ndarray
    rim_noise: float = 0.0

    @cached_property
    def scale(self) -> float:
        """The sum of the views' weights. The kernel and the noise are in this unit."""
        return max(sum(w for name, w in self.weights.items() if name in self.training.terms), 1e-9)

    @cached_property
    def view_shares(self) -> dict[str, float]:
        return {n: w / self.scale for n, w in self.weights.items() if n in self.training.terms}

    @cached_property
    def kernel(self) -> np.ndarray:
        return weighted(self.training.terms, self.view_shares).astype(float) + CONSTANT

    @property
    def sharpness(self) -> float:
        """What turns the process's estimate into log odds: one over the predictive variance."""
        variance = VARIANCE * thinning(self.sites.shape[1]) * max(self.scale, self.noise)
        return 1 / (PREDICTIVE_VARIANCE * variance)

    @cached_property
    def mean(self) -> np.ndarray:
        """(m, J): the process's prior mean at the landmarks."""
        even = np.full((len(self.kernel), count := self.sites.shape[1]), 1 / count)
        return even + sum(self.weights[n] * (x - even) for n, x in self.training.evidence.items())

    @cached_property
    def _is_beside(self) -> np.ndarray:
        return np.equal.outer(*[self.training.sites.landmark_site] * 2)

    @cached_property
    def _noise(self) -> np.ndarray:
        """(n, n), of the labelled landmarks."""
        own = max(RIDGE * self.noise / self.scale, 1e-3)
        doubt = 1 - np.square(self.sites).sum(1)[self.training.sites.landmark_site]
        shared = self._is_beside * (SITE_NOISE * own + DOUBT_NOISE * doubt)
        return np.diag(own + self.rim_noise * self.training.is_rim) + shared

    @cached_property
    def precision(self) -> np.ndarray:
        """(n, n), of the labelled landmarks' indicators."""
        count = len(self._noise)
        return linalg.inv(self.kernel[:count, :count] + self._noise, check_finite=False)

    @cached_property
    def leaving_out(self) -> np.ndarray:
        """(n, n): from the landmarks' indicators to the estimate at each without its own site."""
        found, sites = np.eye(len(self.precision)), self.training.sites.landmark_site
        for own in np.split(np.argsort(sites, kind="stable"), np.bincount(sites).cumsum()[:-1]):
            found[own] -= np.linalg.solve(self.precision[np.ix_(own, own)], self.precision[own])
        return found

    def held_out(self, targets: np.ndarray) -> np.ndarray:
        """(n, J): the estimate at each labelled landmark from the other sites' `targets`."""
        mean = self.mean[: len(targets)]
        return mean + self.leaving_out @ (targets - mean)

    @cached_property
    def _judged(self) -> np.ndarray:
        """(n, J): each labelled landmark's class probabilities, from the other sites.

        They are sharper than the map's where the sites predict each other closely.
        """
        # Rims that spill in the same way would otherwise vouch for each other.
        insides = replace(self, rim_noise=RIM_NOISE) if self.training.is_rim.any() else self
        estimate = insides.held_out(targets := self.sites[self.training.sites.landmark_site])
        variance = LEAST_VARIANCE + MISS_VARIANCE * np.median(np.square(estimate - targets).sum(1))
        return softmax(max(self.sharpness, 1 / variance) * estimate, 1)

    def landmark_classes(self, right: np.ndarray, purity: np.ndarray) -> np.ndarray:
        """(n, J), for labels that are `right` (L,) by that chance, and pixels of that `purity`."""
        sites, count = self.training.sites, self.sites.shape[1]
        of_site, given = self.sites[sites.landmark_site], sites.given[sites.label]
        own = self._judged
        label = own * unless_right(right[sites.label], given, count)
        is_gathered = (np.bincount(sites.site)[sites.site] > 1)[sites.label]
        of_label = within_group(of_site, np.full(len(own), GATHERED_PURITY), label)
        in_patch = within_group(np.where(is_gathered[:, None], of_label, of_site), purity, own)
        # A pixel that was labelled alone has its site's class, or as readily any class.
        alone = label * (of_site + 1 / count)
        alone /= alone.sum(1, keepdims=True)
        return np.where(sites.patch[sites.label, None] < 0, alone, in_patch)

    def offsets(self, targets: np.ndarray, proportions: np.ndarray | None) -> np.ndarray:
        """(J,): log odds that turn the landmarks' shares into the labels', or the user's."""
        sites, power = self.training.sites, 1.0
        if proportions is None:
            proportions, power = group_sums(sites.weight, sites.site) @ self.sites, SHARES_POWER
        wanted = proportions / proportions.sum() + (1e-3 if power < 1 else 1e-12)
        return power * np.log(wanted / (targets.mean(0) + 1e-3))

    def coefficients(self, targets: np.ndarray, offsets: np.ndarray, turns: int) -> np.ndarray:
        """(m, J). In each turn, unlabelled landmarks take the classes that the process gives."""
        count, kernel = len(targets), self.kernel
        found = np.zeros_like(self.mean)
        found[:count] = self.precision @ (targets - self.mean[:count])
        noise = linalg.block_diag(self._noise, UNLABELLED_NOISE * np.eye(len(kernel) - count))
        root = turns and linalg.cho_factor(kernel + noise, check_finite=False)
        # Sites that are in doubt must not be made sure again by pixels that have no label.
        doubt = (1 - np.square(targets).sum(1).mean()) / (1 - 1 / targets.shape[1])
        gain = min(2 - 2 * doubt, 1) * self.sharpness * PREDICTIVE_VARIANCE / UNLABELLED_NOISE
        for _ in range(turns):
            odds = gain * (self.mean[count:] + kernel[count:] @ found) + offsets
            found = linalg.cho_solve(root, np.r_[targets, softmax(odds, 1)] - self.mean)
        return found
