"""One kept sweep of the paper's model through `fit`, against the cost of its random numbers."""

from functools import partial

import numpy as np
from harness import Options
from measuring import kept_sweep_seconds, seconds
from pages import table

import pymc_hb as hb
from pymc_hb.evaluation import synthetic_scene


def floor_seconds(pixels: int, n_endmembers: int) -> float:
    """NumPy's time for P × R normals and 2 P uniforms."""
    rng = np.random.default_rng(0)
    draw = lambda: (rng.standard_normal(pixels * n_endmembers), rng.random(2 * pixels))  # noqa: E731
    return float(np.median([seconds(draw) for _ in range(40)]))


def against_floor(options: Options) -> str:
    rows, sizes = [], [(40, 3, 3, 2)] if options.small else [(200, 9, 12, 5), (600, 7, 40, 6)]
    for side, n_endmembers, n_clusters, n_classes in sizes:
        scene = synthetic_scene((side, side), n_endmembers, n_clusters, n_classes, n_bands=50)
        settings = {"preset": "paper", "endmembers": scene.endmembers, "n_clusters": n_clusters}
        fit = partial(hb.fit, scene.image, scene.labels, chains=1, tune=10, draws=40, **settings)
        ways = [partial(floor_seconds, side**2, n_endmembers)] + [
            partial(kept_sweep_seconds, partial(fit, cores=cores, seed=0, progress=False))
            for cores in (1, 2)
        ]
        # A shared machine's speed drifts, so they take turns, and the best of each counts.
        floor, *ours = np.min([[way() for way in ways] for _ in range(3)], 0)
        name = f"{side} x {side}, R {n_endmembers}, K {n_clusters}, J {n_classes}"
        rows.append([name, f"{1e3 * floor:.1f} ms", *(f"{x / floor:.2f} x" for x in ours)])
    return table(["Scene", "Floor", "One core", "Two cores"], rows)
