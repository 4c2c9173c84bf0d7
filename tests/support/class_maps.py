"""Made-up results for what is done with a class map."""

from dataclasses import replace

import numpy as np
import xarray as xr

from pymc_hb.io.grid import Grid
from pymc_hb.result import Result
from tests.support.made_up import NORTH_UP, UTM, made_up_result

GRID = ("y", "x")


def result_of(shares, transform=NORTH_UP, crs=UTM, names=()):
    """The likeliest classes of `shares` (y, x, class), with ids from 1. NaN is no data."""
    ids = np.arange(shares.shape[2]) + 1
    classes = np.where(np.isnan(shares[..., 0]), 0, shares.argmax(-1) + 1)
    classes = xr.DataArray(classes, dims=GRID, attrs={"no_data": 0})
    maps = {
        "classes": Grid(classes.shape, transform, crs).attach(classes),
        "class_probabilities": ((*GRID, "class_id"), shares.astype("f4")),
    }
    return Result(
        replace(made_up_result(ids, names)._run, maps=xr.Dataset(maps, {"class_id": ids}))
    )


def calibrated(shape=(60, 90), **keywords):
    """A map that is sure of most pixels, and a truth that is drawn from its probabilities."""
    rng = np.random.default_rng(0)
    shares = rng.dirichlet([0.3, 0.1, 0.05], shape)
    truth = 1 + (shares.cumsum(-1)[..., :2] < rng.random((*shape, 1))).sum(-1)
    return result_of(shares, **keywords), truth


def filled(result, truth, count=150, seed=0, **keywords):
    points = result.validation_points(count, seed=seed, **keywords)
    return points.assign(truth=truth[points["row"], points["col"]])


def with_maps(result, maps):
    return Result(replace(result._run, maps=maps))


def with_old_map(result, old=None, chance=None):
    """By default the old map has the first class in its top half, and is silent in the last row."""
    ids, new = list(result.class_names), result.classes.values
    if old is None:
        old = new.copy()
        old[: len(old) // 2], old[-1] = ids[0], result.classes.attrs["no_data"]
        chance = np.where(old == new, 0.1, 0.9)
        chance[-1] = np.nan
    maps = result.maps.assign(
        old_map=(GRID, old.astype("i4"), result.classes.attrs),
        old_classes=(GRID, old.astype("i4"), result.classes.attrs),
        change_probability=(GRID, chance.astype("f4"), {"comment": "It may be <an error>."}),
        old_map_confusion=(("class_id", "old_code"), 0.7 * np.eye(len(ids)) + 0.3 / len(ids)),
    )
    return with_maps(result, maps.assign_coords(old_code=ids))
