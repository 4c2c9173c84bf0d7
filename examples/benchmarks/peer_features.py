"""The features of the peers. They share no code with the product, so retuning it spares them."""

from functools import cached_property

import numpy as np
from scipy import linalg, ndimage

NEIGHBOURS = [(y, x) for y in range(3) for x in range(3) if (y, x) != (1, 1)]


def neighbours(grid: np.ndarray) -> list[np.ndarray]:
    """The grid as seen from each of a pixel's eight neighbours, with zeros beyond the border."""
    padded = np.pad(grid, [(1, 1)] * 2 + [(0, 0)] * (grid.ndim - 2))
    return [padded[y : y + grid.shape[0], x : x + grid.shape[1]] for y, x in NEIGHBOURS]


def blurred(layers: np.ndarray, sigma: float) -> np.ndarray:
    return ndimage.gaussian_filter(layers, (sigma, sigma, 0))


class Features:
    def __init__(self, image: np.ndarray) -> None:
        self.image, self.valid = image, np.isfinite(image).all(-1)
        self.bands = np.where(self.valid[..., None], image - image[self.valid].mean(0), 0)
        self.covariance = np.cov(self.bands[self.valid], rowvar=False)

    @cached_property
    def components(self) -> np.ndarray:
        """Up to 15, by their signal to noise. The noise is that between neighbours."""
        count = self.image.shape[-1]
        steps = np.vstack([np.diff(self.image, axis=axis).reshape(-1, count) for axis in (0, 1)])
        noise = np.cov(steps[np.isfinite(steps).all(1)], rowvar=False) / 2
        noise[np.diag_indices(count)] += 1e-9 * np.trace(noise) / count
        return self.bands @ linalg.eigh(self.covariance, noise)[1][:, :-16:-1]

    @cached_property
    def context(self) -> np.ndarray:
        """Bands and components: plain, blurred, and smoothed along edges twice; and texture."""
        bands = [self.bands]
        if self.bands.shape[-1] > 16:
            bands = [self.bands @ linalg.eigh(self.covariance)[1][:, :-9:-1]]
            bands += [group.mean(-1) for group in np.array_split(self.bands, 8, -1)]
        plain = np.dstack([*bands, self.components]).astype("f4")
        guide = self.components[..., :12].astype("f4")
        pulls = self._pulls(guide)
        near = self._along_edges(plain, pulls, 2)
        far = self._along_edges(near, pulls, 6)
        lead = guide[..., :2]
        variance = self._local_mean(lead**2, 1.5) - self._local_mean(lead, 1.5) ** 2
        texture = np.log(np.sqrt(variance.clip(0)) + 0.1)
        return np.dstack([plain, self._local_mean(plain, 3), near, far, texture])

    def _local_mean(self, layers: np.ndarray, sigma: float) -> np.ndarray:
        return blurred(layers, sigma) / blurred(self.valid[..., None].astype("f4"), sigma).clip(
            1e-9
        )

    def _pulls(self, guide: np.ndarray) -> np.ndarray:
        contrasts = np.stack([np.square(guide - other).sum(-1) for other in neighbours(guide)])
        is_pair = self.valid & np.stack(neighbours(self.valid))
        usual = np.median(contrasts[is_pair & (contrasts > 0)])
        return (is_pair * np.exp(-contrasts / (2 * usual)))[..., None]

    @staticmethod
    def _along_edges(layers: np.ndarray, pulls: np.ndarray, turns: int) -> np.ndarray:
        own = 0.37
        for _ in range(turns):
            around = sum(p * other for p, other in zip(pulls, neighbours(layers), strict=True))
            layers = (own * layers + around) / (own + pulls.sum(0))
        return layers
