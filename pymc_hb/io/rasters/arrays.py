"""Files of named arrays: MATLAB, NumPy, HDF5 and Zarr. Nothing here unpickles."""

import gzip
import itertools
import json
import math
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from pymc_hb.errors import InputError
from pymc_hb.io.files import first_bytes


@dataclass(frozen=True)
class RawArray:
    """A C-ordered array that starts `offset` bytes into a file.

    It is read with seeks. Pages of a memory map would count towards the process's memory.
    """

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int = 0
    gzipped: bool = False

    @property
    def end(self) -> int:
        """The length that the file should have."""
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    def check_length(self) -> None:
        """Refuse a file that is too short, before anything of the claimed size is allocated."""
        if self.gzipped:
            with gzip.open(self.path) as file:
                length = file.seek(self.end)
        else:
            length = self.path.stat().st_size
        if length < self.end:
            size = " x ".join(map(str, self.shape))
            raise InputError(
                f"{self.path.name} is shorter than its header says: {length:,} bytes, where "
                f"{size} values of type {self.dtype.name} need {self.end:,}."
            )

    def __call__(self, slices: tuple[slice, ...]) -> np.ndarray:
        """Read one slice of each of two or more axes."""
        spans = [range(*item.indices(size)) for item, size in zip(slices, self.shape, strict=True)]
        result = np.empty([len(span) for span in spans], self.dtype.newbyteorder("="))
        # The last two axes form planes, and consecutive lines of a plane are one read.
        lines = np.empty((len(spans[-2]), self.shape[-1]), self.dtype)
        planes = result.reshape(-1, *result.shape[-2:])
        with gzip.open(self.path) if self.gzipped else self.path.open("rb") as file:
            for plane, index in zip(planes, itertools.product(*spans[:-2]), strict=True):
                start = int(np.ravel_multi_index((*index, spans[-2].start, 0), self.shape))
                file.seek(self.offset + start * self.dtype.itemsize)
                if file.readinto(lines.view(np.uint8).data) != lines.nbytes:
                    raise InputError(f"{self.path.name} is shorter than its header says.")
                plane[:] = lines[:, slices[-1]]
        return result


Slices = tuple[slice, ...]
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_ZARR_METADATA = ("zarr.json", ".zgroup", ".zarray", ".zmetadata")


@dataclass(frozen=True)
class StoredArray:
    """An array that is read on demand, with its axes in the order that its author saw."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Slices], np.ndarray]
    attrs: dict[str, Any] = field(default_factory=dict)

    @property
    def is_numeric(self) -> bool:
        """Whether it holds at least one real number."""
        return self.dtype.kind in "buif" and self.size > 0

    @property
    def size(self) -> int:
        """The number of elements."""
        return math.prod(self.shape)

    @property
    def lengths(self) -> tuple[int, ...]:
        """The shape without axes of length one, which MATLAB adds to vectors and numbers."""
        return tuple(length for length in self.shape if length != 1)

    def load(self) -> np.ndarray:
        """Read all of it."""
        return np.asarray(self.read(tuple(slice(0, length) for length in self.shape)))


def container_format(path: Path) -> str | None:
    """One of mat, mat73, npy, npz, hdf5, netcdf3 and zarr, or None for other files."""
    if path.is_dir():
        return "zarr" if any((path / name).is_file() for name in _ZARR_METADATA) else None
    start, suffix = first_bytes(path, 520), path.suffix.lower()
    if start.startswith(b"MATLAB") or suffix == ".mat":
        return "mat73" if _HDF5_SIGNATURE in (start[:8], start[512:]) else "mat"
    if start.startswith(b"\x93NUMPY"):
        return "npy"
    if suffix in (".npy", ".npz"):
        if not start.startswith(b"PK"):
            raise InputError(f"{path.name} is not a NumPy array file. Pickles are never read.")
        return "npz"
    if start.startswith(_HDF5_SIGNATURE) and suffix not in (".kea", ".bag"):  # GDAL's formats.
        return "hdf5"
    if start[:4] == b"CDF\x05":
        raise InputError(
            f"{path.name} is in netCDF's CDF-5 format, which is not read. Convert it with"
            " `nccopy -k nc4`, or open it with xarray and netCDF4 and pass that object."
        )
    return "netcdf3" if start[:4] in (b"CDF\x01", b"CDF\x02") else None


def list_arrays(path: Path, container: str) -> dict[str, StoredArray]:
    """The arrays of a file by name. Groups and structs give names such as ``scene/cube``."""
    listers = {"mat": _mat, "mat73": _mat73, "npy": _npy, "npz": _npz, "hdf5": _hdf5, "zarr": _zarr}
    if container not in listers:
        raise InputError(f"{path.name}: a classic netCDF file can only hold an image or a map.")
    return dict(listers[container](path))


def describe_arrays(arrays: dict[str, StoredArray]) -> list[str]:
    """Names and shapes, for messages."""
    return [f"{name} ({' x '.join(map(str, item.shape))})" for name, item in arrays.items()]


def refuse_pickled_zarr(path: Path) -> None:
    """A Zarr array can name pickle as its codec, and would run it when read."""
    for name in _ZARR_METADATA:
        for metadata in path.rglob(name):
            if _names_pickle(json.loads(metadata.read_bytes())):
                raise InputError(f"{path.name} holds pickled objects, which are never read.")


def _names_pickle(item: Any) -> bool:
    if isinstance(item, dict):
        codecs = (str(item.get(key)).lower() for key in ("id", "name"))
        return any(codec.endswith("pickle") for codec in codecs) or _names_pickle([*item.values()])
    return isinstance(item, list) and any(map(_names_pickle, item))


def _in_memory(values: np.ndarray) -> StoredArray:
    return StoredArray(values.shape, values.dtype, values.__getitem__)


def _read_reversed(read: Callable[[Slices], np.ndarray], slices: Slices) -> np.ndarray:
    """Read a column-major array through a reader that sees it as row-major."""
    return read(slices[::-1]).T


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def _npy(path: Path) -> Iterator[tuple[str, StoredArray]]:
    with path.open("rb") as file:
        shape, column_major, dtype = _npy_header(file)
        raw = RawArray(path, shape[::-1] if column_major else shape, dtype, file.tell())
    if dtype.hasobject:
        raise InputError(f"{path.name} holds pickled objects, which are never read.")
    raw.check_length()
    if len(shape) < 2:
        yield path.stem, _in_memory(np.load(path, allow_pickle=False))
    else:
        read = partial(_read_reversed, raw) if column_major else raw
        yield path.stem, StoredArray(shape, dtype, read)


def _read_npz(path: Path, name: str, slices: Slices) -> np.ndarray:
    with np.load(path, allow_pickle=False) as archive:
        return archive[name][slices]


def _npz(path: Path) -> Iterator[tuple[str, StoredArray]]:
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if not member.filename.endswith(".npy"):
                continue
            name = member.filename.removesuffix(".npy")
            with archive.open(member) as file:
                shape, _, dtype = _npy_header(file)
            if not dtype.hasobject and math.prod(shape) * dtype.itemsize > member.file_size:
                raise InputError(f"{path.name}: {name} is shorter than its header says.")
            yield name, StoredArray(shape, dtype, partial(_read_npz, path, name))


def _mat(path: Path) -> Iterator[tuple[str, StoredArray]]:
    from scipy.io import loadmat

    for name, values in loadmat(path, appendmat=False).items():
        if not name.startswith("__"):
            yield from _mat_value(name, values)


def _mat_value(name: str, values: Any) -> Iterator[tuple[str, StoredArray]]:
    if not isinstance(values, np.ndarray):  # A sparse matrix: label maps are saved so at times.
        if hasattr(values, "toarray") and math.prod(values.shape) < 10**8:
            yield name, _in_memory(values.toarray())
    elif values.dtype.names:
        for key in values.dtype.names if values.size == 1 else ():
            yield from _mat_value(f"{name}/{key}", values[key].item())
    elif not values.dtype.hasobject:
        yield name, _in_memory(values)
    elif all(isinstance(cell, np.ndarray) and cell.dtype.kind == "U" for cell in values.flat):
        yield name, _in_memory(np.array(["".join(cell.ravel()) for cell in values.flat]))


def _read_hdf5(path: Path, name: str, slices: Slices) -> np.ndarray:
    with h5py.File(path, "r") as file:
        return np.asarray(file[name][slices])


def hdf5_datasets(file: Any) -> dict[str, Any]:
    """The datasets of an open HDF5 file, without MATLAB's internal ones."""
    names: list[str] = []
    file.visit(names.append)
    items = ((name, file[name]) for name in names if not name.startswith("#"))
    return {name: x for name, x in items if isinstance(x, h5py.Dataset) and x.shape is not None}


def _hdf5(path: Path) -> Iterator[tuple[str, StoredArray]]:
    with h5py.File(path, "r") as file:
        for name, item in hdf5_datasets(file).items():
            read = partial(_read_hdf5, path, name)
            yield name, StoredArray(item.shape, item.dtype, read, dict(item.attrs))


def _mat73_text(item: Any) -> list[str]:
    """The rows of a character matrix, which is stored transposed, as UTF-16 code units."""
    if item.attrs.get("MATLAB_empty"):
        return [""]
    rows = np.atleast_2d(item[()]).T.astype("<u2")
    return [row.tobytes().decode("utf-16-le", "replace") for row in rows]


def _mat73(path: Path) -> Iterator[tuple[str, StoredArray]]:
    with h5py.File(path, "r") as file:
        for name, item in hdf5_datasets(file).items():
            kind = _matlab_class(item)
            if kind == "char":
                yield name, _in_memory(np.array(_mat73_text(item)))
            elif kind == "cell" and item.dtype.hasobject:
                cells = [file[reference] for reference in item[()].flat]
                if all(_matlab_class(cell) == "char" for cell in cells):
                    yield name, _in_memory(np.array(["".join(_mat73_text(c)) for c in cells]))
            elif not item.attrs.get("MATLAB_empty"):
                read = partial(_read_reversed, partial(_read_hdf5, path, name))
                yield name, StoredArray(item.shape[::-1], item.dtype, read)


def _matlab_class(item: Any) -> str:
    kind = item.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _zarr(path: Path) -> Iterator[tuple[str, StoredArray]]:
    import zarr

    refuse_pickled_zarr(path)
    root = zarr.open(path, mode="r")
    members = [(path.stem, root)] if isinstance(root, zarr.Array) else root.members(max_depth=None)
    for name, item in sorted(members, key=lambda member: member[0]):
        if isinstance(item, zarr.Array):
            attrs = dict(item.attrs)
            if dimensions := getattr(item.metadata, "dimension_names", None):
                attrs["_ARRAY_DIMENSIONS"] = dimensions
            yield name, StoredArray(item.shape, item.dtype, partial(_read_zarr, item), attrs)


def _read_zarr(array: Any, slices: Slices) -> np.ndarray:
    return np.asarray(array[slices])
