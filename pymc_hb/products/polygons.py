"""The class map as a GeoPackage of polygons that holds its own style."""

import shutil
import tempfile
from pathlib import Path

import pandas as pd

from pymc_hb.errors import InputError
from pymc_hb.files import whole_file
from pymc_hb.inference.run import Run
from pymc_hb.io.grid import Grid
from pymc_hb.products.class_map import class_map
from pymc_hb.products.styles import polygon_style
from pymc_hb.products.tables import add_layer

LAYER = "classes"


def _style_table(run: Run) -> pd.DataFrame:
    """QGIS's table of styles. A classes.qml beside the file would be that of classes.tif."""
    layer = {"catalog": "", "schema": "", "name": LAYER}
    row = {f"f_table_{key}": value for key, value in layer.items()} | {
        "f_geometry_column": "geom",
        "styleName": LAYER,
        "styleQML": polygon_style(run),
        "styleSLD": "",
        "useAsDefault": True,
        "description": "Made by pymc-hb",
        "owner": "",
        "ui": "",
        "update_time": "",
    }
    return pd.DataFrame([row])


def write_polygons(run: Run, path: Path) -> None:
    from pyogrio.errors import DataLayerError, DataSourceError

    from pymc_hb.products.regions import polygons

    mapped = class_map(run)
    crs = Grid.of(mapped.values).crs
    # pyogrio would read an exclamation mark as the start of a path within an archive.
    home = None if "!" in str(path.absolute()) else path.absolute().parent
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=home) as folder:
        file = Path(folder, "polygons.gpkg")
        try:
            for table, shapes in polygons(mapped):
                add_layer(file, LAYER, table, shapes, "Polygon", crs, append=file.exists())
            if not file.exists():
                raise InputError("The class map has no pixel with data, and so no polygons.")
            add_layer(file, "layer_styles", _style_table(run), None, None, None)
        except (DataLayerError, DataSourceError) as error:
            raise OSError(f"Cannot write {path.name}. Is the disk full? {error}") from error
        with whole_file(path) as scratch:
            shutil.move(file, scratch)
