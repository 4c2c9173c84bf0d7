"""The Indian Pines scene, and splits of a truth map."""

import numpy as np
import xarray as xr
from scipy import ndimage

from pymc_hb.errors import InputError

CREDIT = (
    "Indian Pines: M. F. Baumgardner, L. L. Biehl and D. A. Landgrebe, Purdue University, 2015,"
    " doi:10.4231/R7RX991C, CC BY 3.0"
)

# Corn in warm colours, soybean in blues, grass and trees in greens.
_CLASSES = {
    "Alfalfa": "#7b4fa3",
    "Corn, no till": "#e8a013",
    "Corn, min till": "#f7dc5c",
    "Corn": "#c85a1b",
    "Grass, pasture": "#8cc751",
    "Grass, trees": "#3f9b6b",
    "Grass, mowed pasture": "#d3eb9b",
    "Hay, windrowed": "#b08a5a",
    "Oats": "#e56fb4",
    "Soybean, no till": "#2f6fb7",
    "Soybean, min till": "#8fc1e8",
    "Soybean, clean": "#26b5c0",
    "Wheat": "#f4b6a6",
    "Woods": "#1c5a32",
    "Buildings, grass, trees, drives": "#8f6f86",
    "Stone, steel towers": "#d62728",
}
_COVERS = {
    "No till": ("#e8a013", (2, 10)),
    "Minimum till": ("#f7dc5c", (3, 11)),
    "Clean till": ("#c85a1b", (4, 12)),
    "Grass and grain": ("#8cc751", (1, 5, 6, 7, 9, 13)),
    "Woods": ("#1c5a32", (14,)),
    "Built": ("#8f6f86", (15, 16)),
}


def _named(truth: xr.DataArray, colors: dict[str, str]) -> xr.DataArray:
    names, values = dict(enumerate(colors, 1)), dict(enumerate(colors.values(), 1))
    return truth.assign_attrs(class_names=names, class_colors=values)


def indian_pines() -> tuple[xr.DataArray, xr.DataArray]:
    """The AVIRIS scene of Baumgardner, Biehl and Landgrebe (Purdue), from the `tensorly` package.

    Returns
    -------
    image : DataArray (y, x, band)
        145 x 145 x 200, float32, in the sensor's units, with ``wavelength`` in nanometres.
    truth : DataArray (y, x)
        Class ids 1 to 16, NaN where there is none, and their names in ``attrs["class_names"]``.
    """
    try:
        from tensorly.datasets import load_indian_pines
    except ImportError as error:
        raise InputError(
            "The Indian Pines scene comes with tensorly, which is not installed."
            " Run: pip install tensorly"
        ) from error
    scene = load_indian_pines()
    ids, wavelengths = scene["ticks"]
    bands = {
        "band": np.arange(1, len(wavelengths) + 1),
        "wavelength": ("band", wavelengths, {"units": "nm"}),
    }
    attrs = {"source": CREDIT, "source_bands": len(wavelengths)}
    cube = np.ascontiguousarray(scene["tensor"], np.float32)
    image = xr.DataArray(cube, bands, ("y", "x", "band"), "image", attrs)
    truth = xr.DataArray(np.where(ids > 0, ids, np.nan), {"zero_is_class": False}, ("y", "x"))
    return image, _named(truth.rename("labels"), _CLASSES)


def split_labels(
    truth: xr.DataArray, share: float, seed: int | None = None
) -> tuple[xr.DataArray, xr.DataArray]:
    """Deal the labelled pixels of `truth` (y, x) at random into training and test labels.

    Each class gives `share` of its pixels to training, and at least one. Both maps hold NaN where
    they have no label.
    """
    if not 0 < share < 1:
        raise InputError(f"share must be between 0 and 1, got {share!r}.")
    truth = truth if isinstance(truth, xr.DataArray) else xr.DataArray(truth, dims=("y", "x"))
    if not truth.coords.get("zero_is_class", False):
        truth = truth.copy(data=np.where(truth.values == 0, np.nan, truth.values))
    rng, values = np.random.default_rng(seed), truth.values
    chosen = np.zeros(values.shape, bool)
    for class_id in np.unique(values[~np.isnan(values)]):
        pixels = np.flatnonzero(values == class_id)
        chosen.flat[rng.choice(pixels, max(1, round(share * len(pixels))), replace=False)] = True
    train, test = (truth.copy(data=np.where(part, values, np.nan)) for part in (chosen, ~chosen))
    return train, test


def by_cover(truth: xr.DataArray) -> xr.DataArray:
    """Indian Pines' truth in six classes that each have several fields. Hay has only one.

    The crops had hardly come up, so a field's tillage shows more than its crop.
    """
    colors, members = zip(*_COVERS.values(), strict=True)
    ids = np.select([truth.isin(x) for x in members], range(1, len(members) + 1), np.nan)
    return _named(truth.copy(data=ids), dict(zip(_COVERS, colors, strict=True)))


def _fields(labels: xr.DataArray) -> list[np.ndarray]:
    """A mask (y, x) of each connected area of one class."""
    found = []
    for class_id in np.unique(labels.values[labels.notnull().values]):
        numbers, count = ndimage.label(labels.values == class_id)
        found += [numbers == number for number in range(1, count + 1)]
    return found


def split_fields(truth: xr.DataArray, seed: int) -> tuple[xr.DataArray, xr.DataArray]:
    """Training polygons in half of each class's fields, and the other fields to test on.

    A polygon is the part of its field within a square of 7 x 7 pixels, and a field has one for
    every 150 pixels. Classes of one field are left out, since they could not be tested.
    """
    rng, fields = np.random.default_rng(seed), _fields(truth)
    rows, columns = np.indices(truth.shape)
    trains, tests = np.zeros((2, *truth.shape), bool)
    for class_id in np.unique(classes := np.array([truth.values[x][0] for x in fields])):
        own = rng.permutation(np.flatnonzero(classes == class_id))
        for turn, field in enumerate(fields[i] for i in own if len(own) > 1):
            if turn % 2:
                tests |= field
                continue
            for _ in range(1 + field.sum() // 150):
                room = field & ~ndimage.binary_dilation(trains, iterations=5)
                for row, column in rng.permutation(np.argwhere(room))[:1]:
                    trains |= field & (abs(rows - row) <= 3) & (abs(columns - column) <= 3)
    train, test = (truth.copy(data=np.where(x, truth.values, np.nan)) for x in (trains, tests))
    return train, test


def with_wrong_polygons(labels: xr.DataArray, share: float, seed: int) -> xr.DataArray:
    """A copy in which that `share` of the connected polygons have another class, at random.

    The first polygon of each class stays right, so that no class is lost.
    """
    rng, values, polygons = np.random.default_rng(seed), labels.values.copy(), _fields(labels)
    ids, firsts = np.unique([values[x][0] for x in polygons], return_index=True)
    others = rng.permutation(np.setdiff1d(np.arange(len(polygons)), firsts))
    for polygon in (polygons[i] for i in others[: round(share * len(polygons))]):
        values[polygon] = rng.choice(ids[ids != values[polygon][0]])
    return labels.copy(data=values)
