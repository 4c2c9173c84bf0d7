"""A few spectra that cover a scene, to tell whether another image is like it, and if not, why."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from pymc_hb.saved import Saved

COUNT = 300


@dataclass(frozen=True)
class Landmarks(Saved):
    spectra: np.ndarray
    """(n, d)."""
    quantiles: np.ndarray
    """(5, d): of each band in the scene."""
    radius: float
    """The distance from the nearest of `spectra` that no pixel of the scene's sample exceeds."""

    @classmethod
    def of(cls, sample: np.ndarray) -> "Landmarks":
        """Each is the pixel farthest from those before it."""
        sample = sample[:: sample.size // 400_000 + 1]
        quantiles = _quantiles(sample)
        rows = _scaled(sample, quantiles).astype(np.float32)
        lengths, chosen, nearest = np.vecdot(rows, rows), [0], np.full(len(rows), np.inf)
        for _ in range(COUNT):
            last = chosen[-1]
            nearest = np.minimum(nearest, lengths + lengths[last] - 2 * rows @ rows[last])
            chosen.append(int(nearest.argmax()))
        radius = float(np.sqrt(max(nearest.max(), 1e-4)))
        return cls(sample[np.unique(chosen[:-1])], quantiles, radius)

    def distance(self, spectra: np.ndarray) -> float:
        """The median distance of `spectra` (m, d) from the scene, in radii."""
        found = cdist(_scaled(spectra, self.quantiles), _scaled(self.spectra, self.quantiles))
        return float(np.median(found.min(1))) / self.radius

    def _causes(self, spectra: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """What may have happened to the `spectra`, and they as they would be without it."""
        ours, theirs = self.quantiles, _quantiles(spectra)
        for offset in np.median(theirs[:, None] - ours, -1).ravel():
            yield f"an offset of about {offset:.3g} in every band", spectra - offset
        scales = np.linalg.norm(theirs, axis=1)[:, None] / np.linalg.norm(ours, axis=1)
        for scale in scales[(scales > 0) & (scales < np.inf)]:
            yield f"another scale: its values are about {scale:.3g} times as large", spectra / scale
        order = linear_sum_assignment(cdist(ours.T, theirs.T, "sqeuclidean"))[1]
        for each in (order, np.arange(len(order))[::-1]):
            listed = ", ".join(map(str, each[:12] + 1)) + (", ..." if len(each) > 12 else "")
            cause = f"bands in another order: the fitted ones seem to be its bands {listed}"
            yield cause, spectra[:, each]

    def why_unlike(self, spectra: np.ndarray, is_series: bool = False) -> str | None:
        """A warning's text, if most `spectra` (m, d) of another image are unlike the scene's."""
        spectra = spectra[:: len(spectra) // 150 + 1]
        if (now := self.distance(spectra)) < 1:
            return None
        with np.errstate(all="ignore"):
            best, cause = min((self.distance(x), cause) for cause, x in self._causes(spectra))
        unlike = "The image is unlike the fitted one, so the map may be wrong."
        if best < min(1.2, 0.6 * now):
            if is_series and cause.startswith("bands"):
                cause = "a season that is early or late"
            return f"{unlike} The likely cause is {cause}."
        advice = "look for cloud, another season or another sensor"
        return (
            None if now < 1.5 else f"{unlike} No offset, scale or band order explains it: {advice}."
        )


def _quantiles(spectra: np.ndarray) -> np.ndarray:
    return np.quantile(spectra, [0.02, 0.25, 0.5, 0.75, 0.98], 0)


def _scaled(spectra: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    spread = quantiles[-1] - quantiles[0]
    return (spectra - quantiles[2]) / np.where(spread > 0, spread, spread.max() or 1)
