"""A raster of any format, as its metadata and a function that reads a window."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from pymc_hb.errors import MAX_BANDS, InputError, warn_input
from pymc_hb.io.files import reading
from pymc_hb.io.grid import Grid

CHUNK_BYTES, REMOTE_CHUNKS = 32_000_000, 20
"""A chunk from a server may be so many times as large, to hold whole blocks."""
# 500 full EnMAP scenes side by side. Past this, a header is wrong rather than an image large.
MAX_PIXELS = 2**31
# Fill values that files use without declaring them: -3.4e38, -1.23e34 (USGS), 9.97e36 (netCDF).
LARGEST_VALUE = 1e30

# (rows, columns, ascending 0-based bands) to stored values (row, column, band). It must pickle,
# and hold no open file between calls.
WindowReader = Callable[[slice, slice, np.ndarray], np.ndarray]


def check_size(name: str, shape: tuple[int, int], n_bands: int, is_whole: bool = True) -> None:
    """A raster of which only a window is read may have any number of pixels."""
    rows, columns = shape
    size = f"{rows} rows x {columns} columns x {n_bands} bands"
    if rows * columns * n_bands == 0:
        raise InputError(f"{name} holds no values: it has {size}.")
    if n_bands > MAX_BANDS or (is_whole and rows * columns > MAX_PIXELS):
        limits = f"{MAX_BANDS} bands and {MAX_PIXELS:,} pixels"
        raise InputError(f"{name} has {size}. The limits are {limits}.")


@dataclass(frozen=True)
class Selection:
    """What to take from a file that holds several arrays."""

    kind: Literal["image", "bands", "map"]  # "bands" is one of several files of an image.
    variable: str | None = None
    option: str = "variable (--variable)"
    shape: tuple[int, int] | None = None  # Of the image that a map belongs to.
    time: Any = None
    pixel_size: float | None = None
    is_window: bool = False  # Whether only a part of it will be read.
    mask: str | None = None  # The asset of a STAC item that masks it, or "none".


@dataclass
class Raster:
    """A raster. `nodata`, `gain`, `offset` and `good` are one value, or one for each band."""

    name: str
    grid: Grid
    n_bands: int
    read_stored: WindowReader
    nodata: ArrayLike = np.nan
    gain: ArrayLike = 1.0
    offset: ArrayLike = 0.0
    good: ArrayLike = True
    wavelengths: np.ndarray | None = None
    widths: np.ndarray | None = None
    band_names: list[str] | None = None
    block_rows: int = 1
    class_names: dict[int, str] = field(default_factory=dict)
    class_colors: dict[int, str] = field(default_factory=dict)
    saturated: float | None = None
    """The stored value that marks a measurement past the sensor's range."""
    time: np.datetime64 | None = None
    is_remote: bool = False
    """If so, a block that two chunks share is fetched twice."""

    def read_by(self, reader: WindowReader, grid: Grid) -> "Raster":
        """The same bands from a reader that gives finished values."""
        plain: dict[str, Any] = {"nodata": np.nan, "gain": 1.0, "offset": 0.0, "saturated": None}
        return replace(self, grid=grid, read_stored=reader, **plain)

    def only(self, bands: np.ndarray) -> "Raster":
        """Those bands, in that order."""
        known = {n: x for n in ("wavelengths", "widths") if (x := getattr(self, n)) is not None}
        return replace(
            self.read_by(partial(self._some, bands), self.grid),
            n_bands=len(bands),
            good=self.per_band(self.good)[bands],
            band_names=self.band_names and [self.band_names[i] for i in bands],
            **{name: values[bands] for name, values in known.items()},
        )

    def _some(self, some: np.ndarray, rows: slice, columns: slice, bands: np.ndarray) -> np.ndarray:
        wanted, order = np.unique(some[bands], return_inverse=True)
        return self.read(rows, columns, wanted)[..., order]

    def per_band(self, values: ArrayLike) -> np.ndarray:
        """One of the band properties, with shape (band,)."""
        return np.broadcast_to(values, self.n_bands)

    def read(
        self, rows: slice, columns: slice, bands: np.ndarray, dtype: DTypeLike = np.float32
    ) -> np.ndarray:
        """Scaled values (row, column, band), with NaN for no data."""
        with reading(self.name):
            stored = self.read_stored(rows, columns, bands)
        if stored.dtype.kind not in "buif":
            raise InputError(f"{self.name} holds {stored.dtype} values; expected real numbers.")
        nodata, gain, offset = np.broadcast_arrays(
            self.per_band(self.nodata), self.gain, self.offset
        )
        nodata, gain, offset = nodata[bands], gain[bands], offset[bands]
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.array(stored, dtype=dtype, order="C")
            if stored.dtype.kind == "f":
                # A header's -999.9 only equals the stored value at the stored precision.
                nodata = nodata.astype(stored.dtype)
                values[np.abs(values) > LARGEST_VALUE] = np.nan
        if not np.isnan(nodata).all():
            values[stored == nodata] = np.nan
        if self.saturated is not None:
            values[stored == self.saturated] = np.nan
        if np.any(gain != 1):
            values *= gain
        if np.any(offset != 0):
            values += offset
        return values

    def chunk_rows(self, n_bands: int) -> int:
        """How many whole rows of `n_bands` bands make a chunk, in whole blocks where they fit."""
        rows = max(1, CHUNK_BYTES // (4 * self.grid.shape[1] * n_bands))
        if self.is_remote and rows * REMOTE_CHUNKS >= self.block_rows:
            rows = max(rows, self.block_rows)
        return rows - rows % self.block_rows if rows >= self.block_rows else rows

    def row_slices(self, n_bands: int) -> Iterator[slice]:
        """The rows of each chunk."""
        height, step = self.grid.shape[0], self.chunk_rows(n_bands)
        return (slice(start, min(start + step, height)) for start in range(0, height, step))


@dataclass(frozen=True)
class AxesReader:
    """Reads windows from anything that takes a tuple of slices.

    `axes` names the stored axes in order: "y", "x", "b" for bands, "1" for an axis of length one.
    """

    read_slices: Callable[[tuple[slice, ...]], np.ndarray]
    axes: str

    def __call__(self, rows: slice, columns: slice, bands: np.ndarray) -> np.ndarray:
        span = slice(int(bands[0]), int(bands[-1]) + 1)
        slices = {"y": rows, "x": columns, "b": span, "1": slice(0, 1)}
        block = self.read_slices(tuple(slices[axis] for axis in self.axes))
        order = sorted(range(block.ndim), key=lambda index: "yxb1".index(self.axes[index]))
        block = block.transpose(order)
        block = block.reshape(*block.shape[:2], span.stop - span.start)
        return block if block.shape[2] == len(bands) else block[..., bands - span.start]


def is_scaled_already(name: str, stored: np.ndarray, gain: Any, offset: Any) -> bool:
    """Whether some `stored` floats are values that kept the scale of the numbers they came from.

    Packed numbers are whole, unless they were resampled, and the gain spreads them out.
    """
    stored = stored[np.isfinite(stored)]
    if np.all(np.equal(gain, 1)) or not (fractions := stored[stored % 1 != 0]).size:
        return False
    if abs(fractions).max() * np.max(np.abs(gain)) > 0.02 * max(np.max(np.abs(offset)), 1):
        return False
    warn_input(
        f"{name} declares the scale {np.ravel(gain)[0]:g}, but its values have been scaled already,"
        " so they are taken as they are."
    )
    return True


def check_reflectance(name: str, spectra: np.ndarray, wavelengths: np.ndarray | None) -> None:
    """Warn if some `spectra` (n, d) look like reflectance, but a band is mostly below zero."""
    if wavelengths is None:
        return
    spectra = spectra[:, wavelengths < 2500]
    if not (spectra := spectra[np.isfinite(spectra).all(1)]).size or abs(spectra).max() > 2:
        return
    if (lowest := np.median(spectra, 0).min()) < -0.01:
        warn_input(
            f"{name}: a band's reflectance is mostly negative, about {lowest:.2f}. An offset may"
            " have been taken off twice, as happens where a catalogue misstates it."
        )
