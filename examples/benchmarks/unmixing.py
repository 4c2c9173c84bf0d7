"""The tables of docs/unmixing.md, from a folder of the public data that the page lists.

python unmixing.py FOLDER [simulated] [targets] [extraction] [scenes]
"""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import io, ndimage, optimize, special

import pymc_hb as hb

SIDE, MATERIALS, SEEDS = 60, 4, 3
KINDS = ["none", "shape", "brightness of each", "shade", "shape and shade", "offset", "bundles"]
fit = partial(hb.fit, progress=False)


def constrained(pixels: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Fully constrained least squares: one heavy extra equation makes the sum one."""
    heavy = 1e3 * np.linalg.norm(spectra)
    design = np.vstack([spectra.T, np.full(len(spectra), heavy)])
    rows = [
        optimize.nnls(design, np.append(y, heavy))[0] for y in pixels.reshape(-1, len(spectra.T))
    ]
    return np.reshape(rows, (*pixels.shape[:-1], -1))


def berlin_library(folder: Path) -> dict[str, np.ndarray]:
    spectra = np.fromfile(folder / "lib_berlin/library_berlin.sli").reshape(-1, 177) / 1e4
    names = pd.read_csv(folder / "lib_berlin/library_berlin.csv")["level_3"]
    return {name: spectra[names == name] for name in names.unique()}


def mixed_scene(folder: Path, kind: str, seed: int) -> tuple[np.ndarray, ...]:
    """An image at 35 dB, its library and its true abundances."""
    rng, each = np.random.default_rng(seed), (SIDE, SIDE, MATERIALS)
    library = np.loadtxt(folder / "lib_dobigeon/endmembers.txt", skiprows=1)[::8, -6:].T
    library = rng.permutation(library)[:MATERIALS]
    curves = ndimage.gaussian_filter1d(rng.normal(size=(*each, library.shape[1])), 10)
    curves /= curves.std()
    spectra = (
        library * (1 + 0.05 * ("shape" in kind) * curves) + 0.015 * (kind == "offset") * curves
    )
    if kind == "brightness of each":
        spectra *= rng.lognormal(0, 0.1, (*each, 1))
    if "shade" in kind:
        spectra *= rng.uniform(0.6, 1.1, (SIDE, SIDE, 1, 1))
    if kind == "bundles":
        bundles = [berlin_library(folder)[name] for name in ("roof", "tree", "soil", "pavement")]
        library = np.array([bundle.mean(0) for bundle in bundles])
        drawn = np.stack([rng.choice(bundle, (SIDE, SIDE)) for bundle in bundles], 2)
        spectra = library + 0.3 * (drawn - library)
    fields = ndimage.gaussian_filter(rng.normal(size=each), 4, axes=(0, 1))
    truth = special.softmax(2 * fields / fields.std() + rng.normal(0, 0.4, each), -1)
    image = np.einsum("yxr,yxrd->yxd", truth, spectra)
    return rng.normal(image, np.sqrt(np.mean(image**2)) * 10**-1.75), library, truth


def scored(result: hb.Result, peer: np.ndarray, truth: np.ndarray, where: object = ...) -> dict:
    found, low, high = (
        x.values[where] for x in (result.abundances, result.abundances_low, result.abundances_high)
    )
    return {
        "error": abs(found - truth).mean(),
        "least squares": abs(peer - truth).mean(),
        "held": np.mean((low <= truth) & (truth <= high)),
    }


def simulated(folder: Path) -> Iterator[tuple[str, dict]]:
    for kind in KINDS:
        rows = []
        for seed in range(SEEDS):
            image, library, truth = mixed_scene(folder, kind, seed)
            result = fit(image, endmembers=library, seed=seed)
            rows.append(scored(result, constrained(image, library), truth))
        yield kind, pd.DataFrame(rows).mean().to_dict()


def targets(folder: Path) -> Iterator[tuple[str, dict]]:
    """The four largest squares of each of HySU's five materials, and Berlin's mapped cover."""
    scene = np.load(folder / "targets/hysu.npz")
    image = scene["image"] / 1e4
    squares = (scene["groups"] == np.arange(1, 5)[:, None, None])[..., None] & scene["masks"][
        ..., :5
    ]

    def error(abundances: np.ndarray) -> float:
        return abs((squares * abundances[..., :5]).sum((1, 2)) / scene["areas"][:4] - 1).mean()

    for name in ("library", "field_library"):
        library = scene[name] / (1e4 if scene[name].max() > 100 else 1)
        ours = [
            error(fit(image, endmembers=library, seed=s).abundances.values) for s in range(SEEDS)
        ]
        peer = error(constrained(image, library))
        yield f"HySU, {name}", {"error": np.mean(ours), "worst": max(ours), "least squares": peer}

    scene, bundles = np.load(folder / "scenes/berlin_enmap.npz"), berlin_library(folder)
    order = ("roof", "pavement", "low vegetation", "tree", "soil", "water")
    image, library = scene["image"] / 1e4, np.array([bundles[name].mean(0) for name in order])
    mapped = (scene["fractions"].sum(-1) > 0.5) & np.isfinite(image).all(-1)
    truth = scene["fractions"][mapped] / scene["fractions"][mapped].sum(1, keepdims=True)
    result = fit(image, endmembers=library, seed=0)
    yield "Berlin, mean spectra", scored(result, constrained(image[mapped], library), truth, mapped)


def extraction(folder: Path) -> Iterator[tuple[str, dict]]:
    pixels = io.loadmat(folder / "jasper_ridge/jasperRidge2_R198.mat")["Y"].T / 5000
    reference = io.loadmat(folder / "jasper_ridge/end4.mat")
    for preset in ("auto", "paper"):
        result = fit(pixels.reshape(100, 100, -1), endmembers=4, preset=preset, seed=0)
        pair = reference["M"].T, result.endmembers.values
        known, found = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in pair)
        angles = np.arccos(known @ found.T)
        angle = angles[optimize.linear_sum_assignment(angles)].mean()
        yield preset, {"angle": angle, "passes": result.diagnostics().ok}


def scenes(folder: Path) -> Iterator[tuple[str, dict]]:
    for path in sorted((folder / "scenes").glob("*.npz")):
        first, second = (fit(np.load(path)["image"], seed=seed) for seed in (0, 1))
        row = {
            "passes": first.diagnostics().ok + second.diagnostics().ok,
            "mean sd": float(first.abundance_sd.mean()),
            "between seeds": float(abs(first.abundances - second.abundances).mean()),
        }
        yield path.stem, row


if __name__ == "__main__":
    if len(sys.argv) < 2 or not Path(sys.argv[1]).is_dir():
        sys.exit(__doc__)
    for table in (simulated, targets, extraction, scenes):
        if table.__name__ in sys.argv[2:] or len(sys.argv) == 2:
            rows = pd.DataFrame.from_dict(dict(table(Path(sys.argv[1]))), "index")
            print(rows.round(4).to_string(), end="\n\n", flush=True)
