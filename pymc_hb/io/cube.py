"""An image that is read a few rows at a time, so that it never has to be held whole."""

import sys
from collections.abc import Iterator
from copy import copy
from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.errors import MAX_BANDS, InputError, warn_input

BLOCK_VALUES, SOME_ROWS = 4_000_000, 24
SENTINELS = (-9999, -32768, -99999)
"""Values that mean no data even in a single band."""


def as_image(image: Any) -> xr.DataArray:
    """An array or DataArray as a DataArray (y, x, band), without copying it."""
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


def _gathered(futures: dict[Any, Any], cluster: Any) -> dict[Any, np.ndarray]:
    try:
        client = cluster.get_worker().client
    except ValueError:
        return (next(iter(futures.values())).client or cluster.get_client()).gather(futures)
    # A worker is never told that these futures are done, so it would wait for them for ever.
    found = client.sync(client.scheduler.gather, keys=list(futures))
    if found["status"] != "OK":
        raise InputError(
            "Some chunks of the persisted image are not on the cluster. Call"
            " distributed.wait(image) first, or give the image without persisting it."
        )
    return found["data"]


def _computed(data: Any) -> np.ndarray:
    """Computed in this thread: a tile on a worker must not hand its reading to the scheduler."""
    if not hasattr(data, "dask"):
        return np.asarray(data)
    if cluster := sys.modules.get("distributed"):
        import dask.array as da
        from dask.core import flatten

        # The chunks of a persisted image are on the cluster's workers.
        graph = dict(data.dask.cull(set(flatten(data.__dask_keys__()))))
        if held := [key for key, task in graph.items() if isinstance(task, cluster.Future)]:
            graph |= _gathered({key: graph[key] for key in held}, cluster)
            data = da.Array(graph, data.name, data.chunks, data.dtype)
    return np.asarray(data.compute(scheduler="sync"))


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


Fill = tuple[tuple[float, ...], tuple[float, ...]]
"""Undeclared values for no data: those that fill whole pixels, and those of single bands."""


def names_of_bands(spectra: xr.DataArray | xr.Dataset) -> np.ndarray:
    """(d,): each band's name, or else its number."""
    return spectra.coords.get("band_name", spectra["band"]).values


class Cube:
    """The bands of `image` (y, x, band) at the positions `bands`; by default those with data."""

    def __init__(self, image: Any, bands: np.ndarray | None = None, fill: Fill = ((), ())) -> None:
        self.image, self.fill = as_image(image), fill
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
        return Cube(self.image.isel(y=rows, x=columns), self.bands, self.fill)

    def loaded(self) -> "Cube":
        """With its values in memory, for a window that several passes read."""
        cube = copy(self)
        cube.image = self.image.copy(deep=False, data=_computed(self.image.data))
        return cube

    def with_bands(self, bands: np.ndarray) -> "Cube":
        return Cube(self.image, bands, self.fill)

    def band_names(self, chosen: np.ndarray) -> str:
        """For messages, the names or else the numbers of the `chosen` (d,) bands."""
        return ", ".join(map(str, names_of_bands(self.band_axis)[chosen]))

    def some_rows(self, count: int = SOME_ROWS) -> np.ndarray:
        """The spectra (n, d) of rows spread from the first to the last."""
        rows = np.unique(np.linspace(0, self.shape[0] - 1, count).astype(int))
        blocks = (self.window(slice(row, row + 1), slice(None)).blocks() for row in rows)
        return np.concatenate([block[0] for some in blocks for _, block in some])

    def without_fill(self) -> "Cube":
        """With the values that plainly stand for no data, though nothing declares them, as NaN."""
        rows = self.some_rows()
        flat = rows[(rows == rows[:, :1]).all(1) & (rows.shape[1] > 1), 0]
        values, counts = np.unique(flat[(flat <= 0) | (flat >= 32767)], return_counts=True)
        # A few dark pixels are data. A border shows in each of the rows, or fills one.
        enough = np.clip(len(rows) // 100, 2, SOME_ROWS)
        single = tuple(value for value in SENTINELS if (rows == value).any())
        whole = tuple(x for x in values[counts >= enough].tolist() if x not in single)
        if not (whole or single) or len(flat) == len(rows):
            return self
        listed = " or ".join(f"{value:g}" for value in (*whole, *single))
        warn_input(
            f"Pixels filled with {listed} are taken to have no data, though the image does not"
            " declare that value. If they are real, set find_fill=False (--no-find-fill)."
        )
        return Cube(self.image, self.bands, (whole, single))

    def _blanked(self, block: np.ndarray) -> np.ndarray:
        whole, single = self.fill
        if not (whole or single):
            return block
        is_fill = np.isin(block[..., :1], whole) & (block == block[..., :1]).all(-1, keepdims=True)
        return np.where(is_fill | np.isin(block, single), np.float32("nan"), block)

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Each run of rows, with its values (rows, W, bands) in their stored type."""
        height = max(1, BLOCK_VALUES // (self.shape[1] * self.image.sizes["band"]))
        stored = self.image.chunksizes.get("y", [self.shape[0]])
        for stop, size in zip(np.cumsum(stored), stored, strict=True):
            chunk = _computed(self.image.data[stop - size : stop])
            for start in range(0, size, height):
                block = chunk[start : start + height]
                if not np.array_equal(self.bands, range(block.shape[2])):
                    block = block[..., self.bands]
                first = int(stop - size + start)
                yield slice(first, first + len(block)), self._blanked(block)


class ResampledCube(Cube):
    """A cube whose spectra are multiplied by `matrix` (new bands, its bands) as they are read.

    A row of NaN is a band that the image lacks.
    """

    def __init__(self, cube: Cube, matrix: np.ndarray) -> None:
        used = np.nan_to_num(matrix).any(0)
        super().__init__(cube.image, cube.bands[used], cube.fill)
        self.matrix = matrix[:, used]

    def window(self, rows: slice, columns: slice) -> Cube:
        return ResampledCube(super().window(rows, columns), self.matrix)

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        for rows, block in super().blocks():
            lacks = ~np.isfinite(block)
            values = np.where(lacks, 0, block) @ self.matrix.T
            if lacks.any():
                values[lacks @ (self.matrix.T != 0)] = np.nan
            yield rows, values
