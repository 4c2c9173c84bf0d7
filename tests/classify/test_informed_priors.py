"""Every prior that can be swapped is informed by the data."""

import re
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import pymc_hb as hb
from custom_steps import InverseWishart
from tests.support.scenes import QUICK, blobs, fields, in_cells, scattered_labels, square_labels

pytestmark = pytest.mark.filterwarnings("ignore:With these settings")

IMAGE, CLASSES = blobs((48, 48), noise=0.2)
LABELS = scattered_labels(CLASSES, 0.3)
SPECTRA, RANDOM = (
    np.array([IMAGE[j == CLASSES].mean(0) for j in (1, 2, 3)]),
    np.random.default_rng(1),
)
# Materials' own brightness evens out in mixed pixels, so it takes pure and mixed ones to show it.
FRACTIONS = np.where((CLASSES == 1)[..., None], 1 / 3, np.eye(3)[CLASSES - 1])
SHADED = (FRACTIONS * RANDOM.uniform(0.6, 1.4, FRACTIONS.shape)) @ SPECTRA
SHADED += RANDOM.normal(0, 0.003, SHADED.shape)
FIELDS = fields(3)
POLYGONS = square_labels(FIELDS[1])
NO_UNMIXING = {"maps": ["classes"]}
WIDE = {
    "evidence_weights": (lambda: pm.LogNormal.dist(0, 3), NO_UNMIXING),
    "patch_error_rate": (
        lambda: pm.Uniform.dist(0, 1),
        {"image": FIELDS[0], "labels": POLYGONS} | NO_UNMIXING,
    ),
    "confidence": (lambda: pm.Uniform.dist(0, 1), NO_UNMIXING),
    "class_noise": (lambda: pm.LogNormal.dist(0, 3), NO_UNMIXING),
    "beta_classes": (lambda: pm.Uniform.dist(0, 1.5), {"classifiers": False, "labels": LABELS}),
    "old_map_confusion": (
        lambda: pm.Dirichlet.dist(np.ones(3)),
        {"old_map": in_cells(CLASSES, 2)} | NO_UNMIXING,
    ),
    "interaction": (lambda: pm.Dirichlet.dist(np.ones(3)), {}),
    "feature_means": (lambda: pm.Normal.dist(0, 10), {}),
    "feature_variances": (lambda: pm.LogNormal.dist(0, 3), {}),
    "feature_covariance": (lambda: InverseWishart.dist(6, 30 * np.eye(5)), {"covariance": "full"}),
    "beta_clusters": (lambda: pm.Uniform.dist(0, 1.5), {"labels": None}),
    "cluster_means": (lambda: pm.HalfNormal.dist(30), {}),
    "cluster_variances": (lambda: pm.LogNormal.dist(0, 3), {}),
    "spectral_variation": (lambda: pm.LogNormal.dist(0, 3), {}),
    "brightness_variation": (lambda: pm.LogNormal.dist(0, 3), {}),
    "own_brightness_share": (
        lambda: pm.Uniform.dist(0, 1),
        {"image": SHADED, "endmembers": SPECTRA},
    ),
    "noise_variance": (lambda: pm.LogNormal.dist(0, 3), {}),
}


def test_these_are_the_priors_of_the_manual():
    page = (Path(__file__).parents[2] / "docs/priors.md").read_text("utf-8")
    first_cells = "".join(re.findall(r"^\| ([^|]+)\|", page, re.M))
    assert set(re.findall(r"`(\w+)`", first_cells)) == set(WIDE)


@pytest.mark.parametrize("name", WIDE)
def test_the_posterior_leaves_a_wide_prior(name):
    make, keywords = WIDE[name]
    # The unmixing sees only the class map, for which a few labels do.
    labels = LABELS if "maps" in keywords else scattered_labels(CLASSES, 0.04)
    keywords = {"image": IMAGE, "labels": labels, "n_clusters": 3, **QUICK, "draws": 60} | keywords
    draws = hb.fit(priors={name: make()}, **keywords).idata.posterior[name].values
    prior = pm.draw(make(), 400, random_seed=0, mode="FAST_COMPILE")
    posterior_width, prior_width = (
        np.median(np.subtract(*np.quantile(x, [0.9, 0.1], axis)))
        for x, axis in [(draws, (0, 1)), (prior, 0)]
    )
    assert 0 < posterior_width < prior_width / 3
