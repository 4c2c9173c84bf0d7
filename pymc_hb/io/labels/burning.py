"""Which pixels each labelled shape claims."""

import json
from typing import Any

import numpy as np
import shapely
from rasterio import Affine
from rasterio.features import rasterize

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.files import listing
from pymc_hb.io.grid import Grid, apply_affine
from pymc_hb.io.labels.origins import Origins
from pymc_hb.io.shapes import Shapes


def burn(
    features: Shapes, ids: np.ndarray, names: dict[int, str], grid: Grid, about: dict[str, Any]
) -> tuple[Origins, np.ndarray | None, dict[int, str], np.ndarray]:
    """Assign pixels to features.

    A polygon claims the pixels whose centres it holds, and a point the pixel that it is in. So
    does a polygon smaller than a pixel, if no other shape has it. A pixel claimed by two classes
    goes to neither.

    Returns
    -------
    origins : Origins
        Each part's record also holds all that is in `about`.
    patch : array (y, x) or None
        The number of each pixel's polygon, or -1. None if there are no polygons.
    shapes : dict
        By that number, JSON with the polygon in the image's CRS and its attributes.
    owner : array (y, x)
        The index of each pixel's feature, or -1.
    """
    is_complete = ~np.isnan(ids) & (shapely.get_num_coordinates(features.shapes) > 0)
    parts, feature_of_part = _single_parts(features.shapes, np.flatnonzero(is_complete))
    on_image = _touches_image(parts, grid)
    if not on_image.any():
        raise InputError(
            f"No label in {features.name} falls on the image. The labels cover {features.extent}; "
            f"the image covers {grid.extent()}."
        )
    records = _records(features, parts, feature_of_part, grid, about)
    all_ids = ids[feature_of_part]
    outside = np.setdiff1d(feature_of_part, feature_of_part[on_image])
    parts, feature_of_part = parts[on_image], feature_of_part[on_image]
    is_polygon, class_of_part = shapely.get_dimensions(parts) == 2, ids[feature_of_part]
    # The last shape drawn wins. Drawn by rising and then by falling class, the two results differ
    # in class exactly where classes overlap.
    order = np.lexsort((is_polygon, class_of_part))
    part, rival = (_draw(parts, way, grid) for way in (order, order[::-1]))
    is_small = is_polygon & (shapely.area(parts) <= 1)
    small = np.setdiff1d(np.flatnonzero(is_small), np.union1d(part, rival))
    if small.size:
        spots, order = parts.copy(), order[np.isin(order, small)]
        spots[small] = shapely.point_on_surface(parts[small])
        for drawn, way in ((part, order), (rival, order[::-1])):
            np.copyto(drawn, _draw(spots, way, grid), where=drawn < 0)
    disputed = (part >= 0) & (class_of_part[part] != class_of_part[rival])
    unseen = np.setdiff1d(np.flatnonzero(is_polygon), np.union1d(part, rival))
    part[disputed] = -1
    if not (part >= 0).any():
        causes = "no polygon holds a pixel's centre", "several classes claim each of them"
        raise InputError(f"{features.name} labels no pixel: {causes[int(disputed.any())]}.")

    lost = np.setdiff1d(ids[~np.isnan(ids)], class_of_part[np.unique(part[part >= 0])])
    counts = {
        "without a class or a position": np.count_nonzero(~is_complete),
        f"outside the image ({features.places(outside)})": outside.size,
        "too small or hidden to hold a pixel's centre": unseen.size,
    }
    notes = [f"{count} of {ids.size} labels {why}" for why, count in counts.items() if count]
    notes += [f"{disputed.sum()} pixels claimed by several classes"] if disputed.any() else []
    if notes:
        lost_names = listing(names.get(int(value), int(value)) for value in lost)
        loss = f" No label remains of these classes: {lost_names}." if lost.size else ""
        warn_input(f"{features.name}: left out {'; '.join(notes)}.{loss}")
    owner = np.where(part >= 0, feature_of_part[part], -1)
    patch = np.where((part >= 0) & is_polygon[part], part, -1).astype(np.int32)
    whole = np.flatnonzero(on_image)
    outlined = np.flatnonzero(is_polygon).tolist() if grid.transform is not None else []
    origins = Origins(records, all_ids, np.where(part >= 0, whole[part], -1).astype(np.int32))
    shapes = {number: records[whole[number]] for number in outlined}
    return origins, patch if is_polygon.any() else None, shapes, owner


def _records(
    features: Shapes, parts: np.ndarray, owners: np.ndarray, grid: Grid, about: dict[str, Any]
) -> list[str]:
    # QGIS draws an image without georeferencing below the x axis.
    transform = grid.transform or Affine.scale(1, -1)
    placed = shapely.transform(parts, lambda xy: np.column_stack(apply_affine(transform, *xy.T)))
    return [
        json.dumps(about | {"feature": i + 1, "shape": shape, "fields": features.attributes(i)})
        for i, shape in zip(owners.tolist(), shapely.to_wkt(placed, 9), strict=True)
    ]


def _single_parts(shapes: np.ndarray, feature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split multi-part shapes: polygons merged by class were still drawn one at a time."""
    parts = shapes[feature]
    while np.any(shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT):
        parts, parent = shapely.get_parts(parts, return_index=True)
        feature = feature[parent]
    return parts, feature


def _touches_image(parts: np.ndarray, grid: Grid) -> np.ndarray:
    bounds = shapely.bounds(parts)
    left, top, right, bottom = bounds.T
    overlaps = (right >= 0) & (left < grid.shape[1]) & (bottom >= 0) & (top < grid.shape[0])
    return overlaps & np.isfinite(bounds).all(axis=1)


def _draw(parts: np.ndarray, order: np.ndarray, grid: Grid) -> np.ndarray:
    """The index of the last part drawn on each pixel, or -1."""
    shapes = zip(parts[order], order.tolist(), strict=True)
    return rasterize(shapes, out_shape=grid.shape, fill=-1, dtype="int32")
