"""Tiles: memory, scaling with pixels and with workers, and agreement with an untiled fit.

Needs about 4 GB of disk in the temporary folder.
"""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from itertools import combinations, product
from pathlib import Path

import numpy as np
from harness import Options
from measuring import COMMAND, best_of, in_new_process
from pages import table
from pines import pines
from threadpoolctl import threadpool_limits

import pymc_hb as hb
from pymc_hb.evaluation import synthetic_scene
from pymc_hb.runs.tiles import cuts_of
from pymc_hb.scene.memory import MAX_TILE_SIDE, MIN_TILE_SIDE

BANDS = 200


def write_scene(folder: Path, side: int) -> list[str]:
    """A synthetic int16 ENVI cube, mirrored out to `side`, with 300 labelled 10 x 10 squares."""
    scene, rng = synthetic_scene((400, 400), 6, 12, 5, n_bands=BANDS), np.random.default_rng(0)
    index = np.pad(np.arange(400), (0, side - 400), "symmetric")
    with (folder / "cube.img").open("wb") as file:
        for row in index:
            spectra = 5000 * scene.image[row, index] + 20 * rng.standard_normal((side, BANDS), "f4")
            spectra.astype("<i2").tofile(file)
    layout = f"samples = {side}\nlines = {side}\nbands = {BANDS}\ndata type = 2\ninterleave = bip"
    (folder / "cube.hdr").write_text(f"ENVI\n{layout}\nbyte order = 0\n")
    labelled = np.zeros((side, side), bool)
    for row, column in rng.integers(side - 10, size=(300, 2)):
        labelled[row : row + 10, column : column + 10] = True
    np.save(folder / "labels.npy", scene.classes[np.ix_(index, index)] * labelled)
    return [str(folder / "cube.hdr"), "--labels", str(folder / "labels.npy")]


def scaling(options: Options) -> str:
    rows, times = [], []
    for side in (400,) if options.small else (632, 2000):
        with tempfile.TemporaryDirectory() as folder:
            fit = ["fit", *write_scene(Path(folder), side), "--out", f"{folder}/out"]
            elapsed, peak = in_new_process(*COMMAND, *fit)
        times.append(elapsed)
        ratio = f"{elapsed / times[0]:.1f} x"
        rows.append([f"{side:,} x {side:,}", f"{elapsed:.0f} s", ratio, f"{peak / 1e9:.2f} GB"])
    return table(["Scene", "Time", "Against the first", "Peak of any process"], rows)


def arithmetic(threads: int) -> None:
    """Small matrix products that wait for nothing: what a second core gives on this machine."""
    matrix = np.ones((400, 400), np.float32)
    with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        for _ in range(1500):
            pool.submit(lambda: (matrix @ matrix)[0, 0])


def workers(options: Options) -> str:
    """Four tiles of the default size."""
    from distributed import Client, LocalCluster

    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        header, _, labels = write_scene(Path(folder), 400 if options.small else 2 * MAX_TILE_SIDE)
        image = hb.open_image(header)
        labels = np.load(labels)[:300, :300]
        result = hb.fit(image[:300, :300], labels, seed=0, progress=False)
        predict = partial(result.predict, image, progress=False)
        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        ways = {}
        for n in (1, 2):
            cluster = stack.enter_context(LocalCluster(n_workers=n, threads_per_worker=1, **local))
            client = stack.enter_context(Client(cluster, set_as_default=False))
            ways["Plain matrix products", n] = partial(arithmetic, n)
            ways["Threads, the default", n] = partial(predict, cores=n)
            ways["A local cluster", n] = partial(predict, scheduler=client)
        times = dict(
            zip(ways, best_of(1 if options.small else 3, list(ways.values())), strict=True)
        )
    rows = [
        [name, f"{one:.1f} s", f"{one / times[name, 2]:.2f} x"]
        for (name, n), one in times.items()
        if n == 1
    ]
    return table(["Scheduler", "One worker", "Two are faster by"], rows)


def seams(options: Options) -> str:
    """Indian Pines, whose mosaic is the whole scene; then mirrored out, so that it is not."""
    (image, labels, _), rows = pines(), []
    for side in (145,) if options.small else (145, 230):
        pad = (0, side - 145)
        scene = np.pad(image, (pad, pad, (0, 0)), "symmetric"), np.pad(labels, pad)
        fit, near = partial(hb.fit, *scene, progress=False), np.zeros((side, side), bool)
        for cut in cuts_of(side, MIN_TILE_SIDE)[1:]:
            near[cut.start - 2 : cut.start + 2] = near[:, cut.start - 2 : cut.start + 2] = True
        whole = [fit(seed=seed).classes.values for seed in (0, 1)]
        tiled = [fit(seed=seed, memory_limit="1MB").classes.values for seed in (2, 3)]
        rows.append([f"{side} x {side}"])
        for pairs in (combinations(whole, 2), product(whole, tiled)):
            same = np.mean([first == second for first, second in pairs], 0)
            rows[-1] += [f"{same.mean():.1%}", f"{same[near].mean():.1%}"]
    header = "Scene", "Two untiled seeds", "At the seams", "Tiled and untiled", "At the seams"
    return table(header, rows)
