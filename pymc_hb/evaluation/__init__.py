"""Scenes with a known truth, wrong labels, scores, and the methods the paper compares with."""

from pymc_hb.evaluation.corruption import corrupt_labels
from pymc_hb.evaluation.indian_pines import indian_pines, split_labels
from pymc_hb.evaluation.metrics import kappa, rgmse
from pymc_hb.evaluation.scenes import Scene, synthetic_scene

__all__ = [
    "Scene",
    "corrupt_labels",
    "indian_pines",
    "kappa",
    "rgmse",
    "split_labels",
    "synthetic_scene",
]
