"""Which files in a folder an earlier run wrote. A name alone does not show that."""

import csv
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

RASTERS = (
    "classes", "class_probabilities", "clusters", "abundances", "abundance_sd", "label_error",
    "residual", "novelty", "cover", "cover_low", "cover_high", "cover_distance",
    "abundances_low", "abundances_high", "change_probability", "transitions",
)  # fmt: skip
RUN, REPORT, DEMO_NOTE = "run.nc", "report.html", "demo.txt"
EVALUATION = ("accuracy.csv", "confusion.csv")
AREAS = "areas.csv"
_MARKS = {
    REPORT: b"Made by pymc-hb",
    DEMO_NOTE: b"Made by pymc-hb",
    "overview.png": b"Matplotlib",
    "label_issues.csv": b"patch,row,column,x,y,pixels,given_class",
    "accuracy.csv": b"class_id,name,pixels,recall,precision,f1",
    "confusion.csv": b"true class (rows) by predicted class",
    AREAS: b"class_id,name,mapped,pixels,low,high",
    "areas_by_zone.csv": b"zone,class_id,name,mapped,pixels,low,high",
    "areas_of_transitions.csv": b"code,old,new,name,mapped,pixels,low,high",
    "areas_of_transitions_by_zone.csv": b"zone,code,old,new,name,mapped,pixels,low,high",
    "error_matrix.csv": b"unit,mapped,name,true_",
    "error_matrix_of_transitions.csv": b"unit,mapped,name,true_",
    "transitions.csv": b"old_name,new_name,code",
    "old_map_confusion.csv": b"class_id,name,old_code_",
    "subtypes.csv": b"class_id,cluster,share,pixels,hectares",
    "signatures.csv": b"band_number,",
    "matches.csv": b"endmember,rank,name,angle",
    "fraction_totals.csv": b"material,share,low,high,pixels",
    "endmembers.hdr": b"Made by pymc-hb",
    "purest_pixels.csv": b"endmember,rank,row,column,x,y",
}
_LAYERS = (*(f"{name}.tif" for name in RASTERS), "mended_labels.tif", "label_issues.gpkg")
_SIDECARS = {
    **{f"{layer}{ending}": layer for layer in _LAYERS[:-1] for ending in (".aux.xml", ".ovr")},
    **{f"{layer.partition('.')[0]}.qml": layer for layer in _LAYERS},
    **dict.fromkeys(["endmembers.sli", "endmembers.csv", "endmembers_sd.csv"], "endmembers.hdr"),
}
"""Our styles, and the statistics and pyramids that a GIS adds. They belong to their layer."""
OUTPUTS = (RUN, *_MARKS, *_LAYERS, "classes.gpkg", "mended_labels.gpkg", *_SIDECARS)
"""Every name that a run's file may have."""


def is_ours(path: Path) -> bool:
    """Whether the file bears the mark of what pymc-hb writes under such a name."""
    if layer := _SIDECARS.get(path.name):
        return is_ours(path.with_name(layer))
    try:
        if path.suffix == ".nc":
            import h5py

            with h5py.File(path, "r") as file:
                return "pymc-hb run" in str(file.attrs.get("format"))
        if path.suffix == ".tif":
            from pymc_hb.io.rasters.gdal import open_dataset

            with open_dataset(path) as raster:
                return raster.tags().get("TIFFTAG_SOFTWARE") == "pymc-hb"
        if path.suffix == ".gpkg":
            with closing(
                sqlite3.connect(f"{path.absolute().as_uri()}?immutable=1", uri=True)
            ) as layers:
                if path.name == "classes.gpkg":
                    styles = layers.execute("select description from layer_styles")
                    return ("Made by pymc-hb",) in styles
                if path.name == "mended_labels.gpkg":
                    return layers.execute("select hb_checked from mended_labels") is not None
                return layers.execute("select suggested_class from label_issues") is not None
        mark = _MARKS[max(filter(path.name.endswith, _MARKS), key=len)]
        return mark in path.read_bytes() and (path.suffix != ".png" or is_ours(path.with_name(RUN)))
    except (OSError, RuntimeError, KeyError, sqlite3.Error):
        return False


def users_additions(path: Path) -> str | None:
    """In words, what the user has added to a file of ours."""
    with suppress(OSError, sqlite3.Error, csv.Error):
        if path.name == "label_issues.csv":
            rows = csv.DictReader(path.read_text("utf-8-sig", "replace").splitlines())
            return "your decisions" if any(row.get("decision") for row in rows) else None
        if path.suffix == ".gpkg":
            with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)) as file:
                layers = {name for (name,) in file.execute("select table_name from gpkg_contents")}
                if own := layers - {path.stem, "layer_styles"}:
                    return f"your layer {min(own)!r}"
                if file.execute("select 1 from label_issues where decision != ''").fetchone():
                    return "your decisions"
    return None


def is_damaged(path: Path) -> bool:
    """Whether the file starts as a run or a raster does, but cannot be opened."""
    import h5py

    from pymc_hb.io.rasters.gdal import open_dataset

    try:
        with path.open("rb") as file:
            start = file.read(4)
        if path.suffix == ".nc" and start == b"\x89HDF":
            with h5py.File(path, "r") as run:
                dict(run.attrs)
        elif path.suffix == ".tif" and start[:2] in (b"II", b"MM"):
            with open_dataset(path):
                pass
    except (PermissionError, BlockingIOError, FileNotFoundError):
        return False
    except (OSError, RuntimeError, KeyError):
        return True
    return not start
