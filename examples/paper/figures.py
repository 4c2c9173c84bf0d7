"""The paper's figures."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from experiments import AUTO, ECHES, FOREST, LEAST_SQUARES, METHODS, OURS, Design, Trial, slug
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scenes import REAL
from scipy.optimize import linear_sum_assignment

from pymc_hb import evaluation
from pymc_hb.products.palette import class_colors, distinct_colors
from pymc_hb.products.plots.canvas import painted, set_title, show_map

DPI = 80


def _save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=DPI)
    plt.close(figure)


def draw_corruption(scores: pd.DataFrame, path: Path) -> None:
    scores = scores[~scores["method"].isin([ECHES, LEAST_SQUARES])]
    figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    for ax, (scene, methods) in zip(axes.flat, METHODS.items(), strict=True):
        runs = scores[scores["scene"] == scene]
        if len(runs):
            study = runs.set_index(["method", "share", "trial"]).to_xarray()
            study = study.rename(method="classifier")
            order = [method for method in methods if method in study["classifier"]]
            evaluation.plot_corruption_study(study.sel(classifier=order), ax)
        set_title(ax, scene)
    _save(figure, path)


def draw_scene(design: Design, scene: str, skip: list[str], folder: Path) -> None:
    """The first trial's maps, with clean labels, unless an earlier run has drawn them."""
    names = [OURS, AUTO, FOREST] if scene == REAL else [OURS, ECHES]
    for name in (OURS, AUTO):
        path = folder / f"{slug(scene, name)}.png"
        if name in names and not {scene, name} & set(skip) and not path.exists():
            _save(_maps(Trial(design, scene, 0), name, peer=names[-1]), path)


def _maps(trial: Trial, name: str, peer: str) -> Figure:
    case = trial.case
    result = trial.method(name)(case.image, case.labels).result
    assert result is not None
    figure, axes = plt.subplots(3, 3, figsize=(13, 11), layout="constrained")
    labels, truth, true_clusters, classes, peer_classes, clusters, *rest = axes.flat
    result.plot_labels(labels)
    set_title(result.plot_classes(classes), f"Classes: {name}")
    result.plot_clusters(clusters)
    result.plot_composite(rest[0])
    result.plot_simplex(rest[1])
    result.plot_interaction(rest[2])
    for ax in (labels, classes, clusters, rest[1]):
        # The rows of Q name every class beside its colour.
        if legend := ax.get_legend():
            legend.remove()
    colors = class_colors(result._run)
    estimate = trial.method(peer)(case.image, case.labels)
    _draw_map(peer_classes, estimate.classes, colors, f"Classes: {peer}")
    if case.scene is None:
        _draw_map(truth, case.truth.values, colors, "Test labels")
        result.plot_image(true_clusters)
    else:
        _draw_map(truth, case.scene.classes, colors, "True classes")
        matched = _matched(case.scene.clusters, result.maps["clusters"].values)
        _draw_map(
            true_clusters,
            matched,
            dict(enumerate(distinct_colors(matched.max() + 1))),
            "True clusters",
        )
    return figure


def _matched(truth: np.ndarray, found: np.ndarray) -> np.ndarray:
    """The true clusters under the numbers of the found ones, so that they share colours."""
    overlap = np.zeros((max(truth.max(), found.max()) + 1,) * 2)
    np.add.at(overlap, (truth, found), 1)
    return linear_sum_assignment(overlap, maximize=True)[1][truth]


def _draw_map(ax: Axes, values: Any, colors: dict[int, str], title: str) -> None:
    values = xr.DataArray(values, dims=("y", "x"))
    show_map(ax, values, painted(values.values, colors), title)
