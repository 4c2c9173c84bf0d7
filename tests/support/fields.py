"""A small georeferenced scene on disk, with polygons and points of which some are wrong."""

import geopandas as gpd
import numpy as np
import rasterio
import shapely

from tests.support.made_up import NORTH_UP, UTM

NAMES = np.array(["=crop", "forest <b>", "water"])
TRUTH = np.broadcast_to(np.arange(60) // 20, (48, 60))
QUICK = {"maps": ["classes", "class_probabilities", "label_error"], "draws": 30, "seed": 0}
QUICK |= {"cores": 1, "progress": False}


def box(row, column, rows=4, columns=4):
    x, y = NORTH_UP.c + 30 * column, NORTH_UP.f - 30 * row
    return shapely.box(x, y - 30 * rows, x + 30 * columns, y)


def image(noise=0.03, seed=0):
    spectra = np.random.default_rng(0).uniform(0.1, 0.6, (3, 6))
    return np.random.default_rng(seed).normal(spectra[TRUTH], noise).astype("f4")


def write_raster(path, values, transform=NORTH_UP):
    profile = {"height": len(values), "width": values.shape[1], "count": values.shape[2]}
    with rasterio.open(path, "w", dtype=values.dtype, crs=UTM, transform=transform, **profile) as f:
        f.write(np.moveaxis(values, 2, 0))
    return path


def write_scene(folder):
    """The features 2 and 9 of polygons.gpkg are wrong, and so is the last line of points.csv."""
    write_raster(folder / "valley.tif", image())
    places = [(row, 20 * j + 3 + row % 7) for j in range(3) for row in (2, 11, 20, 29, 38)]
    classes = np.repeat([0, 1, 2], 5)
    classes[[1, 8]] = 2, 0
    columns = {"cover": NAMES[classes], "surveyed": 2000 + np.arange(15)}
    frame = gpd.GeoDataFrame(columns, geometry=[box(*at) for at in places], crs=UTM)
    frame.to_file(folder / "polygons.gpkg")
    lines = ["row,col,class", "45,5,=crop", "45,30,Forest <B>", "45,50,water", "8,55,forest <b>"]
    (folder / "points.csv").write_text("\n".join(lines))
    return folder / "valley.tif", [folder / "polygons.gpkg", folder / "points.csv"]
