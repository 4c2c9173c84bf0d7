"""What each view and each part of the class model earns on whole maps."""

from itertools import product
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm
from harness import Options, remembered, spread
from map_labels import MapCase, load_case, map_names
from pages import table
from whole_maps import fitted, result_scores

from pymc_hb.classify import posterior
from pymc_hb.classify.declaration import WEIGHT_PRIORS

KINDS, FIGURES = ("drawn", "sloppy"), ("kappa", "edges", "calibration")
TRUSTING = {"confidence": pm.Beta.dist(1e4, 1), "patch_error_rate": pm.Beta.dist(1, 1e4)}


def _without(view: str, views: list[str]) -> Any:
    """A prior of the weights with the same sum, or fewer views would only look less sure."""
    means, shapes = np.array([WEIGHT_PRIORS[name] for name in views]).T
    kept = np.where(np.equal(views, view), 1e-4, means)
    return pm.Gamma.dist(shapes, shapes / kept * kept.sum() / means.sum())


def _variants(case: MapCase) -> dict[str, dict[str, float]]:
    first = fitted(case, 0, draws=50, tune=10, chains=1)

    def scores(**changes: Any) -> dict[str, float]:
        return result_scores(case, first.refit(progress=False, **changes))

    found, views = {"Everything": result_scores(case, first)}, list(first.evidence_weights.index)
    for view in views:
        found[f"Without the view `{view}`"] = scores(
            priors={"evidence_weights": _without(view, views)}
        )
    with mock.patch.object(posterior, "TURNS", 0):
        found["Without the unlabelled pixels"] = scores()
    found["Priors that trust every label"] = scores(priors=TRUSTING)
    found["With `beta_classes=0.3`"] = scores(beta_classes=0.3)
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
