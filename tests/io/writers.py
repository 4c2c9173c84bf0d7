"""Small files in each format, written without the readers' help."""

import h5py
import numpy as np
import pyogrio
import rasterio
import rioxarray  # noqa: F401
import shapely
import xarray as xr

UTM = "EPSG:32633"
TRANSFORM = rasterio.Affine(30, 0, 500_000, 0, -30, 4_000_000)
ENVI_TYPES = {"u1": 1, "i2": 2, "i4": 3, "f4": 4, "f8": 5, "u2": 12, "u4": 13, "i8": 14, "u8": 15}


def ramp(rows=4, columns=5, bands=3, dtype="i2"):
    """A cube whose values all differ, none of them zero."""
    return np.arange(1, rows * columns * bands + 1).reshape(rows, columns, bands).astype(dtype)


def write_envi(path, cube, extra="", interleave="bsq", byte_order=0, offset=0):
    order = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}[interleave]
    stored = cube.transpose(order).astype(cube.dtype.newbyteorder("<>"[byte_order]))
    path.write_bytes(b"\x07" * offset + stored.tobytes())
    header = path.with_suffix(".hdr")
    header.write_text(
        f"ENVI\nsamples = {cube.shape[1]}\nlines = {cube.shape[0]}\nbands = {cube.shape[2]}\n"
        f"header offset = {offset}\ndata type = {ENVI_TYPES[cube.dtype.str[1:]]}\n"
        f"interleave = {interleave}\nbyte order = {byte_order}\n{extra}\n",
        encoding="utf-8",
    )
    return header


def write_tiff(path, values, transform=TRANSFORM, crs=UTM, names=None, **options):
    cube = np.atleast_3d(values)
    height, width, count = cube.shape
    with rasterio.open(
        path, "w", "GTiff", width, height, count, crs, transform, cube.dtype, **options
    ) as file:
        file.write(np.moveaxis(cube, 2, 0))
        if names:
            file.descriptions = names
    return path


def write_mat73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            if isinstance(values, list):
                cells = []
                for index, text in enumerate(values):
                    codes = np.array([[ord(letter)] for letter in text], "u2")
                    cell = file.create_dataset(f"#refs#/{name}{index}", data=codes)
                    cell.attrs["MATLAB_class"] = np.bytes_("char")
                    cells.append(cell.ref)
                item = file.create_dataset(name, data=[cells], dtype=h5py.ref_dtype)
                item.attrs["MATLAB_class"] = np.bytes_("cell")
            else:
                file[name] = np.atleast_2d(values).T
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return path


def write_workbook(path, **sheets):
    import openpyxl

    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def write_vector(path, shapes, crs=UTM, layer=None, **fields):
    pyogrio.raw.write(
        path,
        shapely.to_wkb(shapes),
        [np.array(v, dtype=object if isinstance(v[0], str) else None) for v in fields.values()],
        list(fields),
        geometry_type="Unknown",
        crs=crs,
        layer=layer,
    )
    return path


def box(top, left, bottom, right):
    """A polygon around pixels of the test grid; the ends are exclusive."""
    return shapely.box(500_000 + 30 * left, 4e6 - 30 * bottom, 500_000 + 30 * right, 4e6 - 30 * top)


def centre(row, column):
    return box(row, column, row + 1, column + 1).centroid


def blank_image(rows=4, columns=5):
    """A map on the test grid."""
    coords = {"y": 4e6 - 15 - 30 * np.arange(rows), "x": 500_015.0 + 30 * np.arange(columns)}
    return xr.DataArray(np.zeros((rows, columns)), coords, ("y", "x")).rio.write_crs(UTM)
