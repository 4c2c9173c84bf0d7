"""Training labels as class indices with the user's own ids, and the groups that err together."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage, sparse, spatial

from pymc_hb.errors import MAX_CLASSES, InputError, warn_input
from pymc_hb.io.labels.origins import Origins

LARGEST_AREA, BLOCK = 1024, 24
"""A connected area of more pixels was hardly drawn as one, and is cut into blocks of that side."""
LARGEST_POINT = 4
"""An area of so few labels is no drawn patch."""
POINTS_BLOCK = 10
"""Points of one class that nearly touch form a patch, within blocks of that side."""
MIXED_SHARE = 0.25
"""If more of the points that touch have different classes, they form no patches."""
ISOLATED_SHARE = 0.1
"""A raster of drawn areas has at most this many isolated labels for each area."""


def connected_areas(index: np.ndarray, where: np.ndarray) -> np.ndarray:
    """For the pixels `where` is true, in row order, a number for each area of one `index`."""
    given, areas, count = index[where], np.empty(where.sum(), np.int64), 0
    for j in np.unique(given):
        parts, found = ndimage.label(where & (index == j), np.ones((3, 3)))
        areas[given == j], count = parts[where][given == j] - 1 + count, count + found
    return areas


def _swarms(classes: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """For each point, a number for the dense group of one class that it lies in, or -1.

    There are none if many points differ from all that are near them, since those err one by one.
    """
    count, blocks = len(classes), np.c_[y, x] // POINTS_BLOCK
    first, second = spatial.KDTree(np.c_[y, x]).query_pairs(3, np.inf, output_type="ndarray").T
    is_alike = classes[first] == classes[second]
    is_link = is_alike & (blocks[first] == blocks[second]).all(1)
    links = sparse.coo_array((is_link[is_link], (first[is_link], second[is_link])), (count, count))
    swarms = sparse.csgraph.connected_components(links, directed=False)[1]
    is_large = np.bincount(swarms)[swarms] > LARGEST_POINT
    alike, others = (
        np.bincount(np.r_[first[x], second[x]], None, count) for x in (is_alike, ~is_alike)
    )
    is_large &= ((alike == 0) & (others > 1)).sum() <= ISOLATED_SHARE * len(set(swarms[is_large]))
    is_touching = np.maximum(abs(y[first] - y[second]), abs(x[first] - x[second])) == 1
    is_large &= (is_touching & ~is_alike).sum() <= MIXED_SHARE * is_touching.sum()
    return np.where(is_large, swarms, -1)


def drawn_patches(
    index: np.ndarray, patches: np.ndarray, polygons: np.ndarray | None
) -> np.ndarray:
    """(H, W): 0, 1, ... for each of the `patches` that is right or wrong as a whole, and else -1.

    Those are polygons of several pixels, and a raster's (H, W) solid areas or dense points. A
    raster in which single pixels differ from those around them was labelled pixel by pixel.
    """
    at, groups = index >= 0, np.full(index.shape, -1, np.int32)
    if not at.any():
        return groups
    own, (y, x) = patches[at], np.nonzero(at)
    sizes = np.bincount(own)[own]
    is_polygon = np.zeros(len(own), bool) if polygons is None else polygons[at] >= 0
    is_area = ~is_polygon & (sizes > LARGEST_POINT)
    lone = np.flatnonzero(~is_polygon & (sizes <= 2))
    padded, steps = np.pad(index, 1, constant_values=-1), ((0, 1), (2, 1), (1, 0), (1, 2))
    beside = np.array([padded[y[lone] + down, x[lone] + right] for down, right in steps])
    n_isolated = ((beside >= 0) & (beside != index[at][lone])).any(0).sum()
    is_area &= n_isolated <= ISOLATED_SHARE * len(np.unique(own[is_area]))
    sides = np.where(is_area & (sizes > LARGEST_AREA), BLOCK, max(index.shape))
    is_drawn = is_area | (is_polygon & (sizes > 1))
    if 2 * (~is_polygon & (sizes <= LARGEST_POINT)).sum() > (loose := ~is_polygon).sum():
        swarms, own = _swarms(index[at][loose], y[loose], x[loose]), own.astype(np.int64)
        if (swarms >= 0).any():
            own[loose], is_drawn[loose] = own.max() + 1 + swarms, swarms >= 0
    keys = np.array([own, y // sides, x // sides])
    flat = np.ravel_multi_index(keys[:, is_drawn], keys.max(1) + 1)
    groups[y[is_drawn], x[is_drawn]] = np.unique(flat, return_inverse=True)[1]
    return groups


def polygon_rims(labelled: np.ndarray, polygons: np.ndarray | None) -> np.ndarray:
    """(H, W): the labels with a side outside their polygon, if that polygon has others."""
    rims = np.zeros(labelled.shape, bool)
    if polygons is not None and (drawn := labelled & (polygons >= 0)).any():
        y, x = np.nonzero(drawn)
        own, (height, width) = polygons[y, x].astype(np.int64), labelled.shape
        sides = [(y - 1, x), (y + 1, x), (y, x - 1), (y, x + 1)]
        beside = [polygons[r.clip(0, height - 1), c.clip(0, width - 1)] for r, c in sides]
        is_middle = np.equal(beside, own).all(0)
        rims[y, x] = ~is_middle & (np.bincount(own, is_middle) > 0)[own]
    return rims


def as_grid(values: Any, shape: tuple[int, ...], what: str) -> np.ndarray:
    """A map (H, W) of numbers, with NaN under a masked array's mask."""
    if isinstance(values, xr.DataArray) and set(values.dims) == {"y", "x"}:
        values = values.transpose("y", "x")
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    values = np.asarray(values)
    if values.dtype.kind not in "fiub":
        raise InputError(f"The {what} must be an array of numbers, got {values.dtype}.")
    if values.shape != tuple(shape):
        raise InputError(
            f"The shape of the {what}, {values.shape}, does not match the image's rows and"
            f" columns, {tuple(shape)}."
        )
    return values


@dataclass
class TrainingLabels:
    index: np.ndarray
    """(H, W): the position in `ids` of each pixel's label, -1 where it has none."""
    ids: np.ndarray
    names: dict[int, str] = field(default_factory=dict)
    colors: dict[int, str] = field(default_factory=dict)
    polygons: np.ndarray | None = None
    """(H, W): the polygon that each label came from, -1 elsewhere."""
    confidence: Any = None
    """The probability that a label is right: a number, a map (H, W), or None if it is learnt."""
    shapes: dict[int, str] = field(default_factory=dict)
    """By number in `polygons`, its outline and attributes as JSON."""
    doubted: np.ndarray | None = None
    """(H, W): the labels that the model is not shown, though it still judges them."""
    scene_groups: tuple[np.ndarray, ...] | None = None
    """For a part of a scene, `groups`, `rim` and `sizes` as in the whole."""
    checked: np.ndarray | None = None
    """(H, W): the labels that the user has looked at again, and that are taken to be right."""
    origins: Origins | None = None
    has_text_classes: bool = False
    """Whether the ids come from the alphabet, and not from the user."""

    @classmethod
    def read(cls, labels: Any, valid: np.ndarray, fewest: int = 2) -> "TrainingLabels":
        """From an array in which 0 and NaN mean no label, or from what `open_labels` gives."""
        values = as_grid(labels, valid.shape, "labels")
        coords, attrs = getattr(labels, "coords", {}), getattr(labels, "attrs", {})
        given = ~np.isnan(values) & ((values != 0) | bool(coords.get("zero_is_class", False)))
        all_ids = _class_ids(values[given])
        ids, positions = np.unique(values[given & valid].astype(np.int64), return_inverse=True)
        names = dict(attrs.get("class_names", {}))
        if lost := int((given & ~valid).sum()):
            gone = ", ".join(names.get(i, str(i)) for i in np.setdiff1d(all_ids, ids).tolist())
            warn_input(
                f"{lost} labels lie on pixels with no data and were left out."
                + (f" These classes lost all their labels: {gone}." if gone else "")
            )
        if len(ids) < fewest:
            found = f"a single class, {ids[0]}" if len(ids) else "no class"
            raise InputError(
                f"The labels hold {found}, on pixels with data. At least two classes are needed;"
                " without labels the image is only unmixed and clustered."
            )
        index = np.full(valid.shape, -1, np.int16)
        index[given & valid] = positions
        polygons, confidence, checked = (
            as_grid(coords[name], valid.shape, name) if name in coords else None
            for name in ("patch", "confidence", "checked")
        )
        return cls(
            index,
            ids,
            names,
            dict(attrs.get("class_colors", {})),
            polygons,
            confidence,
            (kept := getattr(labels, "encoding", {})).get("shapes", {}),
            checked=None if checked is None else checked > 0,
            origins=kept.get("origins"),
            has_text_classes=bool(kept.get("has_text_classes")),
        )

    @property
    def n_classes(self) -> int:
        return len(self.ids)

    @property
    def labelled(self) -> np.ndarray:
        return self.index >= 0

    @property
    def proportions(self) -> np.ndarray:
        counts = np.bincount(self.index[self.labelled], minlength=self.n_classes)
        return counts / counts.sum() if counts.any() else np.full(len(counts), 1 / len(counts))

    @cached_property
    def patches(self) -> np.ndarray:
        """(H, W): 0, 1, ... for each polygon or connected area of one label, -1 elsewhere."""
        patches = np.full(self.index.shape, -1, np.int32)
        loose, count = self.labelled, 0
        if self.polygons is not None and self.labelled.any():
            drawn = self.labelled & (self.polygons >= 0)
            keys = self.polygons[drawn].astype(np.int64) * self.n_classes + self.index[drawn]
            patches[drawn] = np.unique(keys, return_inverse=True)[1]
            loose, count = loose & ~drawn, int(patches.max()) + 1
        patches[loose] = count + connected_areas(self.index, loose)
        return patches

    @property
    def groups(self) -> np.ndarray:
        """(H, W): 0, 1, ... for each drawn patch, which is right or wrong as a whole; or -1."""
        return self._grouping[0]

    @property
    def rim(self) -> np.ndarray:
        """(H, W): the labels at the border of a polygon that has a middle."""
        return self._grouping[1]

    @property
    def sizes(self) -> np.ndarray:
        """By group, its number of labels in the whole scene."""
        return self._grouping[2]

    @property
    def certain(self) -> np.ndarray:
        """(H, W): the labels that the user vouches for."""
        is_checked = False if self.checked is None else self.checked
        return self.labelled & ((np.asarray(self.confidence) == 1) | is_checked)

    @cached_property
    def _grouping(self) -> tuple[np.ndarray, ...]:
        if self.scene_groups is not None:
            return self.scene_groups
        groups = drawn_patches(self.index, self.patches, self.polygons)
        return groups, polygon_rims(self.labelled, self.polygons), np.bincount(groups[groups >= 0])

    @cached_property
    def label_confidence(self) -> np.ndarray:
        """(H, W): the user's confidence in each label. A drawn patch has its surest pixel's."""
        if not np.ndim(self.confidence):
            return np.broadcast_to(float(self.confidence), self.index.shape)
        found, is_drawn = np.array(self.confidence, float), self.groups >= 0
        np.maximum.at(highest := np.zeros(len(self.sizes)), self.groups[is_drawn], found[is_drawn])
        found[is_drawn] = highest[self.groups[is_drawn]]
        return found

    def shapes_by_patch(self) -> xr.Dataset | None:
        if not self.shapes or self.polygons is None:
            return None
        patches, first = np.unique(self.patches[self.labelled], return_index=True)
        pairs = zip(patches.tolist(), self.polygons[self.labelled][first].tolist(), strict=True)
        found = {patch: self.shapes[polygon] for patch, polygon in pairs if polygon in self.shapes}
        features = np.array([*found.values()], object)
        return xr.Dataset({"feature": ("patch", features)}, {"patch": [*found]})

    def part(self, take: Callable[[np.ndarray], np.ndarray]) -> "TrainingLabels":
        """A window or a mosaic. `take` cuts it from a map, with -1 for no label."""
        groups, rim, sizes = self._grouping
        return replace(
            self,
            index=take(self.index),
            polygons=take(self.patches),
            confidence=take(self.confidence) if np.ndim(self.confidence) else self.confidence,
            shapes={},
            origins=None,
            checked=None if self.checked is None else take(self.checked) > 0,
            doubted=None if self.doubted is None else take(self.doubted) > 0,
            scene_groups=(take(groups), take(rim) > 0, sizes),
        )

    def changed(self, **changes: Any) -> "TrainingLabels":
        """A copy that need not find its groups again."""
        return replace(self, scene_groups=self._grouping, **changes)

    def doubted_by(self, probabilities: np.ndarray, valid: np.ndarray) -> "TrainingLabels":
        """With the labels doubted that the class `probabilities` (P, J) take to be wrong."""
        doubted = np.zeros(valid.shape, bool)
        doubted[valid] = probabilities[range(len(probabilities)), self.index[valid]] < 0.5
        return self.changed(doubted=doubted & self.labelled)

    @property
    def believed(self) -> np.ndarray:
        """(H, W): the labels that are not doubted."""
        return self.labelled if self.doubted is None else self.labelled & ~self.doubted


def _class_ids(values: np.ndarray) -> np.ndarray:
    ids = np.unique(values)
    if len(ids) > MAX_CLASSES:
        raise InputError(
            f"The labels hold {len(ids)} distinct values, and the limit is {MAX_CLASSES} classes."
            " This does not look like a class map."
        )
    if (odd := ids[~(abs(ids.astype(float)) < 2**31) | (ids != np.floor(ids.astype(float)))]).size:
        raise InputError(
            f"Class ids must be whole numbers below 2³¹, but the labels hold {odd[0]}."
        )
    return ids.astype(np.int64)


def checked_confidence(confidence: Any, labelled: np.ndarray) -> float | np.ndarray:
    """A number, or a map (H, W) that only needs values where there are labels."""
    if np.ndim(confidence) == 0:
        used = value = np.asarray(confidence)
        if value.dtype.kind not in "fiu":
            raise InputError(f"confidence must be a number or a map, got {confidence!r}.")
    else:
        value = as_grid(confidence, labelled.shape, "confidence map").astype(float)
        used = value[labelled]
    if (bad := used[~((used > 0) & (used <= 1))]).size:
        raise InputError(f"confidence must be in (0, 1], got {bad[0]}.")
    return np.where(labelled, value, 1.0) if value.ndim else float(value)


def checked_proportions(proportions: Any, labels: TrainingLabels) -> np.ndarray:
    if proportions is None:
        return labels.proportions
    values = np.asarray(proportions, float)
    if values.shape != (labels.n_classes,) or not (np.isfinite(values) & (values > 0)).all():
        raise InputError(
            f"class_proportions needs one positive number for each of the {labels.n_classes}"
            f" classes {labels.ids.tolist()}, got {values.tolist()}."
        )
    return values / values.sum()


def unless_right(chance: np.ndarray, given: np.ndarray, n_classes: int) -> np.ndarray:
    """(..., J): the likelihood of the `given` labels, which are right with that `chance`."""
    chance = np.asarray(chance)[..., None]
    is_given = given[..., None] == np.arange(n_classes)
    return np.where(is_given, chance, (1 - chance) / (n_classes - 1))
