"""Tiles: memory, scaling with pixels and with workers, and agreement with an untiled fit.

Needs about 4 GB of disk in the temporary folder.
"""

import sys
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from itertools import combinations, product
from pathlib import Path

import numpy as np
from measuring import in_new_process, seconds
from pymc_hb.scenes.mapping import cuts_of
from pymc_hb.scenes.memory import MAX_TILE_SIDE, MIN_TILE_SIDE
from threadpoolctl import threadpool_limits

import pymc_hb as hb
from pymc_hb.evaluation import indian_pines, split_labels, synthetic_scene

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


def scaling() -> None:
    times = []
    for side in (632, 2000):
        with tempfile.TemporaryDirectory() as folder:
            fit = ["fit", *write_scene(Path(folder), side), "--out", f"{folder}/out"]
            elapsed, peak = in_new_process("-c", "from pymc_hb.cli import main; main()", *fit)
        times.append(elapsed)
        print(f"{side} x {side} x {BANDS}: {elapsed:.0f} s, peak {peak / 1e9:.2f} GB", flush=True)
    print(f"ten times the pixels: {times[1] / times[0]:.1f} x the time")


def arithmetic(threads: int) -> None:
    """Small matrix products that wait for nothing: what a second core gives on this machine."""
    matrix = np.ones((400, 400), np.float32)
    with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        for _ in range(1500):
            pool.submit(lambda: (matrix @ matrix)[0, 0])


def workers() -> None:
    """Four tiles of the default size and sweeps. The ways take turns, and their best counts."""
    from distributed import Client, LocalCluster

    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        header, _, labels = write_scene(Path(folder), 2 * MAX_TILE_SIDE)
        image = hb.open_image(header)
        labels = np.load(labels)[:300, :300]
        result = hb.fit(image[:300, :300], labels, seed=0, progress=False)
        predict = partial(result.predict, image, progress=False)
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        ways = {}
        for n in (1, 2):
            cluster = stack.enter_context(
                LocalCluster(n_workers=n, threads_per_worker=1, **options)
            )
            client = stack.enter_context(Client(cluster, set_as_default=False))
            ways["arithmetic", n] = partial(arithmetic, n)
            ways["threads", n] = partial(predict, cores=n)
            ways["cluster", n] = partial(predict, scheduler=client)
        rounds = []
        for _ in range(2):
            rounds.append({way: seconds(ways[way]) for way in sorted(ways)})
            print(*(f"{name} {n}: {t:.1f} s" for (name, n), t in rounds[-1].items()), flush=True)
    for name in ("arithmetic", "threads", "cluster"):
        one, two = (min(times[name, n] for times in rounds) for n in (1, 2))
        print(f"{name}: {one:.1f} s on one, {one / two:.2f} x as fast on two")


def seams() -> None:
    """Indian Pines, whose mosaic is the whole scene; then mirrored out, so that it is not."""
    image, truth = indian_pines()
    labels = np.nan_to_num(split_labels(truth, 0.1, 0)[0].values)
    for side in (145, 230):
        pad = (0, side - 145)
        scene = np.pad(image.values, (pad, pad, (0, 0)), "symmetric"), np.pad(labels, pad)
        fit, near = partial(hb.fit, *scene, progress=False), np.zeros((side, side), bool)
        for cut in cuts_of(side, MIN_TILE_SIDE)[1:]:
            near[cut.start - 2 : cut.start + 2] = near[:, cut.start - 2 : cut.start + 2] = True
        whole = [fit(seed=seed).classes.values for seed in range(4)]
        tiled = [fit(seed=seed, memory_limit="1MB").classes.values for seed in range(4, 8)]
        kinds = {"untiled": combinations(whole, 2), "tiled": product(whole, tiled)}
        for name, pairs in kinds.items():
            same = np.mean([first == second for first, second in pairs], 0)
            agreement = f"{same.mean():.1%}, {same[near].mean():.1%} at seams"
            print(f"{side} x {side}, untiled against {name}: {agreement}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hb.InputWarning)
    for part in (seams, workers, scaling):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
