"""The change that `fit` finds between two dates, beside two ways of taking a difference."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from harness import OURS, Options, remembered, spread
from pages import table
from peer_features import blurred
from scipy import ndimage
from sklearn.cluster import KMeans
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.metrics import cohen_kappa_score, roc_auc_score

import pymc_hb as hb

UNKNOWN, SAME, CHANGED = range(3)
DISCS, RADIUS, BLUR = 25, 5, 0.7


class Dates(NamedTuple):
    before: np.ndarray
    after: np.ndarray
    old_map: np.ndarray
    change: np.ndarray


def _standardised(image: np.ndarray) -> np.ndarray:
    return (image - image.mean((0, 1))) / image.std((0, 1))


def taizhou(data: Path) -> Dates:
    """It has no class map, so clusters of the first date stand in for one."""
    with np.load(data / "change" / "taizhou.npz") as scene:
        before, after, change = (scene[name] for name in ("image", "image2", "change"))
    pixels = _standardised(before.astype(float)).reshape(change.size, -1)
    clusters = KMeans(6, n_init=3, random_state=0).fit(pixels[::10]).predict(pixels)
    old_map = 1 + clusters.reshape(change.shape)
    return Dates(before.astype(float), after.astype(float), old_map, change)


def slovenia(data: Path) -> Dates:
    """Two seasons of one year. In the second, discs are copied in from elsewhere."""
    with np.load(data / "maps" / "slovenia.npz") as scene:
        before, _, later = np.split(scene["image"].astype(float), 3, -1)
        old = scene["truth"].astype(int)
    rng, places = np.random.default_rng(0), np.indices(old.shape)
    sources, is_copied = places.copy(), np.zeros(old.shape, bool)
    for _ in range(DISCS):
        y, x = (rng.integers(side) for side in old.shape)
        disc = np.hypot(places[0] - y, places[1] - x) < RADIUS
        sources[:, disc] = ((places[:, disc].T - rng.integers(old.shape)) % old.shape).T
        is_copied |= disc
    new = old[tuple(sources)]
    change = np.where(new != old, CHANGED, np.where(is_copied, UNKNOWN, SAME))
    return Dates(before, later[tuple(sources)], old, np.where(old * new > 0, change, UNKNOWN))


SCENES = {"taizhou": taizhou, "slovenia": slovenia}


def _image_difference(dates: Dates) -> np.ndarray:
    steps = _standardised(dates.after) - _standardised(dates.before)
    sizes = ndimage.gaussian_filter(np.linalg.norm(steps, axis=-1), BLUR)
    groups = KMeans(2, n_init=3, random_state=0).fit(sizes.reshape(-1, 1))
    return sizes / (sizes + groups.cluster_centers_.mean())


def _map_difference(dates: Dates) -> np.ndarray:
    old, maps = dates.old_map, []
    some = np.random.default_rng(0).permutation(np.flatnonzero(old))[:5000]
    for image in (dates.before, dates.after):
        pixels = image.reshape(old.size, -1)
        trees = ExtraTreesClassifier(50, min_samples_leaf=5, random_state=0)
        chances = trees.fit(pixels[some], old.flat[some]).predict_proba(pixels)
        maps.append(blurred(chances.reshape(*old.shape, -1), BLUR))
    # Above a half where the class differs; the distance only ranks pixels on either side of that.
    return 0.5 * (maps[0].argmax(-1) != maps[1].argmax(-1)) + abs(maps[0] - maps[1]).sum(-1) / 4.1


def _ours(dates: Dates) -> np.ndarray:
    given = {"old_map": dates.old_map, "old_image": dates.before}
    running = {"maps": ["change_probability"], "seed": 0, "cores": 1, "progress": False}
    return hb.fit(dates.after, **given, **running).change_probability.values


METHODS = {
    OURS: _ours,
    "Difference of images": _image_difference,
    "Difference of maps": _map_difference,
}


def _scores(dates: Dates, method: str) -> dict[str, float]:
    known = dates.change != UNKNOWN
    truth, chances = dates.change[known] == CHANGED, METHODS[method](dates)[known]
    called = chances > 0.5
    return {
        "Kappa": cohen_kappa_score(truth, called),
        "Unchanged, called changed": called[~truth].mean(),
        "Changed, found": called[truth].mean(),
        "Area under the ROC curve": roc_auc_score(truth, chances),
    }


def _measure(data: Path, scene: str) -> list[dict]:
    dates = SCENES[scene](data)
    return [{"Scene": f"`{scene}`", "Method": m, **remembered(_scores, dates, m)} for m in METHODS]


def detection(options: Options) -> str:
    records = spread(_measure, [(scene,) for scene in options.among(SCENES)], options)
    return table(list(records[0]), [list(record.values()) for record in records])
