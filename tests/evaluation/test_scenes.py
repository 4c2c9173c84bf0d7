import tracemalloc

import numpy as np
import pytest

from pymc_hb import InputError
from pymc_hb.evaluation import synthetic_scene


@pytest.fixture(scope="module")
def scene():
    return synthetic_scene((80, 60), 4, 5, 3, n_bands=50, snr=20, concentration=30)


def test_noise_has_the_power_asked_for(scene):
    signal = scene.abundances @ scene.endmembers
    snr = 10 * np.log10(np.mean(signal**2) / np.mean((scene.image - signal) ** 2))
    assert (scene.image.shape, scene.image.dtype) == ((80, 60, 50), np.float32)
    assert snr == pytest.approx(20, abs=0.05)


def test_abundances_have_the_dirichlet_variance(scene):
    np.testing.assert_allclose(scene.abundances.sum(-1), 1)
    for k in range(5):
        rows = scene.abundances[scene.clusters == k]
        mean = rows.mean(0)
        assert rows.var(0).sum() == pytest.approx((mean * (1 - mean)).sum() / 31, rel=0.2)


def test_classes_merge_clusters_and_the_top_quarter_is_labelled(scene):
    pairs = set(zip(scene.clusters.flat, scene.classes.flat, strict=True))
    assert pairs == {(0, 1), (1, 2), (2, 3), (3, 1), (4, 2)}
    np.testing.assert_array_equal(scene.labels[:20], scene.classes[:20])
    assert not scene.labels[20:].any()


@pytest.mark.parametrize("seed", range(5))
def test_clusters_form_regions_that_all_reach_the_labels(seed):
    scene = synthetic_scene((60, 60), 3, 12, 4, n_bands=5, seed=seed)
    assert (scene.clusters[1:] == scene.clusters[:-1]).mean() > 0.6
    assert np.bincount(scene.clusters[:15].ravel(), minlength=12).min() >= 15 * 60 / 12 / 10


def test_a_library_changes_the_spectra_and_not_the_maps():
    library = [[0, 2, 4], [4, 4, 0], [1, 1, 1]]
    plain, again, other = (synthetic_scene((9, 9), 2, 2, 2, n_bands=5, seed=s) for s in (0, 0, 1))
    mixed = synthetic_scene((9, 9), 2, 2, 2, n_bands=5, library=library)
    np.testing.assert_allclose(mixed.endmembers, [[0, 1, 2, 3, 4], [4, 4, 4, 2, 0]])
    np.testing.assert_array_equal(mixed.abundances, plain.abundances)
    np.testing.assert_array_equal(plain.image, again.image)
    assert not np.array_equal(plain.clusters, other.clusters)


def test_memory_peaks_near_the_size_of_the_image(scene):
    tracemalloc.start()
    image = synthetic_scene((150, 150), 3, 3, 2).image
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * image.nbytes


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n_classes": 4}, "n_classes"),
        ({"n_bands": 2}, "n_endmembers"),
        ({"shape": (5,)}, "shape"),
        ({"concentration": 0}, "concentration"),
        ({"library": np.ones((2, 9))}, "3 spectra"),
        ({"library": np.full((3, 9), np.nan)}, "missing"),
    ],
)
def test_impossible_scenes_are_refused(change, message):
    design = {"shape": (8, 8), "n_endmembers": 3, "n_clusters": 3, "n_classes": 2}
    with pytest.raises(InputError, match=message):
        synthetic_scene(**design | change)
