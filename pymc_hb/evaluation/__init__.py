"""Scenes with a known truth, wrong labels, scores, and the methods the paper compares with."""

from pymc_hb.evaluation.accuracy import assess
from pymc_hb.evaluation.eches import Eches
from pymc_hb.evaluation.indian_pines import indian_pines, split_labels
from pymc_hb.evaluation.methods import Estimate, Hierarchical, Method
from pymc_hb.evaluation.metrics import kappa, rgmse
from pymc_hb.evaluation.per_pixel import MixtureDiscriminant, RandomForest
from pymc_hb.evaluation.scenes import Scene, synthetic_scene
from pymc_hb.evaluation.study import corrupt_labels, corruption_study, plot_corruption_study

__all__ = [
    "Eches",
    "Estimate",
    "Hierarchical",
    "Method",
    "MixtureDiscriminant",
    "RandomForest",
    "Scene",
    "assess",
    "corrupt_labels",
    "corruption_study",
    "indian_pines",
    "kappa",
    "plot_corruption_study",
    "rgmse",
    "split_labels",
    "synthetic_scene",
]
