"""What needs a fresh process: the time to the first draw, and peak memory at 600 x 600 x 438."""

import tempfile
from pathlib import Path

import numpy as np
from measuring import in_new_process

from pymc_hb.evaluation import synthetic_scene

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


def save_scene(folder: str, side: int, n_bands: int, *counts: int) -> int:
    scene = synthetic_scene((side, side), *counts, n_bands=n_bands)
    for name in ("image", "labels", "endmembers"):
        np.save(Path(folder, f"{name}.npy"), getattr(scene, name))
    return scene.image.nbytes


def quickest(*arguments: str) -> float:
    return min(in_new_process(*arguments)[0] for _ in range(4))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        save_scene(folder, 100, 413, 3, 3, 2)
        importing = quickest("-c", "import os, pymc; os._exit(0)")
        for preset in ("paper", "auto"):
            first = quickest("-c", FIRST_DRAW, folder, preset, "5")
            print(
                f"{preset}: first draw after {first:.2f} s, {first / importing:.1f} x import pymc"
            )
        cube = save_scene(folder, 600, 438, 7, 40, 6)
        for preset, draws in [("paper", "20"), ("paper", "200"), ("auto", "20"), ("auto", "100")]:
            peak = in_new_process("-c", FIT, folder, preset, draws)[1]
            print(
                f"{preset}, {draws} draws: the cube plus {(peak - cube) / 1e9:.2f} GB", flush=True
            )
