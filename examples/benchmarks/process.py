"""What needs a fresh process: the time to the first draw, and peak memory."""

import tempfile
from pathlib import Path

import numpy as np
from harness import Options
from measuring import in_new_process
from pages import table

from pymc_hb.evaluation import synthetic_scene

PRESETS = {"Paper": "paper", "Default": "auto"}
FIT = """
import sys, numpy as np, pymc_hb as hb
folder, preset, draws = sys.argv[1:]
image, labels, spectra = (np.load(f"{folder}/{x}.npy") for x in ("image", "labels", "endmembers"))
settings = {"preset": preset, "endmembers": spectra, "n_clusters": 40 if len(image) > 100 else None}
hb.fit(image, labels, draws=int(draws), tune=5, seed=0, progress=False, **settings)
"""
FIRST_DRAW = """
import os, custom_steps
step = custom_steps.GibbsSweep.step
custom_steps.GibbsSweep.step = lambda *arguments: (step(*arguments), os._exit(0))
""" + FIT.replace("seed=0", "chains=1")
LIBRARIES = """
import os, pymc, numba, pytensor.sparse, rasterio, scipy.ndimage, sklearn.tree, xarray
numba.core.registry.cpu_target.target_context.refresh()
os._exit(0)
"""


def save_scene(folder: str, side: int, n_bands: int, *counts: int) -> int:
    scene = synthetic_scene((side, side), *counts, n_bands=n_bands)
    for name in ("image", "labels", "endmembers"):
        np.save(Path(folder, f"{name}.npy"), getattr(scene, name))
    return scene.image.nbytes


def quickest(*arguments: str) -> float:
    return min(in_new_process(*arguments)[0] for _ in range(3))


def first_draw(options: Options) -> str:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        save_scene(folder, 30 if options.small else 100, 413, 3, 3, 2)
        importing = quickest("-c", "import os, pymc; os._exit(0)")
        ways = {
            f"The first draw of the {name.lower()} preset": (FIRST_DRAW, folder, preset, "5")
            for name, preset in PRESETS.items()
        }
        for name, arguments in (ways | {"The default's libraries alone": (LIBRARIES,)}).items():
            time = quickest("-c", *arguments)
            rows.append([name, f"{time:.1f} s", f"{importing:.1f} s", f"{time / importing:.1f} x"])
    return table(["Work", "Time", "`import pymc`", "Ratio"], rows)


def memory(options: Options) -> str:
    rows, sizes = [], (40, 438, 3, 3, 2) if options.small else (600, 438, 7, 40, 6)
    with tempfile.TemporaryDirectory() as folder:
        cube = save_scene(folder, *sizes)
        for name, draws in [("Paper", "20"), ("Default", "20"), ("Default", "100")]:
            _, peak = in_new_process("-c", FIT, folder, PRESETS[name], draws)
            rows.append([name, draws, f"{peak / cube:.2f} x", f"{(peak - cube) / 1e9:.2f} GB"])
    return table(["Preset", "Draws", "Peak, against the cube", "Beyond the cube"], rows)
