"""How often intervals by zone hold the truth, and what sieving and polygons cost.

    python examples/benchmarks/deliverable.py coverage RUN.nc TRUTH.npy
    python examples/benchmarks/deliverable.py cost

The truth is a (y, x) array of the run's class ids. The cost is that of a made-up saved run.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import dask.array
import numpy as np
import xarray as xr
from measuring import in_new_process
from rasterio import CRS, Affine
from scipy import ndimage

import pymc_hb as hb
from pymc_hb.inference.run import Run
from pymc_hb.io.grid import Grid

REPEATS, N_CLASSES = 200, 6
JOBS = {
    "sieve": "result.sieve(20)",
    "sieve and write with polygons": "result.sieve(20).write(out, polygons=True, overwrite=True)",
    "write the classes alone": "result._run.maps = result.maps.drop_vars('class_probabilities');"
    " result.write(out, overwrite=True)",
}


def districts(shape: tuple[int, int]) -> np.ndarray:
    """Six of very unequal sizes, from 2% of the map to 42%."""
    rows, columns = np.indices(shape) / np.reshape(shape, (2, 1, 1))
    return 3 * (rows > 0.3) + np.digitize(columns, [0.07, 0.4])


def coverage(run: str, truth_file: str) -> None:
    warnings.simplefilter("ignore", hb.InputWarning)
    result, truth = hb.load(run), np.load(truth_file)
    zones, valid = districts(truth.shape), result.classes.values != result.classes.attrs["no_data"]
    true = np.zeros((6, truth.max() + 1))
    np.add.at(true, (zones[valid], truth[valid]), 1)
    for drawn, keywords in {"over the map": {}, "by zone": {"zones": zones}}.items():
        held, widths, gap = [], [], 0.0
        for seed in range(REPEATS):
            points = result.validation_points(300, seed=seed, **keywords)
            points["truth"] = truth[points["row"], points["col"]]
            areas = result.estimate_areas(points, zones=zones)
            low, high = (areas[end].unstack()[list(result.class_names)] for end in ("low", "high"))
            own = true[np.ix_(low.index, low.columns)]
            held.append(np.where(own > 0, (low <= own) & (own <= high), np.nan))
            widths.append((high - low).mean(axis=1) / true.sum(1)[low.index])
            whole = result.estimate_areas(points)["pixels"]
            gap = max(gap, abs(areas["pixels"].groupby("class_id").sum() - whole).max())
        shares = np.mean(held, 0)
        print(
            f"Drawn {drawn}: {np.nanmean(shares):.1%} hold the truth, and {np.nanmin(shares):.1%}"
            f" for the worst class and zone. Their mean width is {np.mean(widths):.0%} of a zone."
            f" The zones add up to within {gap:.1g} pixels."
        )


def _patches(block: np.ndarray, block_id: tuple) -> np.ndarray:
    """Probabilities whose classes form patches of some thousand pixels, with ragged edges."""
    rng = np.random.default_rng(block_id)
    smooth = ndimage.gaussian_filter(rng.standard_normal(block.shape, np.float32), (10, 10, 0))
    scores = np.exp(60 * smooth + 0.25 * rng.standard_normal(block.shape, np.float32))
    return (scores / scores.sum(-1, keepdims=True)).round(3)


def save_map(side: str, path: str) -> None:
    shape = (int(side), int(side))
    blank = dask.array.empty((*shape, N_CLASSES), dtype="f4", chunks=(1024, 1024, -1))
    shares = blank.map_blocks(_patches, dtype="f4").compute()
    classes = xr.DataArray(
        shares.argmax(-1).astype("i4") + 1, dims=("y", "x"), attrs={"no_data": 0}
    )
    classes = Grid(shape, Affine(20, 0, 4e5, 0, -20, 58e5), CRS.from_epsg(32633)).attach(classes)
    maps = {"classes": classes, "class_probabilities": (("y", "x", "class_id"), shares)}
    empty = xr.Dataset()
    maps = xr.Dataset(maps, {"class_id": 1 + np.arange(N_CLASSES)})
    hb.Result(Run(maps=maps, posterior=empty, sample_stats=empty, agreement=empty)).save(path)


def cost() -> None:
    with tempfile.TemporaryDirectory() as folder:
        run, out = (str(Path(folder, name)) for name in ("run.nc", "out"))
        start = f"import pymc_hb as hb; result, out = hb.load({run!r}), {out!r}; "
        for side in (1736, 5490):
            in_new_process(__file__, "save_map", str(side), run)
            for name, job in JOBS.items():
                seconds, peak = in_new_process("-c", start + job)
                print(f"{side} x {side}, {name}: {seconds:.1f} s, {peak / 1e9:.2f} GB", flush=True)


if __name__ == "__main__":
    {"coverage": coverage, "cost": cost, "save_map": save_map}[sys.argv[1]](*sys.argv[2:])
