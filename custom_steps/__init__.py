"""Potts label fields for PyMC, with the Gibbs steps that `pm.sample` then assigns by itself."""

from custom_steps.distributions import InverseWishart, LogUniform
from custom_steps.indicators import GaussianIndicators
from custom_steps.observed_labels import ConfusedLabels, NoisyLabels
from custom_steps.potts import ApproximationWarning, Potts
from custom_steps.steps.assignment import SlowSamplingWarning, explain_steps
from custom_steps.steps.sweep import GibbsSweep
from custom_steps.traces import label_probabilities, most_frequent_labels, relabel

__all__ = [
    "ApproximationWarning",
    "ConfusedLabels",
    "GaussianIndicators",
    "GibbsSweep",
    "InverseWishart",
    "LogUniform",
    "NoisyLabels",
    "Potts",
    "SlowSamplingWarning",
    "explain_steps",
    "label_probabilities",
    "most_frequent_labels",
    "relabel",
]
