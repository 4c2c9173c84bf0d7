"""Indian Pines: one setting changed, and the fields that hold no label."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from harness import Options, remembered, spread
from pages import table
from polygon_labels import load_splits

import pymc_hb as hb
from pymc_hb.evaluation import RandomForest, corrupt_labels, indian_pines, kappa, split_labels
from pymc_hb.evaluation.indian_pines import by_cover, split_fields, with_wrong_polygons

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


def _on_other_fields(_: Path, seed: int) -> list[dict]:
    image, truth = indian_pines()
    right, test = split_fields(by_cover(truth), seed)
    no_place = pm.Gamma.dist(8, 8 / np.array([0.4, 0.32, 0.24, 0.04, 0.0001]))
    records = []
    for kind, labels in {
        "Right": right,
        "A fifth wrong": with_wrong_polygons(right, 0.2, seed),
    }.items():
        result = hb.fit(image, labels, maps=["classes"], seed=0, cores=1, progress=False)
        maps = {
            "The default": result,
            "Without place": result.refit(priors={"evidence_weights": no_place}, progress=False),
            "Forest": RandomForest(100)(image, labels),
        }
        records.append({"Polygons": kind} | {n: kappa(test, x.classes) for n, x in maps.items()})
    return records


def other_fields(options: Options) -> str:
    splits = [(seed,) for seed in range(1 if options.small else 8)]
    kappas = pd.DataFrame(spread(_on_other_fields, splits, options)).groupby("Polygons", sort=False)
    return table(["Polygons", *(means := kappas.mean())], list(map(list, means.itertuples())))


PAPER_CHANGES = {
    "None": {},
    "`class_proportions` equal": {"class_proportions": [1] * 16},
    "`beta_classes=1.6`": {"beta_classes": 1.6},
    "`neighbours=8`": {"neighbours": 8},
    "`n_features=8, smoothing=2`": {"n_features": 8, "smoothing": 2},
    "Those, equal shares and 8 neighbours": {
        "n_features": 8,
        "smoothing": 2,
        "neighbours": 8,
        "class_proportions": [1] * 16,
    },
}


def paper_settings(options: Options) -> str:
    (image, train, test), rows = pines(), []
    for name, change in list(PAPER_CHANGES.items())[: 1 if options.small else None]:
        result = hb.fit(image, train, preset="paper", draws=250, seed=0, progress=False, **change)
        is_tested = test > 0
        counts = pd.crosstab(result.clusters.values[is_tested], test[is_tested])
        purity = counts.max(axis=1).sum() / is_tested.sum()
        rows.append([name, kappa(test, result.classes), f"{purity:.0%}"])
    return table(["Change", "Kappa", "Pixels in their cluster's commonest class"], rows)


def paper_seeds(options: Options) -> str:
    split = load_splits(options.data, "salinas_a", 0)[0]
    truth = split.train + split.test
    lettuces = np.unique(truth)[-4:]
    scenes = {"salinas_a": (split.image, np.where(np.isin(truth, lettuces), lettuces[0], truth))}
    for name in () if options.small else ("jasper", "urban", "muufl_building"):
        with np.load(options.data / "maps" / f"{name}.npz") as scene:
            scenes[name] = scene["image"].astype(float), scene["truth"].astype(int)
    rows = []
    for name, (image, truth) in scenes.items():
        train, test = split_labels(truth, 0.05, 0)
        fits = (
            hb.fit(image, train, preset="paper", seed=seed, progress=False) for seed in range(4)
        )
        kappas = [kappa(test, result.classes) for result in fits]
        rows.append([name, min(kappas), max(kappas), float(np.ptp(kappas))])
    return table(["Scene", "Lowest kappa", "Highest", "Span"], rows)
