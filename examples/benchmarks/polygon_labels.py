"""Scenes with published polygons: their splits into training and test, and errors in the labels."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
from numpy.random import Generator
from scipy.io import loadmat

from pymc_hb.evaluation import indian_pines

FIXED = ("indian_pines_disjoint", "indian_pines_695", "salinas_a", "potsdam")


class Split(NamedTuple):
    image: np.ndarray
    train: np.ndarray
    test: np.ndarray
    polygons: np.ndarray


def squares(shape: tuple[int, ...], side: int) -> np.ndarray:
    """A number for each square of that side."""
    return np.add.outer(np.arange(shape[0]) // side * shape[1], np.arange(shape[1]) // side)


def draw_splits(scene: Mapping[str, np.ndarray], seed: int) -> list[Split]:
    """Half of each class's polygons train, both ways round; or two sets of a full map's blocks."""
    rng, image, polygons = np.random.default_rng(seed), scene["image"], scene["polygon"]
    truth = np.where(np.isfinite(image).all(-1), scene["truth"], 0).astype(int)
    if "block" in scene:
        blocks = squares(truth.shape, int(scene["block"]))
        order = rng.permutation(np.unique(blocks[truth > 0]))
        count, polygons = int(len(order) * scene["share"]), 256 * blocks + truth
        first, second = np.isin(blocks, order[:count]), np.isin(blocks, order[count : 2 * count])
    else:
        first = np.zeros(truth.shape, bool)
        for j in np.unique(truth[truth > 0]):
            own = polygons[truth == j]
            first[truth == j] = np.isin(own, rng.permutation(np.unique(own))[::2])
        second = ~first
    truth[~(np.isin(truth, truth[first]) & np.isin(truth, truth[second]))] = 0
    return [Split(image.astype(float), truth * x, truth * ~x, polygons) for x in (first, second)]


def _fixed_image(data: Path, name: str) -> np.ndarray:
    if name == "salinas_a":
        return loadmat(data / "salinas_a" / "SalinasA_corrected.mat")["salinasA_corrected"]
    if name == "potsdam":
        with rasterio.open(data / "enmap_potsdam" / "potsdam_mosaic.tif") as file:
            bands = file.read(masked=True).astype(float).filled(np.nan)
        return np.moveaxis(bands[np.isfinite(bands).any((1, 2))], 0, -1)
    return indian_pines()[0].values


def scene_names(data: Path) -> list[str]:
    return sorted([*(path.stem for path in (data / "scenes").glob("*.npz")), *FIXED])


def load_splits(data: Path, name: str, seed: int) -> list[Split]:
    if name not in FIXED:
        with np.load(data / "scenes" / f"{name}.npz") as scene:
            return draw_splits(scene, seed)
    image = _fixed_image(data, name).astype(float)
    with np.load(data / "splits.npz") as splits:
        train, test = (
            splits[f"{name}/{part}"].astype(int) * np.isfinite(image).all(-1)
            for part in ("train", "test")
        )
    # These labels have no polygons, so a class within a square stands for one.
    return [Split(image, train, test, 256 * squares(train.shape, 8) + train)]


def falsify(train: np.ndarray, groups: np.ndarray, share: float, rng: Generator) -> np.ndarray:
    """A `share` of the groups get any other class. Each class keeps a group that is right."""
    ids, classes = np.unique(train[train > 0], return_inverse=True)
    _, firsts, members = np.unique(groups[train > 0], return_index=True, return_inverse=True)
    owners, steps = classes[firsts], np.zeros(len(firsts), int)
    right, left = np.bincount(owners), int(share * len(owners) + 0.5)
    for group in rng.permutation(len(owners)):
        if left > 0 and right[owners[group]] > 1:
            steps[group] = rng.integers(1, len(ids))
            right[owners[group]] -= 1
            left -= 1
    labels = train.copy()
    labels[train > 0] = ids.take(classes + steps[members], mode="wrap")
    return labels


def training_labels(split: Split, kind: str, rng: Generator) -> np.ndarray:
    """`kind` is clean, polygons (a fifth wrong), pixels (40% wrong) or unseen (a class less)."""
    match kind:
        case "polygons":
            return falsify(split.train, split.polygons, 0.2, rng)
        case "pixels":
            return falsify(split.train, squares(split.train.shape, 1), 0.4, rng)
        case "unseen":
            commonest = np.argsort(-np.bincount(split.test[split.test > 0]))[:3]
            return np.where(split.train == rng.choice(commonest), 0, split.train)
    return split.train
