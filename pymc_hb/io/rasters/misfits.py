"""What a file is, when it was given as a raster and is none."""

from contextlib import suppress
from pathlib import Path

from pymc_hb.io.files import first_bytes
from pymc_hb.io.text.tables import TABLE_SUFFIXES

_RAW_SUFFIXES = ("", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip")
_SIGNATURES = {
    (b"<!doctype html", b"<html"): "is a web page. Its download may have needed a login",
    (b"version https://git-lfs",): "is a Git LFS pointer. Fetch the file with `git lfs pull`",
    (b"\x0e\x03\x13\x01",): "is HDF4, which this GDAL was built without. Convert it to GeoTIFF",
    (b"7z\xbc\xaf", b"rar!", b"\x1f\x8b", b"bzh", b"\xfd7zxz"): "is compressed. Unpack it first",
    (b"par1",): "is a Parquet table, which is not read. Save shapes as a GeoPackage",
}


def _holds_shapes(path: Path) -> bool:
    import pyogrio

    with suppress(pyogrio.errors.DataSourceError):
        return any(kind for _, kind in pyogrio.list_layers(path))
    return False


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
    if _holds_shapes(path):
        return f"{path.name} holds vector shapes, and a raster is needed here."
    if "not recognized" not in complaint or suffix in (".tif", ".tiff", ".jp2", ".gpkg", ".vrt"):
        return None
    if suffix in _RAW_SUFFIXES:
        return (
            f"{path.name} is in no known format. If it is ENVI data, its header {path.stem}.hdr is"
            " missing or does not start with 'ENVI'."
        )
    return f"{path.name} is in no raster format that is read."
