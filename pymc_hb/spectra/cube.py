"""An image that is read a few rows at a time, so that it never has to be held whole."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.errors import MAX_BANDS, InputError, warn_input

BLOCK_VALUES = 4_000_000


def as_image(image: Any) -> xr.DataArray:
    """An array or DataArray as a DataArray (y, x, band), without copying it."""
    if isinstance(image, str) or hasattr(image, "__fspath__"):
        raise InputError("image must be an array. Read a file with open_image first.")
    if np.ma.isMaskedArray(image):
        image = np.ma.filled(image.astype(np.result_type(image.dtype, np.float32)), np.nan)
    if not isinstance(image, xr.DataArray):
        image = xr.DataArray(image)
    if image.ndim != 3 or 0 in image.shape:
        raise InputError(f"image must have the shape (rows, columns, bands), got {image.shape}.")
    if image.dtype.kind not in "fiub":
        raise InputError(f"image must hold real numbers, got {image.dtype}.")
    if {"y", "x"} < set(image.dims):
        image = image.transpose("y", "x", ...)
    elif "band" in image.dims:
        image = image.transpose(..., "band")
    image = image.rename(dict(zip(image.dims, ("y", "x", "band"), strict=True)))
    if image.sizes["band"] > MAX_BANDS:
        raise InputError(
            f"The image has {image.sizes['band']} bands, and the limit is {MAX_BANDS}."
            " Are its axes in the order (rows, columns, bands)?"
        )
    if "band" not in image.coords:
        image = image.assign_coords(band=np.arange(1, image.sizes["band"] + 1))
    return image.assign_attrs(source_bands=image.attrs.get("source_bands", image.sizes["band"]))


class RowBuffer:
    """Up to `most` rows gathered from blocks. Joining a list of pieces would hold them twice."""

    def __init__(self, most: int, *shape: int, dtype: type = float) -> None:
        self._room: np.ndarray = np.empty((most, *shape), dtype)
        self._count = 0

    def append(self, rows: np.ndarray) -> None:
        self._room[self._count : self._count + len(rows)] = rows
        self._count += len(rows)

    @property
    def rows(self) -> np.ndarray:
        return self._room[: self._count]


class Cube:
    """The bands of `image` (y, x, band) at the positions `bands`; by default those with data."""

    def __init__(self, image: Any, bands: np.ndarray | None = None) -> None:
        self.image = as_image(image)
        self.shape = (self.image.sizes["y"], self.image.sizes["x"])
        self.bands = np.arange(self.image.sizes["band"])
        self.bands = self._bands_with_data() if bands is None else bands

    def _bands_with_data(self) -> np.ndarray:
        seen = np.zeros(len(self.bands), bool)
        for _, block in self.blocks():
            seen |= np.isfinite(block).any((0, 1))
            if seen.all():
                return self.bands
        if not seen.any():
            raise InputError("The image has no data: every value is NaN.")
        empty = ", ".join(map(str, self.image["band"].values[~seen]))
        warn_input(f"Bands with no data were left out: {empty}.")
        return self.bands[seen]

    @property
    def band_axis(self) -> xr.DataArray:
        """A DataArray (band,) with the coordinates of the bands in use."""
        coords = {n: c for n, c in self.image.coords.variables.items() if c.dims == ("band",)}
        attrs = {"source_bands": self.image.attrs["source_bands"]}
        axis = xr.DataArray(np.zeros(self.image.sizes["band"]), coords, "band", attrs=attrs)
        return axis.isel(band=self.bands)

    @property
    def grid(self) -> dict[str, xr.Variable]:
        """The coordinates that place the image on the ground, if it has any."""
        coords = self.image.coords.variables
        return {name: coords[name] for name in ("y", "x", "spatial_ref") if name in coords}

    def window(self, rows: slice, columns: slice) -> "Cube":
        return Cube(self.image.isel(y=rows, x=columns), self.bands)

    def _read(self, rows: slice) -> np.ndarray:
        data = self.image.data[rows]
        # A tile that runs on a worker must not hand its reading back to the scheduler.
        return np.asarray(data.compute(scheduler="sync") if hasattr(data, "dask") else data)

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Each run of rows, with its values (rows, W, bands) in their stored type."""
        height = max(1, BLOCK_VALUES // (self.shape[1] * self.image.sizes["band"]))
        stored = self.image.chunksizes.get("y", [self.shape[0]])
        for stop, size in zip(np.cumsum(stored), stored, strict=True):
            chunk = self._read(slice(stop - size, stop))
            for start in range(0, size, height):
                block = chunk[start : start + height]
                if not np.array_equal(self.bands, range(block.shape[2])):
                    block = block[..., self.bands]
                first = int(stop - size + start)
                yield slice(first, first + len(block)), block


class ResampledCube(Cube):
    """A cube whose spectra are multiplied by `matrix` (new bands, its bands) as they are read."""

    def __init__(self, cube: Cube, matrix: np.ndarray) -> None:
        used = matrix.any(0)
        super().__init__(cube.image, cube.bands[used])
        self.matrix = matrix[:, used]

    def window(self, rows: slice, columns: slice) -> Cube:
        return ResampledCube(super().window(rows, columns), self.matrix)

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        return ((rows, block @ self.matrix.T) for rows, block in super().blocks())
