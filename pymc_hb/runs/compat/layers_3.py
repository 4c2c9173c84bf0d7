"""What the learners see of a pixel: its spectrum, and its surroundings at several scales."""

from dataclasses import dataclass

import numpy as np

from pymc_hb.saved import Saved
from pymc_hb.scene.features import blurred, contrasts, smooth
from pymc_hb.scene.projection import Projected
from pymc_hb.scene.scene import Scene

Layers = dict[str, np.ndarray]
"""Named arrays (n, ...) with a row for each of n pixels. A number in a name is that of the passes
which averaged the layer along edges of low contrast."""

MOST_BROAD, MOST_WHITENED = 16, 15
OWN_WEIGHT = 0.37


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
            layers[name] = smooth(layers[source], valid, weights, passes, OWN_WEIGHT)
        layers["whitened_blurred"] = blurred(layers["whitened"], valid, 3)
        rough = np.log(np.nan_to_num(layers["edges"], posinf=1) + 0.1).mean(1, keepdims=True)
        layers["roughness"] = np.hstack([blurred(rough, valid, sigma) for sigma in (1, 3)])
        leading = np.hstack([layers["whitened"][:, :3], layers["shape"][:, :2], rough])
        layers["wide"] = blurred(leading, valid, 7, reach=14)
        if scene.own_map is not None:
            layers["own"] = scene.own_map
            layers["own_2"] = smooth(scene.own_map, valid, weights, 2, OWN_WEIGHT)
        return layers


def side_by_side(layers: Layers, names: tuple[str, ...]) -> np.ndarray:
    return np.hstack([layers[name] for name in names])


def scaled(rows: np.ndarray, centre: np.ndarray, gain: np.ndarray) -> np.ndarray:
    return ((rows - centre) * gain).clip(-1e4, 1e4)
