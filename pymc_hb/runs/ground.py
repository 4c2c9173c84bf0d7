"""The area of pixels on the ground, which a geographic or Mercator grid does not state."""

from collections.abc import Callable, Iterator

import numpy as np
import xarray as xr

from pymc_hb.io.grid import Grid, apply_affine

Hectares = Callable[[np.ndarray, np.ndarray], np.ndarray]
STRIP = 256


def strips(n_rows: int) -> Iterator[slice]:
    """Runs of rows, so that a large map is never held whole."""
    return (slice(top, min(top + STRIP, n_rows)) for top in range(0, n_rows, STRIP))


def pixel_hectares(like: xr.DataArray) -> Hectares | None:
    """From rows and columns to those pixels' areas on the ellipsoid. None without a CRS."""
    import pyproj
    from scipy.interpolate import RegularGridInterpolator

    grid = Grid.of(like)
    crs = None if grid.crs is None else pyproj.CRS.from_wkt(grid.crs.to_wkt())
    if crs is None or crs.geodetic_crs is None:
        return None
    to_degrees = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True)
    geod = crs.get_geod()
    assert geod is not None

    def area(row: float, column: float) -> float:
        corners = apply_affine(
            grid.transform, column + np.array([0, 1, 1, 0]), row + np.array([0, 0, 1, 1])
        )
        return abs(geod.polygon_area_perimeter(*to_degrees.transform(*corners))[0]) / 1e4

    # The area changes slowly from pixel to pixel, and mostly with the latitude.
    axes = [
        np.linspace(0, max(n - 1, 1e-6), most)
        for n, most in zip(grid.shape, (129, 17), strict=True)
    ]
    areas = np.array([[area(row, column) for column in axes[1]] for row in axes[0]])
    between = RegularGridInterpolator(
        axes, np.where(np.isfinite(areas), areas, np.nanmedian(areas))
    )
    return lambda rows, columns: between((rows, columns))


def class_totals(maps: xr.Dataset) -> dict[str, np.ndarray]:
    """By class (J,): the `mapped` pixels, the `expected` ones, and both in hectares."""
    ids, hectares = maps["class_id"].values, pixel_hectares(maps["classes"])
    totals = np.zeros((2, 2, len(ids)))
    for rows in strips(maps.sizes["y"]):
        shares = maps["class_probabilities"][rows].values
        y, x = np.nonzero(np.isfinite(shares[..., 0]))
        mapped = np.searchsorted(ids, maps["classes"][rows].values[y, x])
        sizes = np.stack(
            [np.ones(len(y)), hectares(y + rows.start, x) if hectares else np.full(len(y), np.nan)]
        )
        totals[0] += [np.bincount(mapped, size, len(ids)) for size in sizes]
        totals[1] += sizes @ shares[y, x]
    names = ("mapped", "mapped_hectares", "expected", "expected_hectares")
    return dict(zip(names, totals.reshape(4, -1), strict=True))


def places(maps: xr.Dataset, rows: np.ndarray, columns: np.ndarray) -> dict[str, np.ndarray]:
    """The `x` and `y` of pixels' centres."""
    if (transform := Grid.of(maps["classes"]).transform) is not None:
        return dict(zip("xy", apply_affine(transform, columns + 0.5, rows + 0.5), strict=True))
    return {"x": maps["x"].values[columns], "y": maps["y"].values[rows]}


def values_at(values: xr.DataArray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    found = np.empty((len(rows), *values.shape[2:]), values.dtype)
    for strip in strips(len(values)):
        if (here := (rows >= strip.start) & (rows < strip.stop)).any():
            found[here] = values[strip].values[rows[here] - strip.start, columns[here]]
    return found
