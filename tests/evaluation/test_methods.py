import numpy as np
import pytest
import xarray as xr
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import adjusted_rand_score

from pymc_hb.evaluation import (
    Eches,
    Hierarchical,
    MixtureDiscriminant,
    RandomForest,
    corrupt_labels,
    kappa,
    rgmse,
    synthetic_scene,
)
from pymc_hb.evaluation.eches import class_given_cluster
from pymc_hb.evaluation.per_pixel import _fit_subclasses

SHORT = {"tune": 20, "draws": 40}


@pytest.fixture(scope="module")
def scene():
    return synthetic_scene((40, 40), 3, 3, 2, n_bands=12, concentration=300)


@pytest.mark.filterwarnings("ignore:Bands with no data")
@pytest.mark.parametrize("name", ["hierarchical", "eches", "mda", "forest"])
def test_every_method_recovers_a_plain_scene_with_gaps(scene, name):
    known = {"endmembers": scene.endmembers, "n_clusters": 3, **SHORT}
    method = {
        "hierarchical": Hierarchical(preset="paper", **known),
        "eches": Eches(**known),
        "mda": MixtureDiscriminant(),
        "forest": RandomForest(20),
    }[name]
    image, ids = scene.image.copy(), np.array([0, 40, 7])
    image[30:33, :5] = image[..., 4] = np.nan
    gap = np.isnan(image[..., 0])
    image = xr.DataArray(image, dims=("y", "x", "band")).transpose("band", "y", "x")
    estimate = method(image, ids[scene.labels], seed=1)
    np.testing.assert_array_equal(np.isnan(estimate.classes), gap)
    assert kappa(np.where(gap, 0, ids[scene.classes]), estimate.classes) > 0.99
    if name in ("hierarchical", "eches"):
        assert rgmse(estimate.abundances, scene.abundances) < 0.03


def test_eches_owes_its_clusters_to_the_spatial_field():
    scene = synthetic_scene((60, 60), 3, 3, 2, n_bands=12, concentration=5)
    scores = []
    for beta in (0, 0.8):
        result = Eches(3, scene.endmembers, beta, **SHORT)(scene.image, scene.labels).result
        assert not {"classes", "interaction"} & set(result.model.named_vars)
        scores.append(adjusted_rand_score(scene.clusters.flat, result.clusters.values.flat))
    assert scores[1] > scores[0] + 0.03


def test_rmda_counts_when_clusters_are_certain():
    clusters, classes = np.array([0, 0, 0, 0, 1]), np.array([0, 0, 0, 1, 1])
    table = class_given_cluster(np.eye(3)[clusters], classes, 2)
    np.testing.assert_allclose(table, [[0.75, 0, 0.6], [0.25, 1, 0.4]])


def test_rmda_undoes_the_blur_of_uncertain_clusters():
    # Under r[0] = (0.9, 0.2), class 0 has the probabilities 0.76 and 0.41 in the two groups.
    memberships = np.repeat([[0.8, 0.2], [0.3, 0.7]], 100, axis=0)
    classes = np.repeat([0, 1, 0, 1], [76, 24, 41, 59])
    table = class_given_cluster(memberships, classes, 2)
    np.testing.assert_allclose(table, [[0.9, 0.2], [0.1, 0.8]], atol=1e-4)


def test_mda_with_one_subclass_is_linear_discriminant_analysis():
    rng = np.random.default_rng(0)
    labels = rng.choice([1, 2, 3], (40, 40), p=[0.6, 0.3, 0.1])
    image = (rng.normal(size=(4, 5))[labels] + rng.normal(size=(40, 40, 5))) @ rng.random((5, 5))
    rows = image.reshape(-1, 5)
    expected = LinearDiscriminantAnalysis(solver="lsqr").fit(rows, labels.ravel()).predict(rows)
    assert (MixtureDiscriminant(1)(image, labels).classes.ravel() == expected).mean() > 0.998


def test_mda_solves_exclusive_or_from_the_features_given():
    rng = np.random.default_rng(0)
    corners = rng.integers(2, size=(30, 30, 2))
    features, classes = corners + rng.normal(0, 0.1, corners.shape), 1 + corners.sum(-1) % 2
    blank = np.zeros((30, 30, 4))
    assert kappa(classes, MixtureDiscriminant(2, features)(blank, classes).classes) == 1
    assert kappa(classes, MixtureDiscriminant(1, features)(blank, classes).classes) < 0.6


def test_mda_finds_overlapping_subclasses_from_a_poor_start():
    rng = np.random.default_rng(0)
    rows = rng.choice([-2.0, 2.0], (20_000, 1)) + rng.normal(size=(20_000, 1))
    start = np.hstack([rows < -2, rows >= -2]).astype(float)
    slopes, _ = _fit_subclasses(rows, start, np.ones_like(start, bool))
    np.testing.assert_allclose(slopes, [[-2, 2]], atol=0.1)


def test_cross_validation_gives_the_forest_leaves_that_outvote_wrong_labels():
    image = np.random.default_rng(0).random((40, 40, 1))
    classes = 1 + (image[..., 0] > 0.5)
    wrong = corrupt_labels(classes, 0.25, seed=1)
    assert kappa(classes, RandomForest(20, (1, 64))(image, wrong).classes) > 0.95
    assert kappa(classes, RandomForest(20, (1,))(image, wrong).classes) < 0.7


def test_chains_start_right_when_most_pixels_have_one_label(scene):
    labels = corrupt_labels(np.where(scene.clusters == 0, 2, 1), 0.02, 0)
    assert (labels == 1).mean() > 0.5
    method = Hierarchical(
        preset="paper", endmembers=scene.endmembers, tune=1, draws=1, n_clusters=3
    )
    assert kappa(np.where(scene.clusters == 0, 2, 1), method(scene.image, labels).classes) > 0.98
