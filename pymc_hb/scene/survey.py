"""One pass over a cube: where it has data, a sample of its spectra, and its noise."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_hb.errors import InputError
from pymc_hb.io.cube import Cube, RowBuffer

SAMPLE_SIZE = 40_000
WILD = 3
"""A value is wild if it lies this many times its band's range beyond that range."""


@dataclass
class Survey:
    valid: np.ndarray
    """(H, W): the pixels with a value in every band."""
    sample: np.ndarray
    """(n, d): all valid spectra of a small image, a random choice from a large one."""
    steps: np.ndarray
    """(m, d): differences between some sampled pixels and a neighbour of each."""
    places: np.ndarray
    """(n,): where the sampled pixels lie, as flat indices."""
    roughness: np.ndarray
    """(n,): their mean distance from the neighbours to the left and above. NaN without any."""

    def of_bands(self, chosen: np.ndarray) -> "Survey":
        if chosen.all():
            return self
        return replace(self, sample=self.sample[:, chosen], steps=self.steps[:, chosen])

    def without_wild_values(self) -> "Survey":
        """Without the few pixels, such as hot ones, that would decide every moment alone."""
        if len(self.sample) < 50:
            return self
        some = self.sample[:: len(self.sample) // 2000 + 1]
        spared = max(3, len(some) // 500)
        low, high = np.sort(some, 0)[[spared, -1 - spared]]
        reach = WILD * np.maximum(high - low, np.median(high - low))
        low, high = low - reach, high + reach
        is_tame = ((self.sample >= low) & (self.sample <= high)).all(1)
        is_small = ((self.steps >= -reach) & (self.steps <= reach)).all(1)
        if (is_tame.all() and is_small.all()) or not np.median(reach):
            return self
        kept = self.sample[is_tame], self.steps[is_small]
        return Survey(self.valid, *kept, self.places[is_tame], self.roughness[is_tame])

    @cached_property
    def second_moment(self) -> np.ndarray:
        return self.sample.T @ self.sample / len(self.sample)

    @cached_property
    def covariance(self) -> np.ndarray:
        centred = self.sample - self.sample.mean(0)
        return centred.T @ centred / len(centred)

    @cached_property
    def noise_covariance(self) -> np.ndarray:
        """(d, d): what differs between neighbours is taken as noise (Green et al. 1988)."""
        if len(self.steps) == 0:
            return self.covariance
        return self.steps.T @ self.steps / (2 * len(self.steps))


def survey(cube: Cube) -> Survey:
    rng, valid = np.random.default_rng(0), np.empty(cube.shape, bool)
    chosen = rng.random(cube.shape, np.float32) < SAMPLE_SIZE / valid.size
    found = _collect(cube, chosen, valid)
    if valid.sum() < 2:
        raise InputError(
            "Fewer than two pixels have a value in every band. Exclude the bands that are"
            ' mostly empty, or set missing_bands="use" (--missing-bands use).'
        )
    if len(found.sample) < min(valid.sum(), SAMPLE_SIZE) / 2:
        chosen = rng.random(cube.shape, np.float32) < SAMPLE_SIZE / valid.sum()
        found = _collect(cube, chosen, valid)
    if not np.ptp(found.sample, axis=0).any():
        raise InputError("Every pixel of the image has the same spectrum.")
    return found


def _collect(cube: Cube, chosen: np.ndarray, valid: np.ndarray) -> Survey:
    """Fills `valid`. The outcome does not depend on how the cube is cut into blocks."""
    sample, steps = (RowBuffer(int(chosen.sum()), len(cube.bands)) for _ in range(2))
    above, roughness = np.full((cube.shape[1], len(cube.bands)), np.nan), []
    for rows, block in cube.blocks():
        valid[rows] = np.isfinite(block).all(-1)
        y, x = np.nonzero(chosen[rows] & valid[rows])
        spectra = block[y, x].astype(float)
        to_left, to_above = spectra - block[y, x - 1], spectra - block[y - 1, x]
        to_left[x == 0], to_above[y == 0] = np.nan, spectra[y == 0] - above[x[y == 0]]
        distances = np.sqrt([np.vecdot(step, step) for step in (to_left, to_above)])
        distances[~np.isfinite(distances)] = np.nan
        roughness.append((np.fmin(*distances) + np.fmax(*distances)) / 2)
        # Half of the pixels look left and half look up.
        up = (y + rows.start + x) % 2 == 1
        to_left[up] = to_above[up]
        sample.append(spectra)
        steps.append(to_left[np.isfinite(to_left).all(1)])
        above = block[-1].copy()
    places = np.flatnonzero(chosen & valid)
    return Survey(valid, sample.rows, steps.rows, places, np.concatenate(roughness))
