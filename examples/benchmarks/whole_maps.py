"""The whole map that `fit` gives, edges and mixed pixels included, beside the peers'."""

from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd
import peers
from harness import CLASS_MAPS, OURS, Options, remembered, spread
from map_labels import KINDS, MapCase, load_case, map_names
from pages import beside, table
from scoring import map_scores

import pymc_hb as hb


def fitted(case: MapCase, seed: int, **settings: Any) -> hb.Result:
    running = {"maps": CLASS_MAPS, "seed": seed, "cores": 1, "progress": False}
    return hb.fit(case.image, case.given, old_map=case.old_map, **running, **settings)


def result_scores(case: MapCase, result: hb.Result) -> dict[str, float]:
    chances = result.class_probabilities
    return map_scores(case.truth, case.labels, chances["class_id"].values, chances.values)


def _ours(case: MapCase, seed: int) -> dict[str, float]:
    return result_scores(case, fitted(case, seed))


def _measure(data: Path, scene: str, kind: str, seed: int) -> list[dict]:
    case = load_case(data, scene, kind, seed)
    found = remembered(peers.on_whole_map, case, is_peer=True)
    found[OURS] = remembered(_ours, case, seed)
    return [
        {"scene": scene, "kind": kind, "seed": seed, "method": m, **x} for m, x in found.items()
    ]


def _records(options: Options) -> pd.DataFrame:
    cases = product(options.among(map_names(options.data)), KINDS, options.seeds)
    return pd.DataFrame(spread(_measure, cases, options))


def summary(options: Options) -> str:
    rows = []
    for (kind, seed), records in _records(options).groupby(["kind", "seed"], sort=False):
        means = records.groupby("method").mean(numeric_only=True)
        ours, others = means.loc[OURS], means.drop(OURS)
        best = f"{others['kappa'].max():.3f} ({others['kappa'].idxmax()})"
        edges = ours["edges"], others["edges"].max()
        rows.append([kind.capitalize(), seed, ours["kappa"], best, *edges, ours["calibration"]])
    header = "Labels", "Seed", "Kappa", "Best peer", "At edges", "Best peer at edges"
    return table([*header, "Calibration error"], rows)


def by_scene(options: Options) -> str:
    kappa = _records(options).pivot_table("kappa", ["kind", "scene"], "method")
    best = kappa.drop(columns=OURS).groupby("kind").mean().idxmax(axis=1)
    rows = [
        [f"`{scene}`", *(beside(*kappa.loc[(kind, scene), [OURS, best[kind]]]) for kind in KINDS)]
        for scene in kappa.index.unique("scene")
    ]
    return table(["Scene", *map(str.capitalize, KINDS)], rows)


def _with_and_without(data: Path, scene: str, seed: int) -> list[dict]:
    case = load_case(data, scene, "both", seed)
    kappas = [remembered(_ours, x, seed)["kappa"] for x in (case, case._replace(old_map=None))]
    return [{"scene": f"`{scene}`", "seed": seed, "both": kappas[0], "alone": kappas[1]}]


def old_map_gain(options: Options) -> str:
    scenes = options.among(x for x in map_names(options.data) if x.startswith("chesapeake"))
    records = spread(_with_and_without, product(scenes, options.seeds), options)
    rows = [[*x.values(), f"{x['both'] - x['alone']:+.3f}"] for x in records]
    return table(["Scene", "Seed", "Old map and polygons", "Polygons alone", "Gain"], rows)
