"""Finding the image or map among arrays whose axes have no names."""

from pathlib import Path

import numpy as np

from pymc_hb.errors import MAX_BANDS, InputError, warn_input
from pymc_hb.io.bands import is_wavelength_name, to_nanometres
from pymc_hb.io.files import find_name, listing, obvious_name, plain
from pymc_hb.io.grid import Grid
from pymc_hb.io.rasters.arrays import StoredArray, describe_arrays, list_arrays
from pymc_hb.io.rasters.raster import AxesReader, Raster, Selection, check_size

IMAGE_NAMES = (
    "reflectance", "reflectancedata", "radiance", "rfl", "image", "img", "im", "cube", "data",
    "hsi", "y", "x", "v",
)  # fmt: skip
MAP_NAMES = ("labels", "label", "gt", "groundtruth", "classes", "map")
_ROW_COUNTS = ("nrow", "nrows", "rows", "lines", "nlines", "nl", "nr", "height", "h")
_COLUMN_COUNTS = ("ncol", "ncols", "cols", "columns", "samples", "nc", "ns", "width", "w")
_SCALE_DIVISORS = ("maxvalue", "reflectancescalefactor")
_NODATA = ("fillvalue", "dataignorevalue", "nodata", "missingvalue")

Arrays = dict[str, StoredArray]


def open_array_cube(path: Path, container: str, request: Selection) -> Raster:
    """Open the image or map of a MATLAB, NumPy, plain HDF5 or plain Zarr file."""
    arrays = list_arrays(path, container)
    counts = _row_and_column_counts(arrays)
    name = _choose(path, container, arrays, counts, request)
    array = arrays[name]
    if counts and _is_pixel_list(array, counts):
        array = _fold(path, array, counts, column_major=container.startswith("mat"))
        axes = "yxb"
    else:
        axes = _axes(path, array, arrays, request)
    sizes = {"b": 1} | dict(zip(axes, array.shape, strict=True))
    check_size(path.name, (sizes["y"], sizes["x"]), sizes["b"])
    # A compressed archive member can only be read whole, so read it once.
    read = array.load().__getitem__ if container == "npz" else array.read
    cube = Raster(path.name, Grid((sizes["y"], sizes["x"])), sizes["b"], AxesReader(read, axes))
    attrs = {plain(key): value for key, value in array.attrs.items()}
    cube.nodata = next((np.ravel(attrs[key])[0] for key in _NODATA if key in attrs), np.nan)
    cube.nodata = np.asarray(cube.nodata, dtype=float)
    if request.kind != "map":
        cube.wavelengths = find_wavelengths(arrays, cube.n_bands)

    def stated(key: str, default: float) -> float:
        return float(np.ravel(array.attrs.get(key, default))[0])

    # NEON's attribute divides, where the lower-case one of the CF conventions multiplies.
    divisor = stated("Scale_Factor", 1) * (1 if request.kind == "map" else scale_divisor(arrays))
    cube.gain, cube.offset = stated("scale_factor", 1) / divisor, stated("add_offset", 0)
    return cube


def find_wavelengths(arrays: Arrays, n_bands: int) -> np.ndarray | None:
    """The vector of `n_bands` wavelengths among the arrays, in nanometres."""
    for name, array in arrays.items():
        is_vector = array.is_numeric and array.size == n_bands and len(array.lengths) <= 1
        if is_vector and n_bands <= MAX_BANDS * 16 and is_wavelength_name(name):
            return to_nanometres(array.load(), name)
    return None


def scale_divisor(arrays: Arrays) -> float:
    """The stored value that stands for a reflectance of one."""
    divisor = _number(arrays, _SCALE_DIVISORS)
    return divisor if divisor and divisor > 0 else 1.0


def _number(arrays: Arrays, names: tuple[str, ...]) -> float | None:
    scalars = {plain(key): x for key, x in arrays.items() if x.is_numeric and x.size == 1}
    return next((float(scalars[name].load().item()) for name in names if name in scalars), None)


def _row_and_column_counts(arrays: Arrays) -> tuple[int, int] | None:
    rows, columns = _number(arrays, _ROW_COUNTS), _number(arrays, _COLUMN_COUNTS)
    return (int(rows), int(columns)) if rows and columns else None


def _is_pixel_list(array: StoredArray, counts: tuple[int, int]) -> bool:
    return len(array.shape) <= 2 and array.shape != counts and counts[0] * counts[1] in array.shape


def _choose(
    path: Path, container: str, arrays: Arrays, counts: tuple[int, int] | None, request: Selection
) -> str:
    numeric = {name: array for name, array in arrays.items() if array.is_numeric}
    lists = [name for name, array in numeric.items() if counts and _is_pixel_list(array, counts)]
    if request.variable is not None and container != "npy":
        name = find_name(request.variable, list(arrays), where=path.name, option=request.option)
        if name in numeric and (name in lists or len(arrays[name].shape) >= 2):
            return name
        arrays, candidates = {name: arrays[name]}, []
    elif container == "npy":
        candidates = [name for name, array in numeric.items() if len(array.shape) >= 2]
    else:
        planes = [n for n, a in numeric.items() if len(a.lengths) == 2 and n not in lists]
        cubes = [n for n, a in numeric.items() if len(a.shape) >= 3 and len(a.lengths) <= 3]
        cubes = [name for name in cubes if len(arrays[name].lengths) == 3] or cubes
        cubes += [name for name in lists if len(arrays[name].lengths) == 2]
        if request.kind == "map":
            planes += [name for name in lists if len(arrays[name].lengths) == 1]
            candidates = [name for name in planes if arrays[name].lengths == request.shape]
            candidates = candidates or planes
        else:
            candidates = cubes or (planes if request.kind == "bands" else [])
    if not candidates:
        expected = "rows x columns x bands, or bands x pixels beside the counts nRow and nCol"
        expected = "a map of rows x columns" if request.kind == "map" else expected
        pickled = any(array.dtype.hasobject for array in arrays.values()) and container == "npz"
        raise InputError(
            f"{path.name}: expected numbers as {expected}; "
            f"found {listing(describe_arrays(arrays))}."
            + (" Pickled objects are never read." if pickled else "")
        )
    usual = MAP_NAMES if request.kind == "map" else IMAGE_NAMES
    return obvious_name(candidates, usual, where=path.name, option=request.option)


def _axes(path: Path, array: StoredArray, arrays: Arrays, request: Selection) -> str:
    shape = array.shape
    size = " x ".join(map(str, shape))
    if len(shape) == 2:
        return "yx"
    if len(shape) > 3:
        if len(array.lengths) not in (2, 3):
            raise InputError(f"{path.name} has shape {size}; expected rows x columns x bands.")
        letters = iter("yxb")
        return "".join("1" if length == 1 else next(letters) for length in shape)
    if request.kind == "map":
        return "byx" if shape[0] == 1 and shape[2] != 1 else "yxb"
    for axes in ("yxb", "byx", "ybx"):
        if find_wavelengths(arrays, shape[axes.index("b")]) is not None:
            return axes
    if shape[0] != shape[1] and shape[2] in shape[:2] and shape[2] >= 64:
        warn_input(
            f"{path.name} has shape {size} and is read as rows x columns x bands. If its bands "
            "are on another axis, move them last, or save a 'wavelength' vector with them."
        )
    return "yxb"


def _fold(
    path: Path, array: StoredArray, counts: tuple[int, int], *, column_major: bool
) -> StoredArray:
    """Bands x pixels, or pixels x bands, as (row, column, band)."""
    rows, columns = counts
    values = np.atleast_2d(array.load())
    pixels = values.T if values.shape[1] == rows * columns else values
    by_row = pixels.reshape(rows, columns, -1)
    by_column = pixels.reshape(columns, rows, -1).swapaxes(0, 1)
    usual, other = (by_column, by_row) if column_major else (by_row, by_column)
    # Files pass between MATLAB and Python. The wrong order shreds an image that is not square.
    if min(counts) >= 16 and _roughness(other) < 0.6 * _roughness(usual):
        order = "row by row" if column_major else "column by column"
        warn_input(f"{path.name}: the pixels only form an image {order}, and are read so.")
        usual = other
    return StoredArray(usual.shape, usual.dtype, usual.__getitem__, array.attrs)


def _roughness(cube: np.ndarray) -> float:
    band = np.nan_to_num(cube[..., cube.shape[2] // 2].astype(float), posinf=0, neginf=0)
    return float(sum(np.abs(np.diff(band, axis=axis)).mean() for axis in (0, 1)))
