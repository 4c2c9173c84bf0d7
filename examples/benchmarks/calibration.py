"""Simulation-based calibration (Talts et al. 2018): a true value's rank among draws is uniform."""

from collections.abc import Callable, Iterator

import numpy as np
import pymc as pm
from harness import ROOT, Options
from matplotlib.figure import Figure
from pages import table
from scipy import stats

import pymc_hb as hb
from custom_steps import GibbsSweep
from custom_steps.toolkit import State
from pymc_hb.evaluation import synthetic_scene

DRAWS, THINNING, TUNE, BINS = 19, 15, 100, 10
Figures = Callable[[dict], dict[str, float]]


def _states(model: pm.Model, rng: np.random.Generator, count: int, thinning: int) -> Iterator[dict]:
    step = GibbsSweep(model=model, rng=rng)
    point, view = step.structure.view.point, step.structure.view
    for sweep in range(1, TUNE + count * thinning + 1):
        step.tune = sweep <= TUNE
        point = step.step(point)[0]
        if sweep > TUNE and (sweep - TUNE) % thinning == 0:
            yield {name: State(view, point)[name] for name in view.free}


def _ranks(model: pm.Model, truth: dict, figures: Figures, rng: np.random.Generator) -> dict:
    draws = [figures(state) for state in _states(model, rng, DRAWS, THINNING)]
    ranks = {}
    for name, value in figures(truth).items():
        values = np.array([draw[name] for draw in draws])
        ranks[name] = (values < value).sum() + rng.integers((values == value).sum() + 1)
    return ranks


def paper_ranks(count: int, rng: np.random.Generator) -> Iterator[dict]:
    def figures(x: dict) -> dict[str, float]:
        return {
            "noise variance": x["noise_variance"],
            "an abundance": x["abundances"][0, 0],
            "its cluster's mean": x["cluster_means"][x["clusters"][0, 0], 0],
            "a class's area": (x["classes"] == 0).sum(),
        }

    scene = synthetic_scene((8, 8), 3, 3, 2, n_bands=10, seed=0)
    settings = {"preset": "paper", "endmembers": scene.endmembers, "n_clusters": 3}
    priors = {"noise_variance": pm.InverseGamma.dist(3, 0.002)}
    model = hb.build_model(scene.image, scene.labels, priors=priors, **settings)
    drawn = pm.draw(model.basic_RVs, count, random_seed=rng)
    for values in zip(*drawn, strict=True):
        truth = {rv.name: value for rv, value in zip(model.basic_RVs, values, strict=True)}
        pm.set_data({f"{rv.name}_data": truth[rv.name] for rv in model.observed_RVs}, model)
        yield _ranks(model, truth, figures, rng)


def class_ranks(count: int, rng: np.random.Generator) -> Iterator[dict]:
    def figures(x: dict) -> dict[str, float]:
        return {
            "confidence": x["confidence"],
            "a view's weight": x["evidence_weights"][0],
            "class noise": x["class_noise"],
            "sites of a class": (x["true_classes"] == 0).sum(),
        }

    scene, labels = synthetic_scene((40, 40), 3, 3, 2, n_bands=10, seed=0), np.zeros((40, 40), int)
    labels[4::8, 4::8] = scene.classes[4::8, 4::8]
    model = hb.build_model(scene.image, labels)
    # Labels that are right half of the time say nothing of two classes, which leaves the prior.
    for truth in list(_states(pm.do(model, {"confidence": 0.5}), rng, count, 4 * THINNING)):
        truth["confidence"] = pm.draw(model["confidence"], random_seed=rng, mode="FAST_COMPILE")
        given = (
            model["labels"]
            .owner.inputs[2]
            .eval({model["true_classes"]: truth["true_classes"]}, mode="FAST_COMPILE")
        )
        is_wrong = rng.random(len(given)) > truth["confidence"]
        pm.set_data({"labels_data": np.where(is_wrong, 1 - given, given)}, model)
        yield _ranks(model, truth, figures, rng)


def ranks(options: Options) -> str:
    count, rng, rows = 10 if options.small else 200, np.random.default_rng(0), []
    figure = Figure((9, 4), layout="constrained")
    models = {"The paper's model": paper_ranks, "The class model": class_ranks}
    for axes, (model, simulate) in zip(
        figure.subplots(2, 4, sharey=True), models.items(), strict=True
    ):
        found = list(simulate(count, rng))
        axes[0].set_ylabel(model)
        for ax, name in zip(axes, found[0], strict=True):
            counts = np.bincount([x[name] * BINS // (DRAWS + 1) for x in found], minlength=BINS)
            ax.axhspan(*stats.binom.interval(0.99, count, 1 / BINS), color="0.9")
            ax.bar(range(BINS), counts)
            ax.set(title=name, xticks=[0, BINS - 1], xticklabels=["lowest rank", "highest"])
            rows.append([model, name, float(stats.chisquare(counts).pvalue)])
    if not options.small:
        figure.savefig(ROOT / "docs" / "calibration.png", dpi=90)
    return table(["Model", "Quantity", "p-value of uniform ranks"], rows)
