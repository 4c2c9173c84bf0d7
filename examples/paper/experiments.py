"""Which method runs on which scene, and the scores on disk from which a run resumes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scenes import REAL, SYNTHETIC, Case, make_case

from pymc_hb import evaluation

OURS, AUTO, ECHES, LEAST_SQUARES = "Paper preset", "Auto preset", "Eches", "Least squares"
MDA_SPECTRA, MDA_ABUNDANCES, FOREST = "MDA on spectra", "MDA on abundances", "Random forest"
METHODS = {name: [OURS, ECHES, LEAST_SQUARES, MDA_SPECTRA, MDA_ABUNDANCES] for name in SYNTHETIC}
METHODS[REAL] = [OURS, AUTO, FOREST]
COLUMNS = ["scene", "trial", "method", "share", "kappa", "rgmse", "seconds"]


class Cell(NamedTuple):
    scene: str
    trial: int
    method: str
    share: float


@dataclass(frozen=True, eq=False)
class Design:
    spectra: np.ndarray | None
    quick: bool = False
    all_shares: bool = False

    @property
    def sweeps(self) -> dict[str, int]:
        return {"tune": 10, "draws": 20} if self.quick else {"tune": 50, "draws": 250}

    def shares(self, scene: str, method: str) -> Sequence[float]:
        if method in (ECHES, LEAST_SQUARES):
            return [0.0]
        if self.all_shares:
            return [step / 20 for step in range(9)]
        if self.quick:
            return [0.0, 0.4]
        return [0.0, 0.1, 0.2, 0.3, 0.4] if scene == "Overlapping" else [0.0, 0.2, 0.4]

    def cells(self) -> list[Cell]:
        return [
            Cell(scene, trial, method, share)
            for scene, methods in METHODS.items()
            for trial in range(1 if self.quick else 10 if scene == REAL else 20)
            for method in methods
            for share in self.shares(scene, method)
        ]


class Trial:
    """One scene, and the methods set up for it."""

    def __init__(self, design: Design, scene: str, number: int) -> None:
        self.design, self.number = design, number
        self.case: Case = make_case(scene, number, design.spectra, design.quick)

    def method(self, name: str) -> evaluation.Method:
        settings = self.case.paper_settings | self.design.sweeps
        if name == OURS:
            return evaluation.Hierarchical(preset="paper", **settings)
        if name == AUTO:
            # It chooses every setting itself, so it is not told how many labels are wrong.
            sweeps = self.design.sweeps if self.design.quick else {}
            return evaluation.Hierarchical(preset="auto", confidence=None, **sweeps)
        if name == ECHES:
            return lambda *_, **__: self._eches
        if name == FOREST:
            return evaluation.RandomForest(20 if self.design.quick else 200)
        features = self._eches.abundances if name == MDA_ABUNDANCES else None
        return evaluation.MixtureDiscriminant(features=features)

    @cached_property
    def _eches(self) -> evaluation.Estimate:
        """Run once, on clean labels. Its abundances, which MDA takes, do not depend on them."""
        method = evaluation.Eches(**self.case.paper_settings | self.design.sweeps)
        return method(self.case.image, self.case.labels, seed=self.number)

    def score(self, name: str, share: float) -> dict[str, Any]:
        case, scene = self.case, self.case.scene
        if name == LEAST_SQUARES:
            assert scene is not None
            unmixed = scene.image @ np.linalg.pinv(scene.endmembers)
            return {"rgmse": evaluation.rgmse(unmixed, scene.abundances)}
        study = evaluation.corruption_study(
            case.image,
            case.labels,
            case.truth,
            {name: self.method(name)},
            shares=[share],
            trials=1,
            abundances=scene and scene.abundances,
            seed=self.number,
            progress=False,
        )
        return {score: values.item() for score, values in study.items()}


def slug(*names: str) -> str:
    return "-".join(names).lower().replace(" ", "-")


def read_scores(folder: Path) -> pd.DataFrame:
    tables = [pd.read_csv(path) for path in sorted(folder.glob("*.csv"))]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=COLUMNS)


def missing_cells(design: Design, folder: Path, skip: Sequence[str]) -> list[Cell]:
    done = set(read_scores(folder)[list(Cell._fields)].itertuples(index=False, name=None))
    return [c for c in design.cells() if c not in done and not {c.scene, c.method} & set(skip)]


def run_cells(design: Design, cells: list[Cell], folder: Path) -> Iterator[Cell]:
    """Add each cell's scores to the file of its scene and method, then yield the cell."""
    folder.mkdir(parents=True, exist_ok=True)
    _load_kernels({cell.method for cell in cells})
    for (scene, number), group in groupby(cells, lambda cell: cell[:2]):
        trial = Trial(design, scene, number)
        for cell in group:
            row = pd.DataFrame([cell._asdict() | trial.score(cell.method, cell.share)])
            path = folder / f"{slug(scene, cell.method)}.csv"
            row.reindex(columns=COLUMNS).to_csv(
                path, mode="a", header=not path.exists(), index=False
            )
            yield cell


def _load_kernels(methods: set[str]) -> None:
    """So that no trial's time includes compiling them."""
    for name in methods & {OURS, ECHES}:
        Trial(Design(None, quick=True), "Image 1", 0).score(name, 0.0)
