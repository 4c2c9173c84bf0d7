"""`predict` against a forest of 100 trees, and against its own full sampler, on all cores.

python predict.py [pines] [sentinel]. The second needs about 8 GB of disk in the temporary folder.
"""

import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import rasterio
from measuring import in_new_process, seconds
from sklearn.ensemble import RandomForestClassifier

import pymc_hb as hb
from pymc_hb.evaluation import indian_pines, kappa, split_labels

IMAGE, TRUTH = indian_pines()
TRAIN, TEST = (np.nan_to_num(np.asarray(part)).astype(int) for part in split_labels(TRUTH, 0.1, 0))


def forest_for(image: np.ndarray, labels: np.ndarray) -> RandomForestClassifier:
    return RandomForestClassifier(random_state=0, n_jobs=-1).fit(
        image[labels > 0], labels[labels > 0]
    )


def calibration_error(result: hb.Result) -> float:
    sure = result.class_probabilities.values[TEST > 0].max(1)
    gaps = sure - (result.classes.values == TEST)[TEST > 0]
    return abs(np.bincount((sure * 10).astype(int).clip(max=9), gaps)).sum() / len(gaps)


def pines() -> None:
    image = IMAGE.values
    result, forest = hb.fit(image, TRAIN, seed=0, progress=False), forest_for(image, TRAIN)
    for full in (False, True):
        found = result.predict(image, full=full, progress=False)
        score, error = kappa(TEST, found.classes), calibration_error(found)
        print(f"full={full}: kappa {score:.3f}, calibration error {error:.3f}")
    large = np.tile(image, (4, 4, 1))
    ways = (
        partial(result.predict, large, progress=False),
        partial(forest.predict_proba, large.reshape(580**2, -1)),
    )
    ours, theirs = np.min([[seconds(way) for way in ways] for _ in range(2)], 0)
    print(
        f"580 x 580 x 200: {ours:.1f} s, forest {theirs:.2f} s: {ours / theirs:.1f} x", flush=True
    )


def sentinel() -> None:
    """Indian Pines averaged to 10 bands and 6 classes, mirrored out, with fresh noise."""
    image = IMAGE.values.reshape(145, 145, 10, -1).mean(-1)
    labels = np.where(TRAIN > 0, TRAIN % 6 + 1, 0)
    result, forest = hb.fit(image, labels, seed=0, progress=False), forest_for(image, labels)
    rng = np.random.default_rng(0)
    for side in (1736, 5490):
        index, theirs = np.pad(np.arange(145), (0, side - 145), "symmetric"), 0.0
        with tempfile.TemporaryDirectory() as folder:
            result.save(run := Path(folder, "run.nc"))
            with rasterio.open(
                scene := Path(folder, "scene.tif"),
                "w",
                "GTiff",
                side,
                side,
                10,
                dtype="int16",
                tiled=True,
            ) as file:
                for top in range(0, side, 256):
                    strip = image[index[top : top + 256]][:, index]
                    strip += 5 * rng.standard_normal(strip.shape, "f4")
                    file.write(
                        strip.transpose(2, 0, 1).astype("i2"),
                        window=((top, top + len(strip)), (0, side)),
                    )
                    theirs += seconds(partial(forest.predict_proba, strip.reshape(-1, 10)))
            command = (
                "predict",
                str(run),
                str(scene),
                "--out",
                f"{folder}/out",
                "--memory-limit",
                "2GB",
            )
            ours, peak = in_new_process(
                "-c", "from pymc_hb.cli import main; exit(main())", *command
            )
        print(
            f"{side} x {side} x 10: {ours:.0f} s, peak {peak / 1e9:.2f} GB; forest {theirs:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (pines, sentinel):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
