"""Putting rasters on another grid, and joining files as the bands or the tiles of one image."""

import re
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from rasterio.warp import reproject

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.files import listing
from pymc_hb.io.grid import Grid, apply_affine
from pymc_hb.io.rasters.raster import Raster

_SIZE_OPTION = "pixel_size (--pixel-size)"


def align(cube: Raster, grid: Grid) -> Raster:
    """The cube on `grid`: each pixel takes the value at its centre, or NaN outside the cube."""
    if grid.coincides_with(cube.grid):
        return cube
    if grid.transform is None or cube.grid.transform is None:
        sizes = ["{} rows x {} columns".format(*shape) for shape in (cube.grid.shape, grid.shape)]
        lacking = "the image" if grid.transform is None else cube.name
        swapped = " Rows and columns look swapped." if cube.grid.shape == grid.shape[::-1] else ""
        raise InputError(
            f"{cube.name} has {sizes[0]} and the image {sizes[1]}. They must be equal, because "
            f"{lacking} is not georeferenced.{swapped}"
        )
    if _window_over(cube.grid, grid, margin=0) is None:
        raise InputError(
            f"{cube.name} does not overlap the image. It covers {cube.grid.extent()}; "
            f"the image covers {grid.extent()}."
        )
    return cube.read_by(_NearestReader(cube, grid), grid)


def _on_pixels(cube: Raster, pixel_size: float | None) -> Grid:
    if pixel_size is None:
        return cube.grid
    if cube.grid.transform is None or not pixel_size > 0:
        raise InputError(
            f"{_SIZE_OPTION} must be positive, and needs a georeferenced image. It is {pixel_size},"
            f" and {cube.name} covers {cube.grid.extent()}."
        )
    return cube.grid.with_pixel_size(pixel_size)


def _covered_share(cube: Raster, grid: Grid) -> float:
    if grid.transform is None or cube.grid.transform is None:
        return 1
    spans = _window_over(grid, cube.grid, margin=0) or [slice(0, 0)]
    return np.prod([span.stop - span.start for span in spans]) / np.prod(grid.shape)


def _band_names(cubes: list[Raster]) -> list[str]:
    """A file of one band lends it its name, or the B04 in it if that tells the files apart."""
    stems = [re.sub(r"^.*\.\w+:|(?<=.)\.\w+$", "", cube.name) for cube in cubes]
    numbered = re.compile(r"(?i)(?<![a-z\d])b\d\d?a?(?![a-z\d])")
    short = [(numbered.findall(stem) or [stem])[-1] for stem in stems]
    own = [name for cube in cubes for name in cube.band_names or [""] * cube.n_bands]
    if all(own) and len(set(own)) == len(own):
        return own
    names: list[str] = []
    for cube, stem in zip(cubes, short if len(set(short)) == len(short) else stems, strict=True):
        parts = enumerate(cube.band_names or [""] * cube.n_bands, start=1)
        names += [stem] if cube.n_bands == 1 else [f"{stem}_{name or i}" for i, name in parts]
    return names


def _joined(vectors: list[np.ndarray | None], cubes: list[Raster]) -> np.ndarray | None:
    """Wavelengths or widths. A lone band without one, such as elevation, has NaN."""
    pairs = list(zip(vectors, cubes, strict=True))
    if all(v is None for v in vectors) or any(v is None and cube.n_bands > 1 for v, cube in pairs):
        return None
    return np.concatenate([[np.nan] if vector is None else vector for vector in vectors])


def stack(cubes: list[Raster], pixel_size: float | None = None) -> Raster:
    """The bands of all cubes, in order, on the ground of the first."""
    first, grid = cubes[0], _on_pixels(cubes[0], pixel_size)
    shares = [_covered_share(cube, grid) for cube in cubes]
    advice = "If they are adjacent tiles, join them with mosaic=True (--mosaic)."
    try:
        aligned = [align(cube, grid) for cube in cubes]
    except InputError as error:
        raise InputError(f"{error} {advice}" if min(shares) == 0 else str(error)) from None
    moved = [old for old, new in zip(cubes, aligned, strict=True) if new is not old]
    if min(shares) < 0.7:
        warn_input(
            f"{cubes[np.argmin(shares)].name} covers only {min(shares):.0%} of {first.name}, and"
            f" their bands are stacked. {advice}"
        )
    elif moved and pixel_size is None:
        sizes = listing(f"{cube.name} ({cube.grid.pixel_size:g})" for cube in moved)
        warn_input(
            f"Resampled to the grid of {first.name}, with pixels of size {grid.pixel_size:g}, by"
            f" nearest neighbour: {sizes}. Choose another size with {_SIZE_OPTION}."
        )
    return Raster(
        listing((cube.name for cube in cubes), limit=3),
        grid,
        sum(cube.n_bands for cube in cubes),
        partial(_stacked, aligned),
        good=np.concatenate([cube.per_band(cube.good) for cube in cubes]),
        wavelengths=_joined([cube.wavelengths for cube in cubes], cubes),
        widths=_joined([cube.widths for cube in cubes], cubes),
        band_names=first.band_names if len(cubes) == 1 else _band_names(cubes),
        block_rows=first.block_rows,
        is_remote=first.is_remote,
    )


def _in_order_of(first: Raster, cube: Raster) -> Raster:
    wanted, names = first.band_names or [], cube.band_names or []
    is_shuffled = names != wanted and sorted(names) == sorted(set(wanted))
    return cube.only(np.array(list(map(names.index, wanted)))) if is_shuffled else cube


def mosaic(cubes: list[Raster], pixel_size: float | None) -> Raster:
    """Tiles with the same bands as one image. Where they overlap, the first with data counts."""
    first = cubes[0]
    cubes = [_in_order_of(first, cube) for cube in cubes]
    for cube in cubes:
        if cube.grid.transform is None or cube.n_bands != first.n_bands:
            raise InputError(
                "A mosaic needs georeferenced tiles with the same bands."
                f" {cube.name} has {cube.n_bands} and covers {cube.grid.extent()}; {first.name} has"
                f" {first.n_bands}."
            )
    grid = _on_pixels(first, pixel_size)
    x, y = np.hstack([grid.to_map(*cube.grid.outline(), cube.grid.crs) for cube in cubes])
    columns, rows = grid.to_pixels(x, y, None)
    if grid.turn and np.ptp(columns) * grid.pixel_size > grid.turn / 2:
        # These tiles do not meet at the antimeridian. They go round the Earth.
        columns, rows = apply_affine(~grid.transform, x, y)
    grid = grid.window(*(slice(round(edge.min()), round(edge.max())) for edge in (rows, columns)))
    reader = partial(_tiled, [_NearestReader(cube, grid) for cube in cubes])
    name = listing((cube.name for cube in cubes), limit=3)
    names = {code: text for cube in cubes[::-1] for code, text in cube.class_names.items()}
    return replace(first.read_by(reader, grid), name=name, class_names=names)


def _window_over(source: Grid, target: Grid, margin: int) -> tuple[slice, slice] | None:
    """The rows and columns of `source` that lie under `target`, if any do."""
    return source.around(*source.to_pixels(*target.outline(), target.crs), margin)


def _meet_near_antimeridian(source: Grid, target: Grid) -> bool:
    """Whether longitudes may differ by a whole turn between the two."""
    if source.turn is None:
        return False
    x, own = source.to_map(*target.outline(), target.crs)[0], source.outline()[0]
    return bool(np.ptp(x) > source.turn / 2 or abs(x - own.mean()).max() > source.turn / 2)


@dataclass(frozen=True)
class _NearestReader:
    source: Raster
    grid: Grid

    def __call__(self, rows: slice, columns: slice, bands: np.ndarray) -> np.ndarray:
        target = self.grid.window(rows, columns)
        if _meet_near_antimeridian(self.source.grid, target):
            return self._looked_up(target, bands)
        values = np.full((len(bands), *target.shape), np.nan)
        if window := _window_over(self.source.grid, target, margin=2):
            source = self.source.grid.window(*window)
            # GDAL needs a CRS on both sides. Where one is missing, any shared one moves nothing.
            both_known = source.crs is not None and target.crs is not None
            reproject(
                np.moveaxis(self.source.read(*window, bands, np.float64), 2, 0),
                values,
                src_transform=source.transform,
                src_crs=source.crs if both_known else "EPSG:3857",
                dst_transform=target.transform,
                dst_crs=target.crs if both_known else "EPSG:3857",
                dst_nodata=np.nan,
            )
        return np.moveaxis(values, 0, 2)

    def _looked_up(self, target: Grid, bands: np.ndarray) -> np.ndarray:
        """Pixel by pixel, because GDAL does not know that longitudes repeat."""
        grid, values = self.source.grid, np.full((*target.shape, len(bands)), np.nan)
        centres = apply_affine(target.transform, *np.indices(target.shape)[::-1] + 0.5)
        columns, rows = np.floor(grid.to_pixels(*centres, target.crs))
        inside = (rows >= 0) & (rows < grid.shape[0]) & (columns >= 0) & (columns < grid.shape[1])
        # Each end of a raster of the whole Earth is read alone, without all that lies between.
        is_west = columns < grid.shape[1] / 2
        for part in filter(np.any, (inside & is_west, inside & ~is_west)):
            y, x = rows[part].astype(int), columns[part].astype(int)
            box = slice(int(y.min()), int(y.max()) + 1), slice(int(x.min()), int(x.max()) + 1)
            values[part] = self.source.read(*box, bands, np.float64)[y - y.min(), x - x.min()]
        return values


def _stacked(cubes: list[Raster], rows: slice, columns: slice, bands: np.ndarray) -> np.ndarray:
    parts, first = [], 0
    for cube in cubes:
        own = bands[(bands >= first) & (bands < first + cube.n_bands)] - first
        if own.size:
            parts.append(cube.read(rows, columns, own))
        first += cube.n_bands
    return np.concatenate(parts, axis=2)


def _tiled(tiles: list[_NearestReader], rows: slice, columns: slice, bands: np.ndarray) -> Any:
    values, is_black = np.array(np.nan), np.array(False)
    for tile in tiles:
        own = tile(rows, columns, bands)
        # A scene's black border is often not declared, and must not hide the next scene.
        zero = tile.source.per_band(tile.source.offset)[bands]
        is_border = ((own == zero) | (own == -9999)).all(-1, keepdims=True)
        is_taken = np.isnan(values) | (is_black & ~np.isnan(own))
        values, is_black = np.where(is_taken, own, values), np.where(is_taken, is_border, is_black)
    return values
