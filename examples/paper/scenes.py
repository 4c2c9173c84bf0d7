"""The scenes of the experiments. Each trial draws a new synthetic one."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import pymc_hb as hb
from pymc_hb import evaluation

SYNTHETIC: dict[str, dict[str, Any]] = {
    "Image 1": {"shape": (100, 100), "n_endmembers": 3, "n_clusters": 3, "n_classes": 2},
    "Image 2": {"shape": (200, 200), "n_endmembers": 9, "n_clusters": 12, "n_classes": 5},
}
SYNTHETIC["Overlapping"] = SYNTHETIC["Image 1"] | {"concentration": 5}
REAL = "Indian Pines"


@dataclass(frozen=True)
class Case:
    """What a method is given in one trial, and what it is scored against."""

    image: Any
    labels: Any
    truth: Any
    paper_settings: dict[str, Any]
    scene: evaluation.Scene | None = None


def nine_spectra(library: Path) -> np.ndarray:
    """Evenly spaced through the library, whose neighbours are often samples of one material."""
    spectra = hb.open_endmembers(library).dropna("band").values
    if len(spectra) < 9:
        raise hb.InputError(f"Image 2 mixes 9 spectra, but {library.name} holds {len(spectra)}.")
    return spectra[np.linspace(0, len(spectra) - 1, 9).round().astype(int)]


def make_case(name: str, trial: int, spectra: np.ndarray | None, quick: bool) -> Case:
    if name == REAL:
        return _real_case(quick)
    design = SYNTHETIC[name] | ({"shape": (48, 48), "n_bands": 40} if quick else {})
    scene = evaluation.synthetic_scene(**design, library=spectra, seed=trial)
    unlabelled = np.where(scene.labels == 0, scene.classes, 0)
    settings = {"endmembers": scene.endmembers, "n_clusters": design["n_clusters"]}
    return Case(scene.image, scene.labels, unlabelled, settings, scene)


def _real_case(quick: bool) -> Case:
    """A tenth of each class trains: the paper's split, by halves, would lose whole classes."""
    image, truth = evaluation.indian_pines()
    if quick:
        image, truth = image[::3, ::3, ::5], truth[::3, ::3]
    train, test = evaluation.split_labels(truth, 0.1, seed=0)
    settings = {"endmembers": 7, "n_clusters": 40, "beta_clusters": 0.3, "beta_classes": 1.0}
    return Case(image, train, test, settings)
