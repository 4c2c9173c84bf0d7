"""`fit` beside the peers, on test polygons of scenes whose training labels are partly wrong."""

from collections.abc import Iterable
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import peers
from harness import CLASS_MAPS, OURS, Options, remembered, spread
from map_labels import with_patches
from pages import beside, table
from polygon_labels import Split, load_splits, scene_names, training_labels
from scoring import pixel_scores
from sklearn.metrics import average_precision_score, roc_auc_score

import pymc_hb as hb

KINDS = {"clean": "Clean", "polygons": "Wrong polygons", "pixels": "Wrong pixels"}


def _ours(split: Split, labels: np.ndarray, kind: str, seed: int) -> dict[str, float]:
    # Wrong pixels come as a raster, which does not say what was drawn together.
    given = labels if kind == "pixels" else with_patches(labels, split.polygons)
    result = hb.fit(split.image, given, maps=CLASS_MAPS, seed=seed, cores=1, progress=False)
    known, tested = labels > 0, split.test > 0
    truth, ids = split.test[tested], np.unique(labels[known])
    if kind == "unseen":
        return {"novelty": roc_auc_score(~np.isin(truth, ids), result.novelty.values[tested])}
    figures = pixel_scores(truth, ids, result.class_probabilities.values[tested])
    if kind == "polygons":
        doubt = np.nan_to_num(result.label_error.values[known])
        each = pd.DataFrame({"wrong": (labels != split.train)[known], "doubt": doubt})
        means = each.groupby(split.polygons[known]).mean()
        figures["precision"] = average_precision_score(means["wrong"] > 0, means["doubt"])
    return figures | {"passes": float(result.diagnostics().ok)}


def _measure(data: Path, scene: str, kind: str, seed: int) -> list[dict]:
    splits, records = load_splits(data, scene, seed), []
    if kind == "unseen" and len(np.unique(splits[0].train[splits[0].train > 0])) < 3:
        return []
    for turn, split in enumerate(splits[:1] if kind == "pixels" else splits):
        labels = training_labels(split, kind, np.random.default_rng([seed, turn, 1]))
        rivals = peers.on_unseen_class if kind == "unseen" else peers.on_polygons
        found = remembered(rivals, split, labels, is_peer=True)
        found[OURS] = remembered(_ours, split, labels, kind, seed)
        case = {"kind": kind, "seed": seed, "scene": scene}
        records += [{**case, "method": method, **x} for method, x in found.items()]
    return records


def _by_scene(options: Options, kinds: Iterable[str]) -> pd.DataFrame:
    """Means over each scene's splits, so that every scene counts the same."""
    cases = product(options.among(scene_names(options.data)), kinds, options.seeds)
    records = pd.DataFrame(spread(_measure, cases, options))
    return records.groupby(["kind", "seed", "method", "scene"]).mean()


def summary(options: Options) -> str:
    means, rows = _by_scene(options, KINDS).groupby(["kind", "seed", "method"]).mean(), []
    for kind, seed in product(KINDS, options.seeds):
        ours, others = means.loc[kind, seed, OURS], means.loc[(kind, seed), "kappa"].drop(OURS)
        kappas = ours["kappa"], f"{others.max():.3f} ({others.idxmax()})", others["forest"]
        rest = ours["brier"], ours["calibration"], f"{ours['passes']:.0%}"
        rows.append([KINDS[kind], seed, *kappas, *rest])
    header = "Labels", "Seed", "Kappa", "Best peer", "Forest", "Brier score", "Calibration error"
    return table([*header, "Pass `diagnostics()`"], rows)


def by_scene(options: Options) -> str:
    kappa = _by_scene(options, KINDS).pivot_table("kappa", ["scene", "kind"], "method")
    rows = [
        [f"`{scene}`", *(beside(*kappa.loc[(scene, kind), [OURS, "forest"]]) for kind in KINDS)]
        for scene in kappa.index.unique("scene")
    ]
    return table(["Scene", *KINDS.values()], rows)


def _finding(options: Options, kind: str, figure: str, names: dict[str, str]) -> str:
    means = _by_scene(options, [kind]).pivot_table(figure, "method", "seed")
    rows = [[name, *means.loc[method]] for method, name in names.items()]
    return table(["Method", *(f"Seed {seed}" for seed in means.columns)], rows)


def wrong_polygons(options: Options) -> str:
    names = {OURS: "`label_error`", "bagged trees": "Bagged trees"}
    return _finding(options, "polygons", "precision", names)


def novelty(options: Options) -> str:
    names = {OURS: "`novelty`", "nearest label": "Distance to the nearest label"}
    return _finding(options, "unseen", "novelty", names)
