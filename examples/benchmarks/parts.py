"""What each part of the default contributes to whole maps.

The unmixing never informs the classes, so these fits take the pipeline's steps without it.
"""

from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from harness import Options, remembered, spread
from map_labels import MapCase, load_case, map_names
from pages import table
from pymc_hb.runs.compat.mapper_3 import ClassMapper
from pymc_hb.runs.parts import _stack_model
from scoring import map_scores

from pymc_hb.inference.rounds import sample_model
from pymc_hb.runs.compat import ensemble_3 as ensemble
from pymc_hb.runs.preparation import with_stack
from pymc_hb.runs.problem import Problem
from pymc_hb.scene.inputs import read_inputs
from pymc_hb.settings import Schedule

KINDS, FIGURES = ("drawn", "sloppy"), ("kappa", "edges", "calibration")


@dataclass
class StackFit:
    case: MapCase
    problem: Problem
    mapper: ClassMapper

    @classmethod
    def of(cls, case: MapCase, **settings: Any) -> "StackFit":
        inputs = read_inputs(case.image, case.given, endmembers=2, **settings)
        scene = inputs.unread.read(inputs.basis)
        problem = with_stack(Problem(inputs.spec, inputs.basis, scene, inputs), 1)
        schedule = Schedule.of(None, draws=40, tune=10, chains=1, cores=1, seed=0)
        posterior = sample_model(_stack_model(problem), schedule, problem.spec.preset).posterior
        names = "evidence_weights", "confidence", "patch_error_rate"
        draws = {name: posterior[name].values for name in names if name in posterior}
        offsets = np.zeros(scene.labels.n_classes, "f4")
        return cls(case, problem, ClassMapper(problem.stack, inputs.spec.settings, draws, offsets))

    def scores(self, **changes: Any) -> dict[str, float]:
        """Of the map, with some `changes` to the mapper."""
        problem, scene = self.problem, self.problem.scene
        counted = np.ones(scene.valid.sum(), bool)
        rows = replace(self.mapper, **changes).rows(
            scene, problem.layers, problem.scores, counted, 1
        )
        chances = np.zeros((*scene.valid.shape, scene.labels.n_classes))
        chances[scene.valid] = rows["class_probabilities"]
        return map_scores(self.case.truth, self.case.labels, scene.labels.ids, chances)

    def with_only(self, is_kept: np.ndarray) -> dict[str, float]:
        """The weights keep their sum, or fewer learners would only look less sure."""
        weights = self.mapper.draws["evidence_weights"]
        kept = weights * is_kept
        kept *= weights.sum(-1, keepdims=True) / kept.sum(-1, keepdims=True)
        return self.scores(draws={**self.mapper.draws, "evidence_weights": kept})


def _no_mixtures(rows: np.ndarray, *_: Any) -> tuple[np.ndarray, np.ndarray]:
    return rows[:0], np.empty(0, int)


def _variants(case: MapCase) -> dict[str, dict[str, float]]:
    fit = StackFit.of(case)
    stack, settings = fit.mapper.stack, fit.mapper.settings
    found, names = {"Everything": fit.scores()}, np.array(list(stack.priors))
    found |= {f"Only the {name}": fit.with_only(names == name) for name in names}
    found |= {f"Without the {name}": fit.with_only(names != name) for name in names}
    with mock.patch.object(ensemble, "edge_pixels", _no_mixtures):
        found["No mixed pixels in training"] = StackFit.of(case).scores()
    found["No field"] = fit.scores(
        stack=replace(stack, edge_blur=0.0), settings=replace(settings, beta_classes=0.0)
    )
    found["A field that ignores edges"] = fit.scores(stack=replace(stack, edge_contrast=1e30))
    found["No lean to common classes"] = fit.scores(stack=replace(stack, district=(0.0, 0.0)))
    found["No label model"] = StackFit.of(case, confidence=1.0, screen_patches=False).scores()
    return found


def _measure(data: Path, scene: str, kind: str) -> list[dict]:
    found = remembered(_variants, load_case(data, scene, kind, 0))
    return [{"kind": kind, "variant": name, **figures} for name, figures in found.items()]


def contributions(options: Options) -> str:
    records = spread(_measure, product(options.among(map_names(options.data)), KINDS), options)
    means = pd.DataFrame(records).groupby(["variant", "kind"], sort=False).mean()
    columns = list(product(KINDS, FIGURES))
    rows = [
        [name, *(means.loc[(name, kind), figure] for kind, figure in columns)]
        for name in means.index.unique("variant")
    ]
    return table(["Model", *(f"{kind.capitalize()}: {figure}" for kind, figure in columns)], rows)
