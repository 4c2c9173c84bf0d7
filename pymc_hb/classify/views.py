"""What the class model sees of a pixel, and how similar it finds two pixels."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from custom_steps.toolkit import exp_negative, f32, kernel, map_chunks
from pymc_hb.saved import Saved
from pymc_hb.scene.features import (
    OWN_WEIGHT,
    blurred,
    contrasts,
    edge_weights,
    smooth,
    typical_contrast,
    unit_scale,
)
from pymc_hb.scene.projection import Projected, span_of
from pymc_hb.scene.scene import Scene

Layers = dict[str, np.ndarray]
"""Named features (n, D) of n pixels."""

SURROUNDINGS = "pixel", "near", "field", "blurred", "texture"
VIEWS = {
    "spectrum": ("pixel",),
    "surroundings": SURROUNDINGS,
    "linear": SURROUNDINGS,
    "abundances": ("abundances",),
}
"""The layers of each view. The view of "place" multiplies the first two by nearness."""
MOST_AXES = 48
FAINT, FARTHEST = 0.3, 3
"""The linear view evens out the axes that have more than the first variance. No pixel's squared
length in it passes the second, where the usual one is 1."""
REACH = 30.0
"""Pixels on the ground over which nearness falls by e."""


@dataclass(frozen=True)
class LayerRule(Saved):
    """From a scene to its layers, in the same way for any image or tile."""

    contrast: float
    """The typical squared distance between neighbours."""
    to_amounts: np.ndarray
    """(R, R): from coordinates in the endmembers' span to least-squares amounts."""
    darkest: np.ndarray
    level: np.ndarray
    """The zero and the unit of each broad band."""
    centre: np.ndarray | float = 0.0
    gain: np.ndarray | float = 1.0
    """They standardise the pixel's own features."""
    counts: tuple[int, int, int] = (16, 12, 6)
    """The most broad bands, noise-whitened components and principal components."""
    passes: tuple[int, int] = (2, 8)
    """Of averaging along edges of low contrast, for the layers "near" and "field"."""
    own_weight: float = OWN_WEIGHT
    blur: float = 3.0
    texture_scales: tuple[float, ...] = (1.0, 2.0, 4.0)

    @classmethod
    def of(cls, pixels: Projected, endmembers: np.ndarray) -> "LayerRule":
        rows = even_sample(content_keys(pixels), 20_000)
        some, nothing = pixels.gather(pixels.valid, rows), np.empty(0)
        contrast = typical_contrast(contrasts(pixels.whitened, pixels.valid))
        rule = cls(contrast, np.linalg.pinv(span_of(endmembers)[1]), nothing, nothing)
        broad = rule._broad(some)
        darkest = np.minimum(np.quantile(broad, 0.001, 0), 0).astype("f4")
        level = np.minimum(broad - darkest, np.quantile(broad - darkest, 0.999, 0)).mean(0)
        rule = replace(rule, darkest=darkest, level=np.where(level > 0, level, np.inf).astype("f4"))
        own = rule._own(some)
        centre, gain = unit_scale(own.clip(*np.quantile(own, [0.001, 0.999], 0).astype("f4")))
        return replace(rule, centre=centre, gain=gain)

    def _broad(self, pixels: Projected) -> np.ndarray:
        runs = np.array_split(np.arange(count := pixels.bands.shape[1]), min(count, self.counts[0]))
        means = [np.isin(np.arange(count), run) / len(run) for run in runs]
        return pixels.bands @ np.array(means, "f4").T

    def _own(self, pixels: Projected) -> np.ndarray:
        """Brightness, the spectrum without it, broad bands, and two kinds of components."""
        broad = np.maximum(self._broad(pixels) - self.darkest, 0) / self.level
        brightness = broad.mean(1, keepdims=True)
        shape = broad / (brightness + f32(0.02))
        components = pixels.whitened[:, : self.counts[1]], pixels.principal[:, : self.counts[2]]
        return np.hstack([np.log(brightness + f32(0.05)), shape, broad, *components])

    def edge_weights(self, pixels: Projected) -> np.ndarray:
        """(4, H, W): near 1 between like neighbours, and 0 across a sharp edge."""
        return edge_weights(pixels.whitened, pixels.valid, self.contrast)

    def __call__(self, scene: Scene) -> Layers:
        pixels, valid, edges = scene.pixels, scene.valid, self.edge_weights(scene.pixels)
        # The long tails of glint and shadow would otherwise decide every distance.
        own = np.arcsinh((self._own(pixels) - self.centre) * self.gain)
        # These two need the most room while they are made, so they come first.
        texture = self._texture(np.hstack([pixels.whitened[:, :2], 3 * own[:, :1]]), valid)
        blur = blurred(own, valid, self.blur)
        near = smooth(own, valid, edges, self.passes[0], self.own_weight)
        amounts = (pixels.inside @ self.to_amounts).clip(0).astype("f4") + f32(1e-3)
        layers = {
            "pixel": own,
            "near": near,
            "field": smooth(near, valid, edges, self.passes[1] - self.passes[0], self.own_weight),
            "blurred": blur,
            "texture": texture,
            "abundances": 3 * amounts / amounts.sum(1, keepdims=True),
        }
        if scene.places is not None:
            layers["place"] = scene.places[valid].astype("f4")
        if scene.features is not None:
            own = np.arcsinh(scene.features)
            near = smooth(own, valid, edges, self.passes[0], self.own_weight)
            layers["features"] = np.hstack([own, near])
        if scene.own_map is not None:
            layers["your map"] = scene.own_map
            layers["your map, smoothed"] = smooth(scene.own_map, valid, edges, 2, self.own_weight)
        return layers

    def _texture(self, rows: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """The log standard deviation of `rows` (P, D) around each pixel, at each scale."""
        rows, found = np.hstack([rows, rows.astype(float) ** 2]), []
        for scale in self.texture_scales:
            mean, square = np.hsplit(blurred(rows, valid, scale), 2)
            found.append(np.log(np.sqrt((square - mean**2).clip(0)) + 0.1))
        return np.arcsinh(1.5 * np.hstack(found, dtype="f4"))


def rows_of(layers: Layers, rows: np.ndarray | slice) -> Layers:
    return {name: layer[rows] for name, layer in layers.items()}


def content_keys(pixels: Projected) -> np.ndarray:
    """(P,): an order of the pixels by their values, which no turn or flip of the image changes."""
    weights = np.sqrt(np.arange(2, 2 + pixels.bands.shape[1]))
    return np.einsum("pd,d->p", pixels.bands, weights, dtype=float, casting="unsafe")


def even_sample(keys: np.ndarray, count: int, weights: np.ndarray | None = None) -> np.ndarray:
    """Up to `count` positions, evenly spaced in the order of `keys`. It takes no seed."""
    order = np.argsort(keys, kind="stable")
    if len(keys) <= count:
        return order
    ends = np.cumsum(np.ones(len(keys)) if weights is None else weights[order])
    return order[np.unique(np.searchsorted(ends, (np.arange(count) + 0.5) * ends[-1] / count))]


@kernel
def _decay(products: np.ndarray, rows: np.ndarray, marks: np.ndarray) -> None:
    """Turn `products` (n, m) into exp(-distance), given the squared lengths (n,) and (m,)."""
    for i in range(len(rows)):
        line, own = products[i], rows[i]
        for j in range(len(marks)):
            line[j] = exp_negative(-np.sqrt(max(own + marks[j] - f32(2) * line[j], f32(0))))


@kernel
def _add_scaled(total: np.ndarray, term: np.ndarray, weight: float) -> None:
    for i in range(len(total)):
        total[i] += f32(weight) * term[i]


@kernel
def _local(
    first: np.ndarray, second: np.ndarray, places: np.ndarray, marks: np.ndarray
) -> np.ndarray:
    """The mean of two kernels (n, m), times the nearness of `places` (n, 2) to `marks` (2, m)."""
    out = np.empty_like(first)
    for i in range(len(out)):
        (y, x), line, one, other = places[i], out[i], first[i], second[i]
        for j in range(len(line)):
            down, right = marks[0, j] - y, marks[1, j] - x
            nearness = exp_negative(-np.sqrt(down * down + right * right))
            line[j] = f32(0.5) * (one[j] + other[j]) * nearness
    return out


@dataclass(frozen=True)
class View(Saved):
    """The exponential kernel between any pixel and some landmarks, on some of their layers."""

    layers: tuple[str, ...]
    axes: np.ndarray
    """(D, r): from those layers to the space in which distances are taken."""
    landmarks: np.ndarray
    """(r, m), in that space."""

    @classmethod
    def of(
        cls, names: tuple[str, ...], marks: Layers, classes: np.ndarray | None, scene: Layers
    ) -> "View":
        """A feature counts by how well it parts the `classes` (n, J) of the first n `marks`.

        The unit of distance is the usual one between those and a sample of the `scene`.
        """
        rows, others = (np.hstack([x[name] for name in names]) for x in (marks, scene))
        known, gain = rows[: len(rows if classes is None else classes)], np.ones(rows.shape[1])
        if classes is not None:
            classes = classes[:, classes.any(0)]
            means = classes.T @ known / classes.sum(0)[:, None]
            within, between = np.square(known - classes @ means).mean(0), means.var(0)
            gain = (between + 0.04) / (within + 0.08) / np.sqrt(within + between + 0.08)
        squares = known.var(0) + others.var(0) + np.square(known.mean(0) - others.mean(0))
        gain = np.sqrt(gain / max(gain @ squares, 1e-6))
        # Layers repeat each other, so a few axes hold nearly all of any distance.
        spread = np.atleast_2d(np.cov((np.r_[known, others] * gain).T))
        axes = (gain[:, None] * np.linalg.eigh(spread)[1][:, -MOST_AXES:]).astype("f4")
        return cls(names, axes, np.ascontiguousarray((rows @ axes).T))

    def coordinates(self, layers: Layers) -> np.ndarray:
        """(n, r)."""
        return np.hstack([layers[name] for name in self.layers]) @ self.axes

    def __call__(self, layers: Layers) -> np.ndarray:
        """(n, m), from 0 to 1."""
        rows, marks = self.coordinates(layers), self.landmarks
        _decay(found := rows @ marks, np.vecdot(rows, rows), self._lengths)
        return found

    @cached_property
    def _lengths(self) -> np.ndarray:
        return np.square(self.landmarks).sum(0)


@dataclass(frozen=True)
class LinearView(View):
    """The inner product of whitened features. It finds faint contrasts that distances drown."""

    centre: np.ndarray

    @classmethod
    def of(
        cls, names: tuple[str, ...], marks: Layers, classes: np.ndarray | None, scene: Layers
    ) -> "LinearView":
        """The `scene` gives the whitening. The `classes` play no part."""
        rows = np.hstack([scene[name] for name in names])
        spread, axes = np.linalg.eigh(np.cov(rows.T, bias=True))
        spread, axes = spread[-MOST_AXES:], axes[:, -MOST_AXES:]
        length = max((spread / (spread + FAINT)).sum(), 1e-6)
        axes = (axes / np.sqrt((spread + FAINT) * length)).astype("f4")
        view = cls(names, axes, np.empty(0), rows.mean(0) @ axes)
        return replace(view, landmarks=np.ascontiguousarray(view.coordinates(marks).T))

    def coordinates(self, layers: Layers) -> np.ndarray:
        """(n, r), of about unit length. A far pixel is drawn in, or it would be the surest."""
        rows = super().coordinates(layers) - self.centre
        return rows * np.sqrt(FARTHEST / (FARTHEST - 1 + np.vecdot(rows, rows)))[:, None]

    def __call__(self, layers: Layers) -> np.ndarray:
        return self.coordinates(layers) @ self.landmarks


@dataclass(frozen=True)
class Kernel(Saved):
    """Several views with the same landmarks."""

    views: dict[str, View]
    places: np.ndarray | None = None
    """(2, m): where the landmarks lie, if place is a view."""
    reach: float = REACH

    @classmethod
    def of(
        cls,
        views: Mapping[str, tuple[str, ...]],
        marks: Layers,
        classes: np.ndarray | None,
        scene: Layers,
    ) -> "Kernel":
        kinds = {name: LinearView if name == "linear" else View for name in views}
        return cls({n: kind.of(views[n], marks, classes, scene) for n, kind in kinds.items()})

    def __call__(self, layers: Layers) -> dict[str, np.ndarray]:
        """Each view's kernel (n, m). On another image there is no place."""
        terms = {name: view(layers) for name, view in self.views.items()}
        if self.places is not None and "place" in layers:
            both = layers["place"], self.places
            places = (np.ascontiguousarray(x / f32(self.reach)) for x in both)
            terms["place"] = _local(terms["spectrum"], terms["surroundings"], *places)
        return terms

    def times(
        self, layers: Layers, weights: Mapping[str, float], coefficients: np.ndarray
    ) -> np.ndarray:
        """(n, J): the weighted sum of the kernels, times the `coefficients` (m, J)."""
        views, weights = dict(self.views), dict(weights)
        # A linear kernel need not be formed, which spares a quarter of the work.
        linear, slopes = views.pop("linear"), weights.pop("linear") * coefficients
        found = weighted(replace(self, views=views)(layers), weights) @ coefficients
        return found + linear.coordinates(layers) @ (linear.landmarks @ slopes)


def weighted(terms: Mapping[str, np.ndarray], weights: Mapping[str, float]) -> np.ndarray:
    """The sum of the kernels that have a weight."""
    total = np.zeros(terms[next(iter(weights))].shape, f32)
    for name, weight in weights.items():
        _add_scaled(total.reshape(-1), np.require(terms[name], f32, "C").reshape(-1), weight)
    return total


def by_chunks(function: Callable[[Layers], np.ndarray], layers: Layers, threads: int) -> np.ndarray:
    """`function` of all pixels, a few at a time so that their kernels stay in the cache."""
    size = len(layers["pixel"])
    return np.concatenate(map_chunks(lambda c: function(rows_of(layers, c)), size, threads, 384))
