"""Images as lazy arrays, without their unusable bands and masked pixels."""

import os
import re
import uuid
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_hb.errors import MAX_BANDS, InputError, warn_input
from pymc_hb.io.files import PathLike, is_path, located, reading, without_secrets
from pymc_hb.io.grid import Window
from pymc_hb.io.masks import left_out_by
from pymc_hb.io.objects import files_behind, open_object
from pymc_hb.io.quality import is_quality_band
from pymc_hb.io.rasters import alignment, open_cube
from pymc_hb.io.rasters.raster import Raster, Selection, check_reflectance, check_size
from pymc_hb.io.rasters.scenes import joined, with_known_band, with_overpasses_joined
from pymc_hb.io.rasters.stac import as_sources, is_item
from pymc_hb.io.resampling import format_band_numbers, parse_band_numbers
from pymc_hb.io.study_area import cropped, window_of

_EXCLUDE_OPTION = "exclude_bands (--exclude-bands)"


def open_image(
    source: PathLike | Sequence[PathLike] | xr.DataArray | xr.Dataset,
    *,
    variable: str | None = None,
    mask: PathLike | ArrayLike | None = None,
    mask_values: str | None = None,
    exclude_bands: str | Iterable[int] | None = None,
    time: Any = None,
    pixel_size: float | None = None,
    mosaic: bool = False,
    bounds: Sequence[float] | PathLike | Any | None = None,
) -> xr.DataArray:
    """Open a spectral image. Its values are read when they are used.

    Parameters
    ----------
    source : path, address, STAC item, a list of those, DataArray or Dataset
        An ENVI, MATLAB, NumPy, netCDF, HDF5 or Zarr file, any raster that GDAL reads, or a
        Sentinel-2 or Landsat product as a folder or an archive. An address is anything that
        GDAL can name, such as ``https://``, ``s3://``, ``/vsizip/`` or a subdataset. The bands of
        several files are stacked in the order given, on the grid of the first.
    variable : str, optional
        The array to take from a file that has several. For netCDF and Zarr with one variable a
        band, and for the assets of a STAC item, names separated by commas.
    mask : path, GeoDataFrame or array (y, x), optional
        True, non-zero or inside a polygon where a pixel is to be left out. A quality band such as
        QA_PIXEL, SCL or Fmask is decoded, and leaves out fill, cloud and cloud shadow. A STAC item
        is masked by its own, unless this is ``"none"`` or names another of its assets.
    mask_values : str, optional
        The mask's values that leave a pixel out, whatever its name: ``"0"``, ``"3,8,9"`` or
        ``">=50"``.
    exclude_bands : str or list of int, optional
        Bands to drop, counted from 1: ``[1, 2, 108]`` or ``"1-5,108"``.
    time : str, optional
        The date to take from a time series. By default all dates are stacked, one after another.
    pixel_size : float, optional
        Resample files to pixels of this size, in the units of their CRS, by nearest neighbour.
    mosaic : bool
        Join several files as adjacent tiles, instead of stacking their bands.
    bounds : (west, south, east, north), path or GeoDataFrame, optional
        Read only this window, or the one around these shapes. Numbers are in the image's CRS, or
        in longitude and latitude if they miss the image otherwise.

    Returns
    -------
    DataArray (y, x, band)
        float32, scaled as the file declares, with NaN for no data. Bands that are excluded,
        flagged bad, empty or about quality are dropped, with a warning. The coordinate ``band``
        numbers the others as in the source. ``band_name``, and ``wavelength`` and ``fwhm`` in
        nanometres, are there if the source has them.
    """
    parts: list[Any] = as_sources(source)
    options = {"variable": variable, "mask": mask, "mask_values": mask_values, "time": time}
    options |= {"pixel_size": pixel_size, "mosaic": mosaic or None, "bounds": bounds}
    options["exclude_bands"] = exclude_bands
    asset = mask if isinstance(mask, str) and _names_an_asset(mask, parts) else None
    mask = None if asset else mask
    if mask_values is not None and mask is None:
        raise InputError("mask_values (--mask-values) needs a mask (--mask): a raster or an array.")
    request = Selection("image", variable, time=time, pixel_size=pixel_size)
    request = replace(request, is_window=bounds is not None, mask=asset)
    if isinstance(source, xr.DataArray | xr.Dataset):
        if mosaic or pixel_size:
            raise InputError("mosaic and pixel_size are for files. Use rioxarray on an object.")
        image, cube, bands = _from_object(source, request, mask, mask_values, exclude_bands, bounds)
    else:
        cube = _open_files(parts, request, mosaic)
        if bounds is not None:
            window = window_of(bounds, cube.grid)
            mask, cube = _mask_in(window, mask, cube), cropped(cube, window)
        check_size(cube.name, cube.grid.shape, cube.n_bands)
        blank = xr.DataArray(np.broadcast_to(np.float32(0), cube.grid.shape), dims=("y", "x"))
        blank = cube.grid.attach(blank)
        left_out = None if mask is None else left_out_by([mask], blank, mask_values)[..., 0]
        bands = _usable_bands(cube, exclude_bands)
        image = cube.grid.attach(lazy_image(cube, bands, left_out))
        shown = (without_secrets(p) if is_path(p) else "STAC" for p in parts)
        image.attrs = {"source": ", ".join(shown), "source_bands": cube.n_bands}
    for name, values in (("wavelength", cube.wavelengths), ("fwhm", cube.widths)):
        if values is not None:
            image = image.assign_coords({name: ("band", values[bands], {"units": "nm"})})
    if cube.band_names and any(cube.band_names):
        image = image.assign_coords(band_name=("band", np.array(cube.band_names)[bands]))
    image = with_overpasses_joined(image)
    image.encoding["sources"] = files_behind(*parts, mask)
    image.encoding["origin"] = origin(parts, options)
    return image


def origin(sources: list[Any], options: dict[str, Any]) -> dict[str, Any]:
    """The call that opens files again, as JSON can hold it. It is empty if it needs an object."""

    def kept(value: Any) -> Any:
        if is_path(value):
            return os.path.abspath(value) if os.path.exists(value) else without_secrets(value)
        if isinstance(value, list | tuple | range):
            return list(map(kept, value))
        if not isinstance(value, int | float | np.number):
            raise TypeError
        return np.asarray(value).item()

    try:
        given = {name: kept(value) for name, value in options.items() if value is not None}
        return {"source": kept(sources), "options": given}
    except TypeError:
        return {}


def _names_an_asset(mask: str, sources: list[Any]) -> bool:
    if not re.fullmatch(r"[\w:-]+", mask) or os.path.exists(mask):
        return False
    opened = (located(item) if is_path(item) else item for item in sources)
    return mask == "none" or all(map(is_item, opened))


def _mask_in(window: Window, mask: Any, whole: Raster) -> Any:
    """A mask that has no place on the ground is cut by position, as the image is."""
    is_bare = isinstance(mask, np.ndarray) or not getattr(mask, "coords", True)
    return mask[window] if is_bare and mask.shape == whole.grid.shape else mask


def _from_object(
    source: xr.DataArray | xr.Dataset,
    request: Selection,
    mask: Any,
    mask_values: str | None,
    exclude_bands: Any,
    bounds: Any,
) -> tuple[xr.DataArray, Raster, np.ndarray]:
    """The image, what is known of all its bands, and those that are kept."""
    image, cube, layout = open_object(source, "image", request)
    if bounds is not None:
        rows, columns = window = window_of(bounds, cube.grid)
        mask, image = _mask_in(window, mask, cube), image.isel(y=rows, x=columns)
        image = cube.grid.window(*window).attach(image.copy(deep=False))
    bands = _usable_bands(cube, exclude_bands)
    image = image if len(bands) == cube.n_bands else image.isel(band=bands)
    numbers = source[layout.band].values if layout.band in source.coords else np.empty(0)
    is_numbered = numbers.dtype.kind in "iu" and len(set(numbers)) == cube.n_bands
    image = image.assign_coords(band=numbers[bands] if is_numbered else bands + 1)
    image.attrs = {"source_bands": source.attrs.get("source_bands", cube.n_bands)}
    if mask is not None:
        masks = [mask]
        if layout.time in getattr(mask, "dims", ()):  # Each date has its own clouds.
            dates = source[layout.time].values[layout.dates]
            if not np.isin(dates, mask[layout.time]).all():
                raise InputError("The mask lacks some of the image's dates.")
            at = [np.argmax(mask[layout.time].values == date) for date in dates]
            masks = [mask.isel({layout.time: index}) for index in at]
        left_out = left_out_by(masks, image, mask_values)
        if len(masks) == 1:
            image = image.where(~xr.Variable(("y", "x"), left_out[..., 0]))
        else:
            of_band = bands * len(masks) // cube.n_bands
            image = image.where(~xr.Variable(image.dims, left_out[..., of_band]))
    return image, cube, bands


def lazy_image(cube: Raster, bands: np.ndarray, left_out: np.ndarray | None) -> xr.DataArray:
    import dask.array

    lazy, chunks = _LazyImage(cube, bands, left_out), (cube.chunk_rows(len(bands)), -1, -1)
    name, meta = f"open-image-{uuid.uuid4().hex}", np.empty((0, 0, 0), np.float32)
    values = dask.array.from_array(lazy, chunks=chunks, name=name, meta=meta)
    return xr.DataArray(values, {"band": bands + 1}, ("y", "x", "band"), "image")


@dataclass(frozen=True, eq=False)
class _LazyImage:
    """The array that Dask slices: the kept bands of a cube, with the masked pixels blanked."""

    cube: Raster
    bands: np.ndarray
    left_out: np.ndarray | None
    dtype = np.dtype(np.float32)
    ndim = 3

    @property
    def shape(self) -> tuple[int, int, int]:
        return (*self.cube.grid.shape, len(self.bands))

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        key += (slice(None),) * (self.ndim - len(key))
        wanted = [np.arange(size)[item] for item, size in zip(key, self.shape, strict=True)]
        if any(indices.size == 0 for indices in wanted):
            return np.empty([indices.size for indices in wanted if indices.ndim], self.dtype)
        # Dask passes on the slices that users take. Read the box around them, then pick from it.
        rows, columns, bands = (slice(int(i.min()), int(i.max()) + 1) for i in wanted)
        values = self.cube.read(rows, columns, self.bands[bands])
        if self.left_out is not None:
            values[self.left_out[rows, columns]] = np.nan
        for axis in (2, 1, 0):
            if not isinstance(key[axis], slice) or key[axis].step not in (None, 1):
                values = values.take(wanted[axis] - wanted[axis].min(), axis)
        return values


def _open_files(paths: list[Any], request: Selection, are_tiles: bool) -> Raster:
    if not paths:
        raise InputError("No image file was given.")
    if len(paths) > 1 and not are_tiles:
        request = replace(request, kind="bands")
    cubes = [open_cube(path, request) for path in paths]
    if len(cubes) == 1 and request.pixel_size is None:
        return cubes[0]
    with reading(", ".join(cube.name for cube in cubes)):
        join = alignment.mosaic if are_tiles else joined
        cube = join(list(map(with_known_band, cubes)), request.pixel_size)
    if cube.n_bands > MAX_BANDS:
        raise InputError(f"The files have {cube.n_bands} bands in all. The limit is {MAX_BANDS}.")
    return cube


def _usable_bands(cube: Raster, exclude: str | Iterable[int] | None) -> np.ndarray:
    """The 0-based bands to keep. Says why the others go."""
    excluded = parse_band_numbers(exclude, cube.n_bands, _EXCLUDE_OPTION)
    bad = ~cube.per_band(cube.good) & ~excluded
    quality = np.array([is_quality_band(name) for name in cube.band_names or [""] * cube.n_bands])
    quality &= ~excluded & ~bad & ~quality.all()
    candidates = np.flatnonzero(~excluded & ~bad & ~quality)
    # An object may be computed when it is read, so its empty bands are left to the first pass.
    empty = candidates[:0] if cube.read_stored is None else _empty_bands(cube, candidates)
    kept = np.setdiff1d(candidates, empty)
    groups = {
        "excluded": np.flatnonzero(excluded),
        "flagged bad": np.flatnonzero(bad),
        "about quality, and usable as mask (--mask)": np.flatnonzero(quality),
        "empty": empty,
    }
    found = {why: format_band_numbers(bands + 1) for why, bands in groups.items() if bands.size}
    reasons = "; ".join(f"{numbers} {why}" for why, numbers in found.items())
    if not kept.size:
        hint = f" Check {_EXCLUDE_OPTION}." if excluded.any() else ""
        raise InputError(f"{cube.name} has no band with data left: {reasons}.{hint}")
    if reasons:
        lost = cube.n_bands - kept.size
        warn_input(f"{cube.name}: dropped {lost} of {cube.n_bands} bands: {reasons}.")
    return kept


def _empty_bands(cube: Raster, bands: np.ndarray) -> np.ndarray:
    """Those of `bands` that hold only no-data and zeros, as uncalibrated channels do."""
    height, width = cube.grid.shape
    # One row through the middle nearly always settles it. Only bands still in doubt are read on.
    middle = slice(height // 2, height // 2 + 1)
    for rows in (middle, *cube.row_slices(cube.n_bands)):
        if not bands.size:
            break
        values = cube.read(rows, slice(0, width), bands)
        if rows is middle and cube.wavelengths is not None:
            check_reflectance(cube.name, values[0], cube.wavelengths[bands])
        stored_zero = cube.per_band(cube.offset)[bands].astype(np.float32)
        bands = bands[(np.isnan(values) | (values == stored_zero)).all(axis=(0, 1))]
    return bands
