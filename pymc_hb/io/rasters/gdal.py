"""GeoTIFF, and every other raster that GDAL reads."""

import importlib
import os
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioIOError
from rasterio.windows import Window

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.bands import (
    is_wavelength_name,
    to_nanometres,
    wavelength_in_text,
    widths_in_nanometres,
)
from pymc_hb.io.files import (
    Address,
    find_name,
    first_bytes,
    is_remote,
    obvious_name,
    plain,
    reading,
)
from pymc_hb.io.grid import Grid
from pymc_hb.io.layers import has_layers
from pymc_hb.io.rasters.alignment import stack
from pymc_hb.io.rasters.legends import read_legend
from pymc_hb.io.rasters.raster import CHUNK_BYTES, Raster, Selection, is_scaled_already
from pymc_hb.io.tables import TABLE_SUFFIXES

# In seconds. By itself GDAL waits for ever for a server that has gone silent.
_PATIENCE = {
    "GDAL_HTTP_CONNECTTIMEOUT": 30,
    "GDAL_HTTP_LOW_SPEED_TIME": 60,
    "GDAL_HTTP_LOW_SPEED_LIMIT": 1,
}
# These drivers give zeros for the bytes that they could not fetch.
_HIDE_FAILURES = ("ENVI", "netCDF")
# The filters are global, and Dask reads from several threads.
_WARNING_FILTERS_LOCK = threading.Lock()


def users_settings() -> dict[str, Any]:
    """Those of a `rasterio.Env` around this call. GDAL keeps them for one thread alone."""
    return rasterio.env.getenv() if rasterio.env.hasenv() else {}


def patience() -> float:
    """The seconds for which a server may be silent."""
    given = os.environ | users_settings()
    return float(given.get("GDAL_HTTP_TIMEOUT") or (_PATIENCE | given)["GDAL_HTTP_LOW_SPEED_TIME"])


@contextmanager
def _with_settings(settings: dict[str, Any]) -> Iterator[None]:
    with rasterio.Env() if settings else nullcontext():
        if settings:  # `Env` itself would refuse the keys of a store.
            rasterio.env.setenv(**settings)
        yield


@contextmanager
def _transport(name: str) -> Iterator[None]:
    """Defaults for reading from a server. The user's own settings of GDAL come first."""
    options: dict[str, Any] = dict(_PATIENCE)
    if Address(name).suffix.lower() in (".tif", ".tiff", ".jp2", ""):  # They need no other file.
        options["GDAL_DISABLE_READDIR_ON_OPEN"] = "EMPTY_DIR"
    given = {*os.environ, *users_settings()}
    with reading(name), rasterio.Env(**{k: v for k, v in options.items() if k not in given}):
        try:
            yield
        except RasterioIOError:
            # GDAL would remember a refusal, or half an answer, after the server has recovered.
            with suppress(ImportError):  # The oldest rasterio has no way to make it forget.
                importlib.import_module("rasterio.cache").invalidate_all()
            raise


@contextmanager
def open_dataset(name: str | Path) -> Iterator[Any]:
    """Open with rasterio. An image without georeferencing is normal here, and needs no warning."""
    # GDAL would leave a file of notes beside a compressed archive.
    quiet = {"CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO"} if str(name).startswith("/vsi") else {}
    with _with_settings(quiet), _transport(str(name)) if is_remote(str(name)) else nullcontext():
        with _WARNING_FILTERS_LOCK, warnings.catch_warnings():
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            dataset = rasterio.open(name)
        with dataset:
            yield dataset


def grid_of(dataset: Any) -> Grid:
    """The grid of an open dataset."""
    if dataset.transform.is_identity or dataset.transform.is_degenerate:
        return Grid(dataset.shape)
    crs = dataset.crs
    # ENVI's "Arbitrary" projection becomes a local CRS, which nothing can be projected to.
    is_on_earth = bool(crs) and not crs.to_wkt().startswith(("LOCAL_CS", "ENGCRS"))
    return Grid(dataset.shape, dataset.transform, crs if is_on_earth else None)


@dataclass(frozen=True)
class _Reader:
    """Opens the file for each read, because closing it is what empties GDAL's block cache."""

    name: str = field(repr=False)
    columns_at_once: int
    has_mask: bool
    alpha: int | None
    settings: dict[str, Any] = field(repr=False)

    def __call__(self, rows: slice, columns: slice, bands: np.ndarray) -> np.ndarray:
        step = self.columns_at_once
        inner = range((columns.start // step + 1) * step, columns.stop, step)
        edges = zip([columns.start, *inner], [*inner, columns.stop], strict=True)
        parts = [self._read(Window.from_slices(rows, edge), bands) for edge in edges]
        return np.moveaxis(parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2), 0, 2)

    def _read(self, window: Window, bands: np.ndarray) -> np.ndarray:
        indexes = (bands + 1).tolist()
        with _with_settings(self.settings), open_dataset(self.name) as dataset:
            if len(set(dataset.dtypes)) == 1:
                values = dataset.read(indexes, window=window)
            else:
                values = np.stack([dataset.read(index, window=window) for index in indexes])
            if self.has_mask:
                values = np.where(dataset.read_masks(1, window=window) > 0, values, np.nan)
            if self.alpha:
                values = np.where(dataset.read(self.alpha, window=window) > 0, values, np.nan)
        return values


def _alpha_band(dataset: Any) -> int | None:
    """The band that says where there is data. Writers mark any fourth band so, infrared too."""
    if dataset.count == 1 or ColorInterp.alpha not in dataset.colorinterp:
        return None
    index = dataset.colorinterp.index(ColorInterp.alpha) + 1
    values = dataset.read(index, out_shape=tuple(min(n, 512) for n in dataset.shape))
    shown = values[values > 0]
    # A mosaic's seams may be feathered.
    return index if not shown.size or np.mean(shown == shown.max()) > 0.8 else None


def open_gdal(path: Path | Address, request: Selection) -> Raster:
    """Open a raster through GDAL."""
    try:
        names = _dataset_names(path, request)
    except RasterioIOError as error:
        if isinstance(path, Path) and (reason := why_no_raster(path, str(error))):
            raise InputError(reason) from error
        raise
    pages = [open_named(name, path.name, request) for name in names]
    return replace(stack(pages), name=path.name, band_names=None) if pages[1:] else pages[0]


def open_named(name: str, shown: str, request: Selection) -> Raster:
    """Open what GDAL knows as `name`, and messages as `shown`."""
    settings = users_settings()
    with open_dataset(name) as dataset:
        if dataset.driver in _HIDE_FAILURES and is_remote(name):
            raise InputError(
                f"{shown} is in the {dataset.driver} format, for which GDAL makes up the values"
                " that a server fails to send. Download it first."
            )
        if dataset.transform.is_identity and (dataset.gcps[0] or dataset.rpcs):
            warn_input(f"{shown} is placed by control points or RPCs, which are not used.")
        # GDAL caches each tile that a read touches, for all bands, until the file is closed.
        block_rows, block_columns = dataset.block_shapes[0]
        blocks_at_once = max(1, CHUNK_BYTES // (2 * block_rows * block_columns * dataset.count))
        has_mask = list(dataset.mask_flag_enums[0]) == [MaskFlags.per_dataset]
        tags = [_band_tags(dataset, index) for index in dataset.indexes]
        alpha, centres = _alpha_band(dataset), _wavelengths(dataset, tags)
        cube = Raster(
            shown,
            grid_of(dataset),
            dataset.count,
            _Reader(name, blocks_at_once * block_columns, has_mask, alpha, settings),
            nodata=np.array(dataset.nodatavals, dtype=float),
            gain=_gains(dataset),
            offset=np.array(dataset.offsets),
            good=(_numbers(dataset, tags, "bbl") != 0) & (np.array(dataset.indexes) != alpha),
            wavelengths=centres,
            widths=widths_in_nanometres(_numbers(dataset, tags, "fwhm"), centres),
            band_names=[text or "" for text in dataset.descriptions],
            block_rows=block_rows,
            is_remote=is_remote(name),
        )
        if dataset.dtypes[0].startswith("float") and set(dataset.scales) != {1}:
            middle = Window(0, dataset.height // 2, dataset.width, 1)
            if is_scaled_already(shown, dataset.read(window=middle), cube.gain, cube.offset):
                cube.gain, cube.offset = 1.0, 0.0
        if request.kind == "map":
            cube.class_names, colors = read_legend(dataset)
            cube.class_colors = _colors(dataset) | colors
    if is_remote(name):
        return cube
    # A download that stopped early lacks its last block. Find that now rather than in mid-run.
    rows, columns = cube.grid.shape
    cube.read(slice(rows - 1, rows), slice(columns - 1, columns), np.array([cube.n_bands - 1]))
    return cube


def _dataset_names(path: Path | Address, request: Selection) -> list[str]:
    if isinstance(path, Path) and path.suffix.lower() == ".hdr":  # ESRI's: GDAL wants the data.
        siblings = (path.with_suffix(suffix) for suffix in (".bil", ".bsq", ".bip", ".flt"))
        data = next((sibling for sibling in siblings if sibling.is_file()), None)
        if data is None:
            raise InputError(f"{path.name} is not an ENVI header: it should start with 'ENVI'.")
        path = data
    whole = path.for_gdal if isinstance(path, Address) else str(path)
    with open_dataset(whole) as dataset:
        own = dataset.subdatasets
        parts = {name.replace(whole, "").split(":", 1)[-1].strip(':"/'): name for name in own}
        if dataset.driver == "GTiff" and request.variable is None and request.kind != "map":
            return _pages(dataset) or [whole]
        if dataset.count and not (parts and request.variable):
            return [whole]
    if not parts:
        raise InputError(f"{path.name} holds no raster bands.")
    names, where = list(parts), {"where": path.name, "option": request.option}
    if request.variable is None:
        return [parts[obvious_name(names, (), **where)]]
    wanted = [request.variable] if request.variable in parts else request.variable.split(",")
    return [parts[find_name(name, names, **where)] for name in wanted]


def _pages(dataset: Any) -> list[str]:
    """The pages of a TIFF, without its thumbnails."""
    pages = []
    for name in dataset.subdatasets:
        with open_dataset(name) as page:
            pages += [name] if page.shape == dataset.shape else []
    return pages if len(pages) > 1 else []


def _band_tags(dataset: Any, index: int) -> dict[str, str]:
    tags = dataset.tags(index, ns="IMAGERY") | dataset.tags(index)
    return {plain(key): value for key, value in tags.items()}


def _file_tags(dataset: Any) -> dict[str, str]:
    return {plain(key): value for key, value in (dataset.tags(ns="ENVI") | dataset.tags()).items()}


def _leading_number(text: str) -> float:
    match = re.match(r"[\s{\[]*([-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)", text)
    return float(match[1]) if match else np.nan


def _numbers(dataset: Any, band_tags: list[dict[str, str]], key: str) -> np.ndarray:
    """A number for each band, from its own tags or from a list on the file; NaN where absent."""
    listed = _file_tags(dataset).get(key, "").split(",")
    if len(listed) != dataset.count:
        listed = [""] * dataset.count
    pairs = zip(band_tags, listed, strict=True)
    return np.array([_leading_number(tags.get(key, fallback)) for tags, fallback in pairs])


def _gains(dataset: Any) -> np.ndarray:
    gains = np.array(dataset.scales)
    factor = _leading_number(_file_tags(dataset).get("reflectancescalefactor", ""))
    is_unscaled = np.all(gains == 1) and not any(dataset.offsets)
    return gains / factor if is_unscaled and factor > 0 else gains


def _wavelengths(dataset: Any, band_tags: list[dict[str, str]]) -> np.ndarray | None:
    tags = _file_tags(dataset) | band_tags[0]
    unit = tags.get("wavelengthunits", tags.get("wavelengthunit", ""))
    # The shortest key comes first: GDAL's own CENTRAL_WAVELENGTH_UM is rounded.
    for key in sorted(filter(is_wavelength_name, tags), key=len):
        values = to_nanometres(_numbers(dataset, band_tags, key), unit)
        if values is not None:
            return values
    return to_nanometres([wavelength_in_text(text or "") for text in dataset.descriptions])


def _colors(dataset: Any) -> dict[int, str]:
    try:
        table = dataset.colormap(1)
    except ValueError:  # There is no colour table.
        return {}
    return {value: "#" + bytes(rgba[:3]).hex() for value, rgba in table.items()}


_RAW_SUFFIXES = ("", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip")
_SIGNATURES = {
    (b"<!doctype html", b"<html"): "is a web page. Its download may have needed a login",
    (b"version https://git-lfs",): "is a Git LFS pointer. Fetch the file with `git lfs pull`",
    (b"\x0e\x03\x13\x01",): "is HDF4, which this GDAL was built without. Convert it to GeoTIFF",
    (b"7z\xbc\xaf", b"rar!", b"\x1f\x8b", b"bzh", b"\xfd7zxz"): "is compressed. Unpack it first",
    (b"par1",): "is a Parquet table, which is not read. Save shapes as a GeoPackage",
}


def why_no_raster(path: Path, complaint: str) -> str | None:
    """The reason behind GDAL's `complaint`, or None if the file may be a damaged raster."""
    if path.is_dir():
        return f"{path} is a folder, and holds no known product. Name the image's file or files."
    start, suffix = first_bytes(path, 64).lstrip().lower(), path.suffix.lower()
    for signatures, reason in _SIGNATURES.items():
        if start.startswith(signatures):
            return f"{path.name} {reason}."
    if suffix in TABLE_SUFFIXES:
        return f"{path.name} is text or a table, and a raster is needed here."
    if has_layers(path):
        return f"{path.name} holds vector shapes, and a raster is needed here."
    if "not recognized" not in complaint or suffix in (".tif", ".tiff", ".jp2", ".gpkg", ".vrt"):
        return None
    if suffix in _RAW_SUFFIXES:
        return (
            f"{path.name} is in no known format. If it is ENVI data, its header {path.stem}.hdr is"
            " missing or does not start with 'ENVI'."
        )
    return f"{path.name} is in no raster format that is read."
