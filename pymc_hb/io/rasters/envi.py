"""ENVI images and classification rasters, with their headers.

GDAL is not used for this. It refuses spectral libraries, cannot start from the header, and
fills a short data file with zeros.
"""

import re
import uuid
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
from rasterio.io import MemoryFile

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.bands import to_nanometres, wavelength_in_text, widths_in_nanometres
from pymc_hb.io.files import first_bytes, listing
from pymc_hb.io.grid import Grid
from pymc_hb.io.rasters.arrays import RawArray
from pymc_hb.io.rasters.gdal import grid_of, open_dataset, open_gdal
from pymc_hb.io.rasters.raster import AxesReader, Raster, Selection
from pymc_hb.io.tables import read_text

_DATA_SUFFIXES = ("", ".img", ".dat", ".raw", ".bin", ".bsq", ".bil", ".bip", ".sli", ".cube")
_SIDECAR_SUFFIXES = {
    ".hdr", ".xml", ".ovr", ".sta", ".enp", ".prj", ".qml", ".json", ".csv", ".txt", ".log", ".md",
    ".png", ".jpg", ".jpeg", ".pdf", ".shp", ".shx", ".dbf", ".gpkg", ".geojson", ".mat", ".npy",
    ".npz", ".nc", ".zip",
}  # fmt: skip
_TIFF_SUFFIXES = (".tif", ".tiff", ".jp2")
_SIGNATURES = (b"EHFA_HEAD", b"NITF0", b"NSIF0", b"PCIDSK  ", b"\x89PNG", b"\0\0\0\x0cjP  ")


@dataclass(frozen=True)
class Header:
    """The fields of a header: lower-case keys, and values without their braces."""

    path: Path
    fields: dict[str, str]

    @classmethod
    def read(cls, path: Path) -> Self:
        """Parse a header file."""
        fields: dict[str, str] = {}
        text = read_text(path, warn_of_code_page=False).replace("\xa0", " ")
        lines = (line.strip() for line in text.split("\n") if not line.lstrip().startswith(";"))
        key = ""
        for line in lines:
            if line.startswith("{") and fields.get(key) == "":  # The list starts on its own line.
                value = line
            elif "=" in line:
                name, _, value = line.partition("=")
                key, value = " ".join(name.replace("_", " ").lower().split()), value.strip(" \t\"'")
            else:
                continue
            if value.startswith("{"):
                parts = [value[1:]]
                while "}" not in parts[-1]:
                    following = next(lines, None)
                    if following is None:
                        raise InputError(f"{path.name}: the brace after '{key}' is never closed.")
                    parts.append(following)
                value = " ".join(parts).rpartition("}")[0]
            fields[key] = value.strip()
        return cls(path, {key: value for key, value in fields.items() if value})

    @property
    def is_library(self) -> bool:
        """Whether the file holds spectra, one a line, rather than an image."""
        has_names = "spectra names" in self.fields and self.integer("bands", 1) == 1
        return "library" in self.text("file type").lower() or has_names

    def text(self, key: str) -> str:
        """A field, or "" if it is absent."""
        return self.fields.get(key, "")

    def _refusal(self, key: str, problem: str) -> InputError:
        return InputError(f"{self.path.name}: '{key}' {problem}.")

    def words(self, key: str) -> list[str]:
        """The items of a list."""
        value = self.text(key).removesuffix(",")
        return [word.strip() for word in value.split(",")] if value else []

    def numbers(self, key: str) -> np.ndarray | None:
        """A number or a list of numbers, or None if the field is absent."""
        if key not in self.fields:
            return None
        words = re.findall(r"[^,\s]+", self.fields[key].replace("−", "-"))
        try:
            return np.array([float(word) for word in words])
        except ValueError as error:
            raise self._refusal(key, f"must hold numbers ({error})") from None

    def per_band(self, key: str, n_bands: int) -> np.ndarray | None:
        """A list with one number for each band, or one for all."""
        values = self.numbers(key)
        if values is not None and values.size not in (1, n_bands):
            raise self._refusal(key, f"has {values.size} values for {n_bands} bands")
        return values

    def integer(self, key: str, default: int | None = None) -> int:
        """A whole number that is not negative. Without a default the field is required."""
        if key not in self.fields:
            if default is None:
                raise InputError(f"{self.path.name} lacks the ENVI field '{key}'.")
            return default
        match = re.fullmatch(r"\+?(\d+)(\.0*)?\s*(;.*)?", self.fields[key])
        if match is None:
            raise self._refusal(key, f"must be a whole number, got {self.fields[key][:40]!r}")
        return int(match[1])


def find_pair(path: Path) -> tuple[Path, Path] | None:
    """The (header, data file) of the ENVI file that `path` is half of, or None if it is not one."""
    if path.suffix.lower() == ".hdr":
        return (path, _find_data(path)) if _is_envi_header(path) else None
    if path.suffix.lower() in _SIDECAR_SUFFIXES or not path.is_file():
        return None
    for stem in (path.name, path.stem):
        for suffix in (".hdr", ".HDR", ".Hdr"):
            header = path.with_name(stem + suffix)
            if not _is_envi_header(header):
                continue
            # A GeoTIFF converted from an ENVI file often sits beside the original's header.
            is_own = not is_self_describing(path)
            is_own = is_own or "tiff" in Header.read(header).text("file type").lower()
            return (header, path) if is_own else None
    return None


def is_self_describing(path: Path) -> bool:
    """Whether the file is in a format with its own layout, which a header can only annotate."""
    is_signed = first_bytes(path, 12).startswith(_SIGNATURES)
    return is_signed or path.suffix.lower() in (*_TIFF_SUFFIXES, ".vrt", ".ntf", ".nitf")


def _is_envi_header(path: Path) -> bool:
    # ESRI's and others' headers share the suffix. Zero bytes go so that UTF-16 matches too.
    start = first_bytes(path, 4096).replace(b"\0", b"")
    return bool(re.search(rb"(?im)^[^a-z\n]*(ENVI\b|samples\s*=)", start))


def _find_data(header: Path) -> Path:
    stem = header.stem.casefold()
    files = (
        p for p in sorted(header.parent.iterdir()) if p.suffix.lower() not in _SIDECAR_SUFFIXES
    )
    siblings = [p for p in files if stem in (p.name.casefold(), p.stem.casefold()) and p.is_file()]
    # Where names differ only in case, the exact one is meant.
    siblings = [path for path in siblings if path.name.startswith(header.stem)] or siblings
    bare = [path for path in siblings if path.name.casefold() == stem]
    candidates = bare or [p for p in siblings if p.suffix.lower() in _DATA_SUFFIXES] or siblings
    if not candidates:
        raise InputError(
            f"{header.name} has no data file beside it. Expected {header.stem}, with no "
            f"extension or one such as {listing(_DATA_SUFFIXES[1:])}."
        )
    if len(candidates) > 1:
        names = listing(path.name for path in candidates)
        raise InputError(f"{header.name} could describe any of {names}. Name the data file.")
    return candidates[0]


_DATA_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_AXES = {"bsq": "byx", "bil": "ybx", "bip": "yxb"}
_MAP_FIELDS = ("map info", "projection info", "coordinate system string")


def open_envi(header: Header, data: Path) -> Raster:
    """Open an ENVI image."""
    if header.is_library:
        raise InputError(f"{header.path.name} is a spectral library, not an image.")
    if is_self_describing(data):
        return _annotate(open_gdal(data, Selection("image")), header)
    reader, (rows, columns, n_bands) = open_data(header, data)
    cube = Raster(data.name, _grid(header, (rows, columns)), n_bands, reader)
    if data.with_name(data.name + ".aux.xml").is_file():
        # QGIS and GDAL save no-data and scale there. It is optional, so it may be unreadable.
        with suppress(Exception):
            other = open_gdal(data, Selection("image"))
            cube = replace(cube, nodata=other.nodata, gain=other.gain, offset=other.offset)
    return _annotate(cube, header)


def open_data(header: Header, data: Path) -> tuple[AxesReader, tuple[int, int, int]]:
    """A reader of the stored values, and their (lines, samples, bands)."""
    name = header.path.name
    sizes = {"y": header.integer("lines"), "x": header.integer("samples")}
    sizes["b"] = header.integer("bands", 1 if header.is_library else None)
    code, byte_order = header.integer("data type"), header.integer("byte order", 0)
    interleave = header.text("interleave").partition(";")[0].strip().lower() or "bsq"
    if code not in _DATA_TYPES:
        raise InputError(f"{name}: 'data type' is {code}; the real types are {list(_DATA_TYPES)}.")
    if byte_order > 1:
        raise InputError(f"{name}: 'byte order' must be 0 or 1, got {byte_order}.")
    if interleave not in _AXES:
        raise InputError(f"{name}: 'interleave' must be bsq, bil or bip, got {interleave!r}.")
    if "interleave" not in header.fields and sizes["b"] > 1:
        warn_input(f"{name} has no 'interleave'; it is read as bsq.")
    for key in ("major frame offsets", "minor frame offsets"):
        if np.any(header.numbers(key)):
            raise InputError(f"{name}: padding between frames ('{key}') is not supported.")
    shape = tuple(sizes[axis] for axis in _AXES[interleave])
    dtype = np.dtype("<>"[byte_order] + _DATA_TYPES[code])
    offset, packing = header.integer("header offset", 0), header.integer("file compression", 0)
    raw = RawArray(data, shape, dtype, offset, gzipped=packing == 1)
    raw.check_length()
    if not raw.gzipped and data.stat().st_size > raw.end > raw.offset:
        warn_input(
            f"{data.name} is {data.stat().st_size - raw.end:,} bytes longer than its header says. "
            "The rest is ignored; check the header's sizes, data type and offset."
        )
    return AxesReader(raw, _AXES[interleave]), (sizes["y"], sizes["x"], sizes["b"])


def scaling(header: Header, n_bands: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The gain and offset that turn stored numbers into values, if the header gives any."""
    factor = header.per_band("reflectance scale factor", n_bands)
    if factor is not None and not np.all(np.isfinite(factor) & (factor > 0)):
        raise InputError(f"{header.path.name}: 'reflectance scale factor' must be positive.")
    # Reflectance gains and radiance gains both start from the stored numbers: only one applies.
    for prefix in ("data reflectance", "data"):
        gain = header.per_band(f"{prefix} gain values", n_bands)
        offset = header.per_band(f"{prefix} offset values", n_bands)
        if gain is not None or offset is not None:
            break
    if gain is None and offset is None and factor is None:
        return None
    gain = np.ones(1) if gain is None else gain
    offset = np.zeros(1) if offset is None else offset
    # Some writers state one scale twice, as a gain of 0.0001 and a factor of 10000.
    if factor is None or np.allclose(gain * factor, 1):
        return gain, offset
    return gain / factor, offset / factor


def wavelengths(header: Header, n_bands: int) -> np.ndarray | None:
    """Band centres in nanometres, from the wavelength list or else the band names."""
    values = header.numbers("wavelength")
    if values is None:
        values = np.array([wavelength_in_text(name) for name in header.words("band names")])
        return to_nanometres(values) if values.size == n_bands else None
    if values.size != n_bands:
        counts = f"{values.size} wavelengths for {n_bands} bands"
        warn_input(f"{header.path.name} lists {counts}; they are ignored.")
        return None
    return to_nanometres(values, header.text("wavelength units"))


def _annotate(cube: Raster, header: Header) -> Raster:
    if (scale := scaling(header, cube.n_bands)) is not None:
        cube.gain, cube.offset = scale
    if (nodata := header.per_band("data ignore value", cube.n_bands)) is not None:
        cube.nodata = nodata
    if (flags := header.per_band("bbl", cube.n_bands)) is not None:
        cube.good = flags != 0
    if (centres := wavelengths(header, cube.n_bands)) is not None:
        cube.wavelengths = centres
        with suppress(InputError):  # The widths are optional, so they may be unreadable.
            cube.widths = widths_in_nanometres(header.numbers("fwhm"), centres)
    if len(names := header.words("band names")) == cube.n_bands:
        cube.band_names = names
    cube.class_names |= {i: name for i, name in enumerate(header.words("class names")) if name}
    if (lookup := header.numbers("class lookup")) is not None:
        colors = lookup[: lookup.size // 3 * 3].clip(0, 255).astype(np.uint8).reshape(-1, 3)
        cube.class_colors |= {i: "#" + rgb.tobytes().hex() for i, rgb in enumerate(colors)}
    return cube


def _grid(header: Header, shape: tuple[int, int]) -> Grid:
    """Let GDAL interpret the map fields, from a tidy copy of them on a stand-in image."""
    if "map info" not in header.fields:
        if {"geo points", "rpc info"} & set(header.fields):
            warn_input(
                f"{header.path.name} is placed by control points or RPCs, which are not used."
            )
        return Grid(shape)
    try:  # GDAL would read whatever is not a number as zero.
        numbers = [float(word) for word in header.words("map info")[1:7]]
    except ValueError:
        numbers = []
    if len(numbers) < 6 or 0 in numbers[4:]:
        raise InputError(
            f"{header.path.name}: 'map info' must give a projection, a reference pixel, its "
            f"coordinates and the pixel size; got {header.text('map info')[:120]!r}."
        )
    lines = ["ENVI", "samples = 2", "lines = 2", "bands = 1", "data type = 1", "interleave = bsq"]
    lines += [f"{key} = {{{header.text(key)}}}" for key in _MAP_FIELDS if key in header.fields]
    folder = uuid.uuid4().hex
    with (
        MemoryFile("\n".join([*lines, ""]).encode(), dirname=folder, filename="map.hdr"),
        MemoryFile(bytes(4), dirname=folder, filename="map.img") as image,
        open_dataset(image.name) as dataset,
    ):
        grid = replace(grid_of(dataset), shape=shape)
    if grid.transform is None or not grid.transform.b:
        return grid
    # GDAL turns the image about its corner, and so moves any other reference pixel off its place.
    a, b, _, d, e, _ = grid.transform[:6]
    column, row, east, north = numbers[0] - 1, numbers[1] - 1, *numbers[2:4]
    corner = east - a * column - b * row, north - d * column - e * row
    return replace(grid, transform=type(grid.transform)(a, b, corner[0], d, e, corner[1]))
