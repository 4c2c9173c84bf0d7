"""Each pixel's cover, by importance sampling from draws of the cover model's prior.

All pixels share the draws, so the time is linear in the pixels and no chain has to mix.
"""

from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import logsumexp

from custom_steps.toolkit import map_chunks
from pymc_hb.inference.run import UNEXPLAINED
from pymc_hb.models.priors import Priors, declare
from pymc_hb.saved import Saved
from pymc_hb.scene.library import MaterialLibrary, cover_features
from pymc_hb.scene.projection import Projected

DRAWS, AT_ONCE, NEAREST = 60_000, 2000, 400
FEWEST_EFFECTIVE = 100
"""A pixel's misfit is raised until its weights rest on this many draws."""
TAIL = 0.05
COVER_MAPS = ("cover", "cover_low", "cover_high", "cover_distance")


def pixel_features(pixels: Projected, weight: float) -> np.ndarray:
    lengths = np.sqrt(np.vecdot(pixels.inside, pixels.inside) + pixels.outside)
    return cover_features(pixels.cover, lengths, weight)


def _weights(squares: np.ndarray, misfit: float) -> np.ndarray:
    """For squared distances (n, NEAREST) from the draws."""
    excess = (squares - squares.min(1, keepdims=True)) / np.float32(2 * misfit**2)
    low, high = np.full((len(excess), 1), -20, np.float32), np.zeros((len(excess), 1), np.float32)
    for _ in range(12):
        weights = np.exp(-np.minimum(excess * np.exp(middle := (low + high) / 2), 50))
        is_enough = (weights.sum(1) ** 2 >= FEWEST_EFFECTIVE * np.vecdot(weights, weights))[:, None]
        low, high = np.where(is_enough, middle, low), np.where(is_enough, high, middle)
    return weights / weights.sum(1, keepdims=True)


@dataclass(frozen=True)
class CoverDraws(Saved):
    names: list[str]
    features: np.ndarray
    """(DRAWS, k), around `centre`."""
    cover: np.ndarray
    """(DRAWS, M)."""
    centre: np.ndarray
    weight: float
    misfit: float = 1.0
    usual_distance: float = 1.0

    @classmethod
    def of(cls, library: MaterialLibrary, pixels: Projected, priors: Priors) -> "CoverDraws":
        """The misfit is set to its posterior mode, given a sample of the scene's pixels."""
        weight = library.axes()[1]
        chosen = np.random.default_rng(0).integers(len(pixels.inside), size=AT_ONCE)
        model = cover_model(library, some := pixel_features(pixels, weight)[chosen], priors)
        wanted = [model["mixture"], model["cover"]]
        drawn = pm.draw(wanted, DRAWS // AT_ONCE, 0, mode="FAST_COMPILE")
        features, cover = (x.reshape(DRAWS, -1) for x in drawn)
        centred = (features - (centre := features.mean(0))).astype("f4")
        draws = cls(library.names, centred, cover.astype("f4"), centre, weight)
        squares = draws._nearest(some[:500])[1].astype(float)
        grid = np.geomspace(1e-4, 10, 100)
        prior = pm.logp(model["cover_misfit"], grid, warn_rvs=False)
        size = some[:500].size
        fits = [logsumexp(-squares / (2 * sd**2), 1).sum() - size * np.log(sd) for sd in grid]
        misfit = grid[np.argmax(fits + pm.draw(prior, random_seed=0, mode="FAST_COMPILE"))]
        # A scene that the library does not know at all must not set the standard.
        own = np.sqrt(np.median(np.vecdot(draws.features, draws.features)))
        usual = np.clip(np.sqrt(np.median(squares.min(1))), 0.05 * own, 0.3 * own)
        return replace(draws, misfit=float(misfit), usual_distance=float(usual))

    def _nearest(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = (features - self.centre).astype(np.float32)
        squares = -2 * rows @ self.features.T
        squares += np.vecdot(self.features, self.features)
        nearest = np.argpartition(squares, NEAREST, 1)[:, :NEAREST]
        squares = np.take_along_axis(squares, nearest, 1) + np.vecdot(rows, rows)[:, None]
        return nearest, np.maximum(squares, 0)

    def _posterior(self, features: np.ndarray) -> np.ndarray:
        """(n, 3 M + 1): the mean, the ends of the interval, and the distance over the usual one."""
        nearest, squares = self._nearest(features)
        weights = _weights(squares, self.misfit)
        cover = self.cover[nearest].transpose(0, 2, 1).copy()
        order = cover.argsort(-1)
        below = np.take_along_axis(weights[:, None], order, -1).cumsum(-1)
        ends = np.stack([(below < level).sum(-1) for level in (TAIL, 1 - TAIL)], -1)
        ends = np.take_along_axis(cover, np.take_along_axis(order, ends, -1), -1)
        low, high = ends[..., 0], ends[..., 1]
        mean = np.matvec(cover, weights)
        distance = np.sqrt(squares.min(1, keepdims=True)) / self.usual_distance
        low, high = np.minimum(low, mean), np.maximum(high, mean)
        is_known = distance < UNEXPLAINED
        return np.hstack([mean, low * is_known, np.where(is_known, high, 1), distance])

    def maps(self, pixels: Projected, threads: int = 1) -> dict[str, tuple]:
        features, count = pixel_features(pixels, self.weight), len(self.names)
        grid = np.full((*pixels.valid.shape, 3 * count + 1), np.nan, np.float32)
        parts = map_chunks(lambda at: self._posterior(features[at]), len(features), threads, 64)
        grid[pixels.valid] = np.concatenate(parts)
        shares = [(("y", "x", "material"), x.clip(0, 1)) for x in np.split(grid[..., :-1], 3, -1)]
        return dict(zip(COVER_MAPS, [*shares, (("y", "x"), grid[..., -1])], strict=True))


SLOTS = 6
COVER_PRIORS = ("cover_count", "cover_shares", "cover_brightness", "cover_misfit")


def cover_model(library: MaterialLibrary, features: np.ndarray, priors: Priors) -> pm.Model:
    """For the `features` (n, k) of some pixels. They are independent given ``cover_misfit``."""
    coords = {"pixel": range(len(features)), "slot": range(SLOTS), "material": library.names}
    (axes, weight), each = library.axes(), ("pixel", "slot")
    # A material is likelier for having more spectra, but not in proportion.
    chances = np.bincount(library.owners)[library.owners] ** -0.5
    with pm.Model(coords=coords, model=None) as model:
        count = declare(
            "cover_count", pm.DiscreteUniform.dist(1, SLOTS), priors, "count", ("pixel",)
        )
        members = pm.Categorical("cover_members", chances / chances.sum(), dims=each)
        sizes = declare("cover_shares", pm.Exponential.dist(1), priors, "positive", each)
        brightness = declare(
            "cover_brightness", pm.LogNormal.dist(0, 0.15), priors, "positive", each
        )
        misfit = declare("cover_misfit", pm.LogNormal.dist(-3, 2), priors, "positive")
        sizes = (sizes + 1e-300) * (np.arange(SLOTS) < pt.maximum(count, 1)[:, None])
        shares, rows = sizes / sizes.sum(1, keepdims=True), np.arange(len(features))[:, None]
        nothing = pt.zeros((len(features), len(chances)))
        areas = pt.inc_subtensor(nothing[rows, members], shares)
        light = pt.inc_subtensor(nothing[rows, members], shares * brightness)
        is_material = np.eye(len(library.names))[library.owners]
        pm.Deterministic("cover", areas @ is_material, dims=("pixel", "material"))
        basis = np.linalg.qr(library.compared.T)[0]
        mixed = light @ (library.compared @ basis)
        seen = cover_features(mixed @ (basis.T @ axes), pt.sqrt((mixed**2).sum(1)), weight, pt)
        pm.Normal("features", pm.Deterministic("mixture", seen), misfit, observed=features)
    return model
