"""Small scenes and quick fits that several test files share."""

from functools import cache

import numpy as np
import xarray as xr
from scipy import ndimage

import pymc_hb as hb
from pymc_hb.evaluation import synthetic_scene

QUICK = {"draws": 30, "tune": 15, "cores": 1, "seed": 0, "progress": False}


@cache
def scene():
    """40 x 48 pixels of 12 bands, with 3 endmembers, 4 clusters and 3 classes."""
    return synthetic_scene((40, 48), 3, 4, 3, n_bands=12, seed=0)


def scattered_labels(classes, share=0.2):
    return np.where(np.random.default_rng([0, 1]).random(classes.shape) < share, classes, 0)


def quick_fit(image=None, labels=None, **keywords):
    image = scene().image if image is None else image
    labels = scattered_labels(scene().classes) if labels is None else labels
    return hb.fit(image, labels, **(QUICK | keywords))


def class_fit(image=None, labels=None, **keywords):
    """Without the unmixing, which takes most of a fit's time and changes no class."""
    maps = ["classes", "class_probabilities", "label_error", "novelty"]
    return quick_fit(image, labels, maps=maps, **keywords)


@cache
def fitted(preset):
    return quick_fit(
        preset=preset, endmembers=scene().endmembers, n_clusters=4 if preset == "paper" else None
    )


def fields(n_classes=4, side=10, shape=(60, 60), n_bands=6, noise=0.05):
    """Square fields, each of one class. Returns the image and the classes."""
    rng = np.random.default_rng(0)
    count = (shape[0] // side, shape[1] // side)
    blocks = rng.permutation(np.arange(np.prod(count)) % n_classes).reshape(count)
    classes = np.kron(blocks, np.ones((side, side), int))
    spectra = rng.uniform(0.2, 1, (n_classes, n_bands))
    return spectra[classes] + noise * rng.standard_normal((*shape, n_bands)), classes + 1


def accuracy(result, classes):
    valid = np.asarray(result.classes) != result.classes.attrs["no_data"]
    return np.mean(np.asarray(result.classes)[valid] == classes[valid])


def square_labels(classes, side=10, margin=2):
    """The middle of each field as a polygon, as `open_labels` gives them."""
    inside = (np.indices(classes.shape) + side - margin) % side < side - 2 * margin
    rows, columns = np.indices(classes.shape) // side
    patch = np.where(inside.all(0), rows * classes.shape[1] + columns, -1)
    return xr.DataArray(classes * (patch >= 0), {"patch": (("y", "x"), patch)}, ("y", "x"))


def blobs(shape=(72, 72), n_classes=3, width=4, noise=0.06, seed=0):
    """Winding areas, each of one class. Returns the image and the classes."""
    rng = np.random.default_rng(seed)
    heights = ndimage.gaussian_filter(rng.normal(size=(*shape, n_classes)), (width, width, 0))
    spectra = np.random.default_rng(0).uniform(0.2, 1, (n_classes, 5))
    classes = heights.argmax(-1)
    return spectra[classes] + noise * rng.standard_normal((*shape, 5)), classes + 1


def in_cells(classes, side):
    """Each square cell with the class of its centre."""
    rows, columns = np.indices(classes.shape) // side * side + side // 2
    return classes[rows.clip(max=len(classes) - 1), columns.clip(max=classes.shape[1] - 1)]
