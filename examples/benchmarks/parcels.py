"""A class for each parcel, beside a majority vote; and what the user's own features do."""

import importlib.util
import runpy
import time
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from harness import ROOT, Options, remembered, spread
from map_labels import MapCase, load_case, map_names
from pages import table
from scoring import calibration_error
from whole_maps import fitted, result_scores

SCENES = ("flanders_2018", "loveda_0", "muufl_building", "oem_houston", "urban")
LABELS = ("drawn", "sloppy", "points")


def _judged(case: MapCase, parcels: np.ndarray, seed: int) -> dict[str, list]:
    found = fitted(case, seed).classify_parcels(parcels * (case.truth > 0)).dropna()
    truth = np.array([np.bincount(case.truth[parcels == n])[1:].argmax() + 1 for n in found.index])
    vote = found.filter(like="share_").idxmax(axis=1).str.removeprefix("share_").astype(int)
    return {
        "ours": (found["class_id"] == truth).tolist(),
        "vote": (vote == truth).tolist(),
        "probability": found["probability"].tolist(),
    }


def _measure(data: Path, scene: str, kind: str, seed: int) -> list[dict]:
    with np.load(data / "maps" / f"{scene}.npz") as file:
        parcels = file["polygon"].astype(int).clip(0)
    found = remembered(_judged, load_case(data, scene, kind, seed), parcels, seed)
    return pd.DataFrame(found).assign(scene=f"`{scene}`").to_dict("records")


def against_vote(options: Options) -> str:
    cases = product(options.among(SCENES), LABELS, options.seeds)
    records = pd.DataFrame(spread(_measure, cases, options))
    rows = [
        [
            name,
            len(x),
            *x[["ours", "vote", "probability"]].mean(),
            calibration_error(x["probability"].to_numpy(), x["ours"].to_numpy()),
        ]
        for name, x in [*records.groupby("scene"), ("All", records)]
    ]
    header = "Scene", "Parcels judged", "Right", "Right by the vote", "Mean probability"
    return table([*header, "Calibration error"], rows)


def cost(options: Options) -> str:
    import geopandas as gpd

    case, side = load_case(options.data, "loveda_0", "drawn", 0), 32 if options.small else 317
    image = np.tile(case.image, (4, 4, 1))[: 4 * side, : 4 * side].astype("f4")
    result, start = fitted(case, 0), time.perf_counter()
    mapped = result.predict(image, maps=["classes", "class_probabilities"], progress=False)
    mapping = time.perf_counter() - start
    y, x = 4.0 * np.indices((side, side)).reshape(2, -1)
    parcels = gpd.GeoDataFrame(geometry=shapely.box(x, -y - 4, x + 4, -y))
    start = time.perf_counter()
    count, taken = len(mapped.classify_parcels(parcels)), time.perf_counter() - start
    row = [f"{count:,}", f"{mapping:.1f} s", f"{taken:.1f} s", f"{taken / mapping:.2f} x"]
    return table(["Polygons", "Mapping", "Classifying them", "Ratio"], [row])


def _kappas(case: MapCase, seed: int, has_network: bool) -> list[float]:
    features = [None, np.random.default_rng(seed).normal(size=(*case.truth.shape, 8))]
    if has_network:
        features.append(runpy.run_path(str(ROOT / "examples/embedding.py"))["embed"](case.image))
    return [result_scores(case, fitted(case, seed, features=x))["kappa"] for x in features]


def _measure_features(data: Path, scene: str, seed: int) -> list[dict]:
    has_network = importlib.util.find_spec("transformers") is not None
    plain, *others = remembered(_kappas, load_case(data, scene, "drawn", seed), seed, has_network)
    gains = dict(zip(["With noise", "With DINOv2"], np.subtract(others, plain), strict=False))
    return [{"Scene": f"`{scene}`", "Kappa": plain, **gains}]


def features(options: Options) -> str:
    cases = product(options.among(map_names(options.data)), options.seeds)
    means = pd.DataFrame(spread(_measure_features, cases, options)).groupby("Scene").mean()
    means.loc["Mean"] = means.mean()
    rows = [[n, kappa, *(f"{x:+.3f}" for x in gains)] for n, kappa, *gains in means.itertuples()]
    return table(["Scene", *means], rows)
