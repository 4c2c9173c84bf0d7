"""The points that a result proposes: to estimate areas from, and to label next."""

from itertools import product
from pathlib import Path

import numpy as np
from harness import Options, remembered, spread
from map_labels import MapCase, load_case
from pages import table
from whole_maps import fitted, result_scores

SCENES = ("berlin_hymap", "jasper", "slovenia")
CHECKED, ROUNDS, A_ROUND = 300, 3, 20


def _known_part(data: Path, scene: str) -> MapCase:
    """Pixels without a truth are left out, since nobody could answer for a point there."""
    case = load_case(data, scene, "drawn", 0)
    return case._replace(image=np.where(case.truth[..., None] > 0, case.image, np.nan))


def _proportional_widths(mapped: np.ndarray, truth: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """The stratified estimator's, in pixels, with points in proportion to the mapped classes."""
    strata = [truth[mapped == j] for j in np.unique(mapped)]
    variance = sum(len(x) / len(truth) * (x[:, None] == ids).var(0) for x in strata)
    return 2 * 1.96 * len(truth) * np.sqrt(variance * (1 / CHECKED - 1 / len(truth)))


def _intervals(case: MapCase, repeats: int) -> list[float]:
    result, truth = fitted(case, 0), case.truth
    ids, areas = np.unique(truth[truth > 0], return_counts=True)
    bounds = []
    for seed in range(repeats):
        points = result.validation_points(CHECKED, seed=seed)
        points["truth"] = truth[points["row"], points["col"]]
        bounds.append(result.estimate_areas(points).loc[ids, ["low", "high"]].to_numpy(float).T)
    low, high = np.stack(bounds, 1)
    usual = _proportional_widths(result.classes.values[truth > 0], truth[truth > 0], ids)
    return [((low <= areas) & (areas <= high)).mean(), ((high - low) / usual).mean()]


def _measure_areas(data: Path, scene: str, repeats: int) -> list[dict]:
    held, width = remembered(_intervals, _known_part(data, scene), repeats)
    return [{"scene": f"`{scene}`", "held": f"{held:.0%}", "width": f"{width:.2f}"}]


def areas(options: Options) -> str:
    cases = [(scene, 10 if options.small else 200) for scene in options.among(SCENES)]
    rows = [list(record.values()) for record in spread(_measure_areas, cases, options)]
    return table(["Scene", "The 95% intervals hold the truth", "Their width"], rows)


def _reached(case: MapCase, margin: float, repeats: int) -> list[float]:
    """The points, the widest class's half interval as a share of the map, and the coverage."""
    result, truth, found = fitted(case, 0), case.truth, []
    ids, areas = np.unique(truth[truth > 0], return_counts=True)
    for seed in range(repeats):
        points = result.validation_points(margin=margin, seed=seed)
        points["truth"] = truth[points["row"], points["col"]]
        low, high = result.estimate_areas(points).loc[ids, ["low", "high"]].to_numpy(float).T
        held = ((low <= areas) & (areas <= high)).mean()
        found.append([len(points), (high - low).max() / 2 / areas.sum(), held])
    return np.mean(found, 0).tolist()


def _measure_margin(data: Path, scene: str, margin: float, repeats: int) -> list[dict]:
    count, reach, held = remembered(_reached, _known_part(data, scene), margin, repeats)
    return [
        {"row": [f"`{scene}`", f"{margin:.0%}", f"{count:,.0f}", f"{reach:.1%}", f"{held:.0%}"]}
    ]


def margins(options: Options) -> str:
    cases = product(options.among(SCENES), (0.04, 0.02), [5 if options.small else 50])
    rows = [record["row"] for record in spread(_measure_margin, cases, options)]
    return table(["Scene", "Margin asked", "Points", "Margin reached", "Intervals that hold"], rows)


def _learning(case: MapCase) -> list[float]:
    """Kappa from the first labels, with the proposed ones, and with as many random ones."""
    rng, truth = np.random.default_rng(0), case.truth
    first = np.zeros(truth.shape, bool)
    for j in np.unique(truth[truth > 0]):
        first.flat[rng.choice(np.flatnonzero(truth == j), 3, replace=False)] = True
    proposed, random = first.copy(), first.copy()
    random.flat[rng.choice(np.flatnonzero(truth * ~first), ROUNDS * A_ROUND, replace=False)] = True
    start = result = fitted(MapCase(case.image, truth, truth * first), 0)
    for _ in range(ROUNDS):
        points = result.label_next(A_ROUND)
        proposed[points["row"], points["col"]] = True
        result = fitted(MapCase(case.image, truth, truth * proposed), 0)
    results = start, result, fitted(MapCase(case.image, truth, truth * random), 0)
    unlabelled = MapCase(case.image, truth, truth * (proposed | random))
    return [result_scores(unlabelled, each)["kappa"] for each in results]


def _measure_learning(data: Path, scene: str) -> list[dict]:
    return [{"scene": f"`{scene}`", "kappas": remembered(_learning, _known_part(data, scene))}]


def label_next(options: Options) -> str:
    records = spread(_measure_learning, [(scene,) for scene in options.among(SCENES)], options)
    header = "Scene", "The first labels", "With `label_next`", "With random labels"
    return table(header, [[x["scene"], *x["kappas"]] for x in records])
