"""Labels and old maps as users have them, drawn from a scene whose truth is known everywhere."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.random import Generator
from scipy import ndimage

KINDS = ("drawn", "sloppy", "points", "old", "both")
CELL, POINTS, RAREST_CLASS = 8, 200, 0.003
LookAlikes = dict[int, np.ndarray]


class MapCase(NamedTuple):
    """The image has NaN for no data, and each map has 0 for no class."""

    image: np.ndarray
    truth: np.ndarray
    labels: np.ndarray | None = None
    polygons: np.ndarray | None = None
    old_map: np.ndarray | None = None

    @property
    def given(self) -> np.ndarray | xr.DataArray | None:
        """The labels as `fit` gets them."""
        if self.labels is None or self.polygons is None:
            return self.labels
        return with_patches(self.labels, self.polygons)


def with_patches(labels: np.ndarray, polygons: np.ndarray) -> xr.DataArray:
    """As `open_labels` gives a polygon file. Its numbers are shuffled, to tell nothing."""
    ids, position = np.unique(polygons[labels > 0], return_inverse=True)
    patches = np.full(labels.shape, -1)
    patches[labels > 0] = np.random.default_rng(len(ids)).permutation(len(ids))[position]
    return xr.DataArray(labels, dims=("y", "x")).assign_coords(patch=(("y", "x"), patches))


def look_alikes(image: np.ndarray, truth: np.ndarray) -> LookAlikes:
    """For each class, the two whose standardised mean spectra are nearest."""
    ids, spread = np.unique(truth[truth > 0]), np.nanstd(image, (0, 1)) + 1e-12
    means = np.stack([image[truth == j].mean(0) / spread for j in ids])
    return {
        j: ids[np.linalg.norm(means - mean, axis=1).argsort()[1:3]]
        for j, mean in zip(ids, means, strict=True)
    }


def draw_polygons(
    truth: np.ndarray, count: int, spilling: float, rng: Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Labels and their polygons: 7 x 7 squares, trimmed to their class unless they spill."""
    labels, polygons = np.zeros(truth.shape, int), np.zeros(truth.shape, int)
    rows, columns = np.indices(truth.shape)
    for j in np.unique(truth[truth > 0]):
        depth = ndimage.distance_transform_cdt(truth == j)
        interior = depth >= min(depth.max(), 2)
        # Analysts draw in the middle of large areas, and away from what they have drawn.
        appeal = np.where(interior, depth.clip(max=6) ** 3.0, 0)
        for _ in range(count):
            chances = np.where(ndimage.maximum_filter(labels, 9) > 0, 0, appeal).ravel()
            if not chances.any():
                break
            centre = rng.choice(truth.size, p=chances / chances.sum())
            y, x = np.unravel_index(centre, truth.shape)
            shape = (abs(rows - y) <= 3) & (abs(columns - x) <= 3)
            if rng.random() >= spilling:
                pieces, _ = ndimage.label(shape & interior)
                shape = pieces == pieces[y, x]
            labels[shape] = j
            polygons[shape] = polygons.max() + 1
    return labels, polygons


def mistake(
    labels: np.ndarray, groups: np.ndarray, share: float, alikes: LookAlikes, rng: Generator
) -> np.ndarray:
    """A `share` of the groups get a class that looks alike, but under half of any class's."""
    order = rng.permutation(np.unique(groups[labels > 0]))
    classes = ndimage.maximum(labels, groups, order).astype(int)
    allowed, left, mistaken = (
        (np.bincount(classes) - 1) // 2,
        round(share * len(order)),
        labels.copy(),
    )
    for group, j in zip(order, classes, strict=True):
        if left > 0 and allowed[j] > 0:
            mistaken[(groups == group) & (labels > 0)] = rng.choice(alikes[j])
            allowed[j] -= 1
            left -= 1
    return mistaken


def age(truth: np.ndarray, alikes: LookAlikes, rng: Generator) -> np.ndarray:
    """An old map: a tenth changed in blobs, shifted by two pixels, and in coarse cells."""
    _, nearest = ndimage.distance_transform_edt(truth == 0, return_indices=True)
    old = truth[nearest[0], nearest[1]]
    relief = ndimage.gaussian_filter(rng.normal(size=truth.shape), 5)
    blobs, _ = ndimage.label(relief > np.quantile(relief, 0.9))
    for blob in ndimage.value_indices(blobs, ignore_value=0).values():
        old[blob] = rng.choice(alikes[np.bincount(old[blob]).argmax()])
    old = ndimage.shift(old, rng.choice([-2, 2], 2), order=0, mode="nearest")
    for top in range(0, old.shape[0], CELL):
        for left in range(0, old.shape[1], CELL):
            cell = old[top : top + CELL, left : left + CELL]
            cell[:] = np.bincount(cell.ravel()).argmax()
    return old


def make_case(scene: Mapping[str, np.ndarray], kind: str, seed: int) -> MapCase:
    """A scene's real polygons (``train``) and real old map (``weak``) serve where it has them."""
    rng, image = np.random.default_rng([seed, KINDS.index(kind)]), scene["image"].astype(float)
    valid = np.isfinite(image).all(-1)
    truth = np.where(valid, scene["truth"], 0).astype(int)
    truth[np.bincount(truth.ravel())[truth] < RAREST_CLASS * np.count_nonzero(truth)] = 0
    alikes = look_alikes(image, truth)

    def usable(classes: np.ndarray) -> np.ndarray:
        return np.where(valid & np.isin(classes, list(alikes)), classes, 0).astype(int)

    if kind == "points":
        points = np.zeros(truth.shape, int)
        points.flat[rng.choice(np.flatnonzero(truth), POINTS, replace=False)] = range(1, POINTS + 1)
        return MapCase(image, truth, mistake(np.where(points, truth, 0), points, 0.1, alikes, rng))
    if kind in ("old", "both"):
        old = scene["weak"] if "weak" in scene else age(truth, alikes, np.random.default_rng(seed))
        if kind == "old":
            return MapCase(image, truth, old_map=usable(old))
        labels, polygons = draw_polygons(truth, 2, 0, rng)
        return MapCase(image, truth, usable(labels), polygons, usable(old))
    if "train" in scene:
        labels, polygons = scene["train"] * np.isin(scene["train"], list(alikes)), scene["polygon"]
    else:
        labels, polygons = draw_polygons(truth, 5, 0.3 if kind == "sloppy" else 0, rng)
    if kind == "sloppy":
        labels = mistake(labels, polygons, 0.2, alikes, rng)
    return MapCase(image, truth, usable(labels), polygons)


def map_names(data: Path) -> list[str]:
    if names := sorted(path.stem for path in (data / "maps").glob("*.npz")):
        return names
    raise SystemExit(f"{data / 'maps'} holds no scene. docs/accuracy.md describes the folder.")


def load_case(data: Path, name: str, kind: str, seed: int) -> MapCase:
    with np.load(data / "maps" / f"{name}.npz") as scene:
        return make_case(scene, kind, seed)
