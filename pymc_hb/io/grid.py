"""The pixel grid of an image: its shape and, if it has one, its place on the ground."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from pyproj import Transformer
from rasterio import Affine

from pymc_hb.errors import InputError

Bounds = tuple[float, float, float, float]
Window = tuple[slice, slice]


@dataclass(frozen=True)
class Grid:
    """Rows and columns, an affine transform from (column, row) to the map, and a rasterio CRS."""

    shape: tuple[int, int]
    transform: Any = None
    crs: Any = None

    @classmethod
    def of(cls, like: xr.DataArray) -> Grid:
        """The grid of an image (y, x, band) or a map (y, x)."""
        import rioxarray  # noqa: F401  (It adds the .rio accessor, and is slow to import.)

        if not {"y", "x"} <= set(getattr(like, "dims", ())):
            raise InputError("like must be a DataArray with dimensions y and x, like open_image's.")
        shape = (like.sizes["y"], like.sizes["x"])
        crs = like.rio.crs
        if crs is None and like.rio.grid_mapping not in like.coords:
            return cls(shape)
        transform = like.rio.transform()
        for axis, step in (("x", transform.a), ("y", transform.e)):
            # The stored transform is stale once an image has been thinned or flipped.
            centres = like[axis].values
            if axis in like.coords and not np.allclose(np.diff(centres[:2]), step, atol=0):
                transform = like.rio.transform(recalc=True)
        mapping = like.coords.get(like.rio.grid_mapping)
        transform = as_stated(transform, shape, getattr(mapping, "attrs", {}), like.attrs)
        return cls(shape) if transform.is_identity else cls(shape, transform, crs)

    def attach(self, array: xr.DataArray) -> xr.DataArray:
        """Give an array with dimensions y and x this grid's georeferencing."""
        import rioxarray  # noqa: F401

        transform = self.transform
        if transform is None:
            return array
        if transform.b == 0 and transform.d == 0:  # A rotated grid has no 1-D coordinates.
            array = array.assign_coords(
                y=transform.f + transform.e * (np.arange(self.shape[0]) + 0.5),
                x=transform.c + transform.a * (np.arange(self.shape[1]) + 0.5),
            )
        if self.crs is not None:
            array.rio.write_crs(self.crs, inplace=True)
        array.rio.write_transform(transform, inplace=True)
        return array

    def window(self, rows: slice, columns: slice) -> Grid:
        """The part of a georeferenced grid under two slices with explicit ends."""
        a, b, _, d, e, _ = self.transform[:6]
        x, y = apply_affine(self.transform, columns.start, rows.start)
        shape = (rows.stop - rows.start, columns.stop - columns.start)
        return Grid(shape, Affine(a, b, x, d, e, y), self.crs)

    def around(self, columns: np.ndarray, rows: np.ndarray, margin: float) -> Window | None:
        """The rows and columns within `margin` of the box around some places, if there are any."""
        if not (finite := np.isfinite(columns) & np.isfinite(rows)).any():
            return None
        places = np.array([rows[finite], columns[finite]])
        first = np.floor(places.min(1) - margin).clip(0, self.shape).astype(int).tolist()
        last = np.ceil(places.max(1) + margin).clip(0, self.shape).astype(int).tolist()
        down, across = map(slice, first, last)
        return (down, across) if down.start < down.stop and across.start < across.stop else None

    @property
    def pixel_size(self) -> float:
        return float(np.hypot(self.transform.a, self.transform.d))

    def with_pixel_size(self, size: float) -> Grid:
        """The same ground, in square pixels of another size."""
        a, b, c, d, e, f = self.transform[:6]
        across, down = size / np.hypot(a, d), size / np.hypot(b, e)
        shape = (max(1, round(self.shape[0] / down)), max(1, round(self.shape[1] / across)))
        return Grid(shape, Affine(a * across, b * down, c, d * across, e * down, f), self.crs)

    def outline(self) -> tuple[np.ndarray, np.ndarray]:
        """Map coordinates along the edges, dense enough to follow them through a reprojection."""
        along, zeros, ones = np.linspace(0, 1, 21), np.zeros(21), np.ones(21)
        columns = np.concatenate([along, along, zeros, ones]) * self.shape[1]
        rows = np.concatenate([zeros, ones, along, along]) * self.shape[0]
        if self.transform is None:
            return columns, rows
        return apply_affine(self.transform, columns, rows)

    @property
    def turn(self) -> float | None:
        """Once round the Earth in units of x: 360 degrees or 400 grads. None if x is no angle."""
        if self.crs is None or not self.crs.is_geographic:
            return None
        return round(2 * np.pi / self.crs.units_factor[1], 6)

    def to_map(self, x: Any, y: Any, crs: Any) -> tuple[np.ndarray, np.ndarray]:
        """Coordinates in the grid's CRS. Without a CRS they are in it already."""
        if crs is not None and self.crs is not None and crs != self.crs:
            x, y = Transformer.from_crs(crs, self.crs, always_xy=True).transform(x, y)
        return np.asarray(x), np.asarray(y)

    def to_pixels(
        self, x: np.ndarray, y: np.ndarray, crs: Any, shape_of_point: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fractional (column, row) of map coordinates. Without a CRS they are in the grid's.

        Longitudes are moved by whole turns to where the grid is. Consecutive points with one
        number in `shape_of_point` move together.
        """
        x, y = self.to_map(x, y, crs)
        with np.errstate(invalid="ignore"):  # Points that cannot be projected are infinite.
            if turn := self.turn:
                middles = x
                if shape_of_point is not None:
                    x, middles = unwrapped(x, shape_of_point, turn)
                turns = (middles - self.outline()[0].mean()) / turn
                # The far edge of a grid of the whole Earth stays where it is.
                x = x - turn * np.where(abs(turns) > 0.5 + 1e-9, np.round(turns), 0)
            return apply_affine(~self.transform, x, y)

    def coincides_with(self, other: Grid) -> bool:
        """Whether both hold the same pixels. Two codes for one CRS differ by a small shift."""
        if self.shape != other.shape or self.transform is None or other.transform is None:
            return self.shape == other.shape
        found = self.to_pixels(*other.outline(), other.crs)
        return bool(np.allclose(found, Grid(self.shape).outline(), rtol=0, atol=0.1))

    def extent(self) -> str:
        """Where the grid lies, for messages."""
        if self.transform is None:
            return f"{self.shape[0]} rows x {self.shape[1]} columns, without georeferencing"
        x, y = self.outline()
        return describe_extent((x.min(), y.min(), x.max(), y.max()), self.crs)


def unwrapped(x: np.ndarray, shape: np.ndarray, turn: float) -> tuple[np.ndarray, np.ndarray]:
    """Longitudes without their jumps at the antimeridian, and the middle of each one's shape."""
    is_first = np.diff(shape, prepend=-1) != 0
    starts, number = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    steps = np.diff(x, prepend=x[:1]) / turn
    # An edge of a whole turn, or of a good part of one, is meant as it was drawn.
    jumps = np.cumsum(np.where((abs(steps) > 0.75) & (abs(steps) < 1), np.sign(steps), 0))
    x = x - turn * (jumps - jumps[starts][number])
    return x, (np.minimum.reduceat(x, starts) + np.maximum.reduceat(x, starts))[number] / 2


def stated_transform(mapping: Mapping[Any, Any], attrs: Mapping[Any, Any]) -> Any:
    """The transform in the attributes of a grid mapping or else of its variable, or None."""
    if "GeoTransform" in mapping:
        return Affine.from_gdal(*map(float, str(mapping["GeoTransform"]).split()))
    if np.size(attrs.get("transform", ())) in (6, 9):
        return Affine(*list(attrs["transform"])[:6])
    return None


def as_stated(
    found: Any, shape: tuple[int, int], mapping: Mapping[Any, Any], attrs: Mapping[Any, Any]
) -> Any:
    """A transform that was `found` from coordinates, put right by the one that is stated.

    That one has all its digits, and shows where coordinates are pixel corners, as stackstac's are.
    The coordinates outlast a crop, as it does not.
    """
    stated = stated_transform(mapping, attrs)
    if stated is None or stated.is_degenerate or stated.b or stated.d or found.b or found.d:
        return found
    steps, own_steps = np.array([stated.a, stated.e]), np.array([found.a, found.e])
    is_same_size = np.allclose(own_steps, steps, rtol=1e-3 / max(shape), atol=0)
    first = np.array(apply_affine(~stated, *apply_affine(found, 0.5, 0.5)))
    # The centres of coarsened pixels lie on corners too, but rioxarray's GeoTransform goes stale.
    may_be_corners = is_same_size or "GeoTransform" not in mapping or "spec" in attrs
    if may_be_corners and np.allclose(first, first.round(), rtol=0, atol=0.01):
        first += 0.5
    elif not (is_same_size and np.allclose(first % 1, 0.5, rtol=0, atol=1e-3)):
        return found
    x_step, y_step = (steps if is_same_size else own_steps).tolist()
    corner = (first - 0.5).round() + 0.5 - np.array([x_step, y_step]) / steps / 2
    x, y = apply_affine(stated, *corner.tolist())
    return type(found)(x_step, 0, x, 0, y_step, y)


def apply_affine(transform: Any, x: Any, y: Any) -> tuple[Any, Any]:
    """An affine transform of numbers or arrays. Its operator differs between affine's versions."""
    a, b, c, d, e, f = transform[:6]
    return a * x + b * y + c, d * x + e * y + f


def describe_extent(bounds: Bounds, crs: Any) -> str:
    """Bounds (west, south, east, north) and their CRS, for messages."""
    west, south, east, north = (f"{value:.9g}" for value in bounds)
    system = "no CRS" if crs is None else crs.to_string()[:60]
    return f"x {west} to {east}, y {south} to {north} ({system})"


def map_like(values: np.ndarray, like: xr.DataArray, name: str) -> xr.DataArray:
    """Values (y, x) with the spatial coordinates and georeferencing of `like`."""
    spatial = {key: like.coords[key].variable for key in ("y", "x") if key in like.coords}
    array = Grid.of(like).attach(xr.DataArray(values, dims=("y", "x"), name=name))
    return array.assign_coords(spatial)
