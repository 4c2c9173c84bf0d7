"""Whether the sub-types of merged classes are the classes that were merged."""

import numpy as np
from harness import Options
from map_labels import draw_polygons, with_patches
from pages import table
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import pymc_hb as hb

MERGED = {
    "muufl_building": [[1, 2], [4, 6]],
    "jasper": [[1, 3, 4]],
    "urban": [[2, 3]],
    "isprs_vaihingen": [[1, 2], [3, 4]],
    "berlin_hymap": [[1, 2], [3, 4]],
}


def _mixture(spectra: np.ndarray) -> np.ndarray:
    rows = PCA(min(6, spectra.shape[1]), whiten=True, random_state=0).fit_transform(spectra)
    some = rows[:: len(rows) // 1000 + 1]
    fits = (GaussianMixture(size, n_init=2, random_state=0).fit(some) for size in range(1, 7))
    return min(fits, key=lambda fit: fit.bic(some)).predict(rows)


def merged_classes(options: Options) -> str:
    rows = []
    for name in options.among(MERGED):
        with np.load(options.data / "maps" / f"{name}.npz") as scene:
            image, truth = scene["image"].astype(float), scene["truth"].astype(int)
        labels, polygons = draw_polygons(truth, 5, 0, np.random.default_rng(0))
        for group in MERGED[name]:
            labels[np.isin(labels, group)] = group[0]
        result = hb.fit(image, with_patches(labels, polygons), seed=0, progress=False)
        parts = [np.isin(truth, group) & np.isfinite(image).all(-1) for group in MERGED[name]]
        ours = [adjusted_rand_score(truth[p], result.clusters.values[p]) for p in parts]
        theirs = [adjusted_rand_score(truth[p], _mixture(image[p])) for p in parts]
        rows.append([name, float(np.mean(ours)), float(np.mean(theirs))])
    return table(["Scene", "Sub-types", "Gaussian mixture"], rows)
