"""A scene, or a part of one, before and after its cube is reduced to what the models observe."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from pymc_hb.errors import InputError
from pymc_hb.io.cube import Cube
from pymc_hb.scene.basis import Basis
from pymc_hb.scene.labels import TrainingLabels
from pymc_hb.scene.old_map import OldMap
from pymc_hb.scene.projection import Projected, project


@dataclass
class Scene:
    """P pixels with data, in row order, and all that the user knows of them."""

    pixels: Projected
    labels: TrainingLabels | None
    """None without classes. With an old map alone, it has the classes and no labelled pixel."""
    old_map: OldMap | None = None
    own_map: np.ndarray | None = None
    """(P, J): the user's own class probabilities."""
    old_bands: np.ndarray | None = None
    """(P, n): `pixels.bands` at the old map's date, with NaN where that image has no data."""
    grid: dict[str, xr.Variable] = field(default_factory=dict)
    places: np.ndarray | None = None
    """(H, W, 2): each pixel's row and column in the fitted image. None for another image."""
    features: np.ndarray | None = None
    """(P, n): the user's own, standardised."""

    @property
    def valid(self) -> np.ndarray:
        return self.pixels.valid

    @property
    def has_labels(self) -> bool:
        return self.labels is not None and bool(self.labels.labelled.any())


@dataclass
class Unread:
    """A scene whose cubes are still on disk."""

    cube: Cube
    labels: TrainingLabels | None = None
    old_map: OldMap | None = None
    own_map: Cube | None = None
    old_cube: Cube | None = None
    places: tuple[np.ndarray, ...] = ()
    """The rows and the columns (H, W) of `Scene.places`."""
    features: Cube | None = None

    def part(
        self,
        of_cube: Callable[[Cube], Cube],
        of_labels: Callable[[np.ndarray], np.ndarray],
        of_map: Callable[[np.ndarray], np.ndarray],
    ) -> "Unread":
        """A window or a mosaic, given the functions that cut it out."""
        return Unread(
            of_cube(self.cube),
            self.labels and self.labels.part(of_labels),
            self.old_map and self.old_map.part(of_map),
            self.own_map and of_cube(self.own_map),
            self.old_cube and of_cube(self.old_cube),
            tuple(map(of_map, self.places)),
            self.features and of_cube(self.features),
        )

    def read(self, basis: Basis) -> Scene:
        pixels = project(self.cube, basis.endmembers.values, basis.axes)
        scene = Scene(pixels, self.labels, self.old_map, grid=self.cube.grid)
        if self.places:
            scene.places = np.stack(self.places, -1)
        if self.own_map:
            scene.own_map = _probabilities(_rows(self.own_map, pixels.valid, slice(None)))
        if self.features and basis.features:
            scene.features = basis.features(self.features, pixels.valid)
        if self.old_cube:
            scene.old_bands = _rows(self.old_cube, pixels.valid, basis.axes.bands.argmax(0))
        return scene


def _rows(cube: Cube, valid: np.ndarray, bands: np.ndarray | slice) -> np.ndarray:
    parts = [block[..., bands][valid[rows]] for rows, block in cube.blocks()]
    return np.concatenate(parts).astype(np.float32)


def _probabilities(rows: np.ndarray) -> np.ndarray:
    """Each row sums to one, so that percentages serve too. NaN is no opinion."""
    if (rows < -1e-6).any():
        raise InputError(
            "The evidence has negative values. Give probabilities, not their logarithms."
        )
    rows[~(np.isfinite(rows).all(1) & (rows.sum(1) > 0))] = 1
    return rows.clip(0) / rows.sum(1, keepdims=True)
