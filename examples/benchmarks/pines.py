"""Indian Pines with a tenth of its labels, and one setting changed."""

from pathlib import Path

import numpy as np
from harness import Options, remembered, spread
from pages import table

import pymc_hb as hb
from pymc_hb.evaluation import corrupt_labels, indian_pines, kappa, split_labels

CHANGES = [
    {},
    {"screen_patches": False},
    {"beta_classes": 0.5},
    {"exact": True},
]


def pines(share: float = 0.1) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The image, a random `share` of each class's labels, and the rest."""
    image, truth = indian_pines()
    train, test = (np.nan_to_num(np.asarray(x)).astype(int) for x in split_labels(truth, share, 0))
    return image.values, train, test


def _kappas(change: dict) -> list[float]:
    image, train, test = pines()
    sweeps = {
        "maps": ["classes"],
        "chains": 1,
        "draws": 40,
        "tune": 20,
        "seed": 0,
        "cores": 1,
        "progress": False,
    }
    kinds = train, corrupt_labels(train, 0.4, 0), corrupt_labels(train, 0.2, 0, patch_size=8)
    return [kappa(test, hb.fit(image, labels, **sweeps, **change).classes) for labels in kinds]


def _measure(_: Path, change: dict) -> list[dict]:
    name = ", ".join(f"`{key}={value}`" for key, value in change.items()) or "None"
    return [{"name": name, "kappas": remembered(_kappas, change)}]


def settings(options: Options) -> str:
    changes = CHANGES[-1:] if options.small else CHANGES
    rows = [[x["name"], *x["kappas"]] for x in spread(_measure, [(c,) for c in changes], options)]
    return table(["Change", "Clean", "Points wrong", "Squares wrong"], rows)
