"""Whether the ground has changed since the old map's image."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from pymc_hb.errors import InputError
from pymc_hb.saved import Saved
from pymc_hb.scene.features import blurred, unit_scale
from pymc_hb.scene.old_map import OldMap
from pymc_hb.scene.scene import Scene

THRESHOLD = 2.0
"""Standard deviations of two dates' log difference at which change is as likely as not."""
STEEPNESS, BLUR = 3.0, 0.7
"""Log-odds of change for each standard deviation of log difference; the blur of that difference."""
LEAST_DIFFERENCE, LEAST_SPREAD = 0.02, 0.25
"""In a band's standard deviations, and on the log scale. Smaller ones are rounding."""
LOOKS = 0.6
"""The weight of the log-odds that a pixel now looks like another class."""
STAYING = 12.0
"""The log-odds that a pixel of a fine map keeps its class, where the ground has not changed."""


@dataclass(frozen=True)
class Change(Saved):
    """The difference of two standardised dates, less what the season does to each code."""

    gains: np.ndarray
    """(2, d): for the new bands and the old."""
    seasons: np.ndarray
    """(K, d)."""
    threshold: float = 0.0
    slope: float = 1.0

    @classmethod
    def fit(cls, scene: Scene, old_map: OldMap) -> "Change":
        assert scene.old_bands is not None
        codes = old_map.index[scene.valid]
        known = np.flatnonzero((codes >= 0) & np.isfinite(scene.old_bands).all(1))
        if len(known) < 2:
            raise InputError("old_image has no data where the image and the old map have some.")
        known = known[:: len(known) // 40_000 + 1]
        new, old, codes = scene.pixels.bands[known], scene.old_bands[known], codes[known]
        same = np.ones(len(known), bool)
        # Pixels that changed would bias the two dates' scales, so the second turn leaves them out.
        for _ in range(2):
            gains = np.array([unit_scale(rows[same])[1] for rows in (new, old)])
            gaps = new * gains[0] - old * gains[1]
            seasons = np.tile(np.median(gaps, 0), (len(old_map.codes), 1))
            for code in np.flatnonzero(np.bincount(codes) >= 30):
                seasons[code] = np.median(gaps[codes == code], 0)
            sizes = np.linalg.norm(gaps - seasons[codes], axis=1)
            same = sizes <= 3 * np.median(sizes)
        sizes = cls(gains, seasons).log_odds(scene, old_map)[known]
        low, middle = np.quantile(sizes, [0.16, 0.5])
        spread = max(middle - low, LEAST_SPREAD)
        threshold = middle + THRESHOLD * spread
        return cls(gains, seasons, float(threshold), float(STEEPNESS / spread))

    def log_odds(self, scene: Scene, old_map: OldMap) -> np.ndarray:
        """(P,): of a change, from the difference alone. NaN where either date says nothing."""
        assert scene.old_bands is not None
        codes, valid = old_map.index[scene.valid], scene.valid.copy()
        gaps = scene.pixels.bands * self.gains[0] - scene.old_bands * self.gains[1]
        sizes = np.sqrt(np.mean(np.square(gaps - self.seasons[codes]), 1))
        sizes[codes < 0] = np.nan
        valid[scene.valid] = known = np.isfinite(sizes)
        sizes[known] = blurred(sizes[known, None], valid, BLUR)[:, 0]
        return self.slope * (np.log(sizes + LEAST_DIFFERENCE) - self.threshold)


def with_change(
    probabilities: np.ndarray,
    seen: np.ndarray,
    log_odds: np.ndarray,
    was: np.ndarray,
    firmness: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The class probabilities (P, J) with the old image's say, and the probability of change (P,).

    `seen` (P, J) are the probabilities from the new image alone, and `was` (P, J) marks the classes
    that the old map allows. An unchanged pixel keeps those with a `firmness` from 0 to 1.
    """
    is_new = logit(0.02 + 0.96 * (1 - np.vecdot(seen, was)).clip(0, 1))
    changed = expit(log_odds + LOOKS * is_new)[:, None]
    kept = (probabilities + 1e-3) * np.exp(STAYING * firmness * was) if firmness else probabilities
    # The difference is blurred, so it also reaches neighbours that plainly have their old class.
    is_unsure = np.vecdot(seen, was)[:, None] < 0.9
    new = (seen + 1e-3) * (1 - firmness * was * is_unsure + 1e-6)
    kept, new = (x / x.sum(1, keepdims=True) for x in (kept, new))
    return (1 - changed) * kept + changed * new, changed[:, 0]
