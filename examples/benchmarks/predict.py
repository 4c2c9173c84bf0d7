"""`predict` against the probabilities of a forest of 100 trees, both on all cores."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import rasterio
from harness import Options
from measuring import COMMAND, best_of, in_new_process, seconds
from pages import table
from pines import pines
from sklearn.ensemble import RandomForestClassifier

import pymc_hb as hb

STRIP, TIMED_STRIPS = 256, 0.1


def _both_fitted(image: np.ndarray, labels: np.ndarray) -> tuple[hb.Result, RandomForestClassifier]:
    forest = RandomForestClassifier(100, random_state=0, n_jobs=-1)
    forest.fit(image[labels > 0], labels[labels > 0])
    return hb.fit(image, labels, seed=0, progress=False), forest


def in_memory(options: Options) -> str:
    image, labels, _ = pines()
    result, forest = _both_fitted(image, labels)
    large = image if options.small else np.tile(image, (4, 4, 1))
    asked = {"Classes and probabilities": ["classes", "class_probabilities"], "All maps": None}
    ways = [partial(result.predict, large, maps=maps, progress=False) for maps in asked.values()]
    *ours, theirs = best_of(2, [*ways, partial(forest.predict_proba, large.reshape(-1, 200))])
    size = " x ".join(map(str, large.shape))
    rows = [
        [f"{name} of {size}", f"{time:.1f} s", f"{theirs:.1f} s", f"{time / theirs:.1f} x"]
        for name, time in zip(asked, ours, strict=True)
    ]
    return table(["Work", "pymc-hb", "Forest", "Ratio"], rows)


def _write_tile(path: Path, image: np.ndarray, side: int) -> np.ndarray:
    """The image, mirrored out with fresh noise. Returns the pixels of a tenth of its strips."""
    rng, index = (
        np.random.default_rng(0),
        np.pad(range(len(image)), (0, side - len(image)), "symmetric"),
    )
    tops, timed = range(0, side, STRIP), []
    with rasterio.open(path, "w", "GTiff", side, side, 10, dtype="int16", tiled=True) as file:
        for top in tops:
            strip = image[index[top : top + STRIP]][:, index]
            strip = (strip + 5 * rng.standard_normal(strip.shape, "f4")).astype("i2")
            file.write(strip.transpose(2, 0, 1), window=((top, top + len(strip)), (0, side)))
            if len(timed) < max(round(TIMED_STRIPS * len(tops)), 1):
                timed.append(strip.reshape(-1, 10))
    return np.stack(timed)


def by_command(options: Options) -> str:
    """Indian Pines, averaged to 10 bands and merged to 6 classes, at a Sentinel-2 tile's size."""
    image, labels, _ = pines()
    image, side = image.reshape(*labels.shape, 10, -1).mean(-1), 400 if options.small else 5490
    result, forest = _both_fitted(image, np.where(labels > 0, labels % 6 + 1, 0))
    with tempfile.TemporaryDirectory() as folder:
        run, tile, out = (Path(folder, name) for name in ("run.nc", "tile.tif", "out"))
        result.save(run)
        strips = _write_tile(tile, image, side)
        theirs = sum(seconds(partial(forest.predict_proba, strip)) for strip in strips)
        theirs *= side**2 / strips[..., 0].size
        arguments = "predict", run, tile, "--out", out, "--maps", "classes"
        ours, peak = in_new_process(*COMMAND, *map(str, arguments))
    row = f"Classes of {side:,} x {side:,} x 10", f"{ours:.0f} s", f"{theirs:.0f} s"
    header = "Work", "pymc-hb", "Forest, from a tenth of the strips", "Ratio", "Peak memory"
    return table(header, [[*row, f"{ours / theirs:.1f} x", f"{peak / 1e9:.2f} GB"]])
