"""What the learners see of a pixel: its spectrum, and its surroundings at several scales."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from pymc_hb.saved import Saved
from pymc_hb.scene.scene import Scene
from pymc_hb.spectra.features import contrasts, on_grid, smooth, typical_contrast
from pymc_hb.spectra.projection import Projected

Layers = dict[str, np.ndarray]
"""Named arrays (n, ...) with a row for each of n pixels. A number in a name is that of the passes
which averaged the layer along edges of low contrast."""

MOST_BROAD, MOST_WHITENED, MOST_SHAPES = 16, 15, 8
PIXEL = ("broad", "whitened", "shape")
SURROUNDINGS = ("whitened_blurred", "roughness", "wide")
"""The layers that reach across edges."""
_WITHIN_EDGES = ("broad", "broad_2", "broad_8", "whitened_2", "whitened_32", "shape", "shape_8")
CONTEXT = (*_WITHIN_EDGES, *SURROUNDINGS)


def blurred(rows: np.ndarray, valid: np.ndarray, sigma: float, reach: int = 8) -> np.ndarray:
    """`rows` (P, D) under a Gaussian blur that leaves out the pixels with no data."""
    grid = on_grid(np.hstack([np.ones((len(rows), 1), np.float32), rows]), valid)
    sums = ndimage.gaussian_filter(
        grid, sigma, radius=min(reach, int(4 * sigma)), axes=(0, 1), mode="constant"
    )[valid]
    return sums[:, 1:] / sums[:, :1]


def broad_bands(pixels: Projected) -> np.ndarray:
    """The bands if they are few, and else leading components and the means of runs of bands."""
    if pixels.bands.shape[1] <= MOST_BROAD:
        return pixels.bands
    means = [part.mean(1) for part in np.array_split(pixels.bands, MOST_BROAD // 2, axis=1)]
    return np.column_stack([pixels.principal[:, : MOST_BROAD // 2], *means])


def _shapes(bands: np.ndarray, darkest: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """Spectra over their own brightness, which shade and slope hardly change."""
    relative = np.maximum(bands - darkest, 0) * gain + np.float32(0.05)
    return relative / relative.mean(1, keepdims=True)


@dataclass(frozen=True)
class LayerRule(Saved):
    """From a scene to its layers, in the same way for any image or tile."""

    contrast: float
    """The typical squared distance between neighbours."""
    darkest: np.ndarray
    gain: np.ndarray
    shape_axes: np.ndarray

    @classmethod
    def of(cls, pixels: Projected) -> "LayerRule":
        bands = pixels.bands[:: len(pixels.bands) // 20_000 + 1]
        darkest = np.minimum(np.quantile(bands, 0.001, 0), 0).astype("f4")
        level = np.minimum(bands - darkest, np.quantile(bands - darkest, 0.999, 0)).mean(0)
        gain = 1 / np.where(level > 0, level, np.inf).astype("f4")
        spread = np.atleast_2d(np.cov(_shapes(bands, darkest, gain).T))
        count = int(np.clip(len(gain) - 1, 1, MOST_SHAPES))
        axes = np.linalg.eigh(spread)[1][:, ::-1][:, :count]
        axes = axes * np.sign(axes[abs(axes).argmax(0), range(count)])
        contrast = typical_contrast(contrasts(pixels.whitened, pixels.valid))
        return cls(contrast, darkest, gain, axes.astype("f4"))

    def __call__(self, scene: Scene) -> Layers:
        """Beside what the learners see, ``edges`` (P, 4) holds each edge's relative contrast."""
        pixels, valid = scene.pixels, scene.valid
        edges = contrasts(pixels.whitened, valid) / np.float32(self.contrast)
        weights = np.exp(edges / -2)
        layers = {
            "bands": pixels.bands,
            "broad": broad_bands(pixels),
            "whitened": pixels.whitened[:, :MOST_WHITENED],
            "shape": _shapes(pixels.bands, self.darkest, self.gain) @ self.shape_axes,
            "edges": np.moveaxis(edges, 0, -1)[valid],
        }
        for name, source, passes in [
            ("broad_2", "broad", 2),
            ("broad_8", "broad_2", 6),
            ("whitened_2", "whitened", 2),
            ("whitened_32", "whitened_2", 30),
            ("shape_8", "shape", 8),
        ]:
            layers[name] = smooth(layers[source], valid, weights, passes)
        layers["whitened_blurred"] = blurred(layers["whitened"], valid, 3)
        rough = np.log(np.nan_to_num(layers["edges"], posinf=1) + 0.1).mean(1, keepdims=True)
        layers["roughness"] = np.hstack([blurred(rough, valid, sigma) for sigma in (1, 3)])
        leading = np.hstack([layers["whitened"][:, :3], layers["shape"][:, :2], rough])
        layers["wide"] = blurred(leading, valid, 7, reach=14)
        if scene.own_map is not None:
            layers |= {"own": scene.own_map, "own_2": smooth(scene.own_map, valid, weights, 2)}
        return layers


def rows_of(layers: Layers, rows: np.ndarray | slice) -> Layers:
    return {name: layer[rows] for name, layer in layers.items()}


def side_by_side(layers: Layers, names: tuple[str, ...]) -> np.ndarray:
    return np.hstack([layers[name] for name in names])


def unit_scale(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the gain (D,) that standardise `rows` (n, D)."""
    # Where the rows barely vary, rounding errors must not become a feature.
    sd = np.maximum(rows.std(0, dtype=float), 1e-4 * abs(rows).max(0))
    return rows.mean(0, dtype=float).astype("f4"), (1 / np.where(sd > 0, sd, np.inf)).astype("f4")


def scaled(rows: np.ndarray, centre: np.ndarray, gain: np.ndarray) -> np.ndarray:
    return ((rows - centre) * gain).clip(-1e4, 1e4)
