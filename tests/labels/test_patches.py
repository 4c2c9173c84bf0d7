"""Strays are told from fine-grained classes, and labels are grouped as they were made."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from pymc_hb.evaluation import corrupt_labels
from pymc_hb.scene import strays
from pymc_hb.scene.patches import label_groups

QUARTERS = np.kron([[0, 1], [2, 0]], np.ones((20, 20), int))


def with_strays(labels, share):
    return np.nan_to_num(corrupt_labels(labels, share, 0)).astype(int) - 1


@pytest.mark.parametrize("labelled", [1, 0.2])
def test_strays_take_the_class_of_their_surroundings(labelled):
    kept = np.random.default_rng(1).random(QUARTERS.shape) < labelled
    noisy = with_strays((QUARTERS + 1) * kept, 0.4)
    assert (label_groups(noisy, None, 3)[1] == QUARTERS[kept]).mean() > 0.88


def test_clean_labels_in_narrow_strips_stay_as_they_are():
    strips = np.tile(np.arange(42) // 3 % 3, (40, 1))
    assert (label_groups(strips, None, 3)[1] == strips.ravel()).all()


def test_strays_do_not_depend_on_how_many_are_judged_at_once(monkeypatch):
    noisy = with_strays(QUARTERS + 1, 0.3)
    places = np.argwhere(noisy >= 0)
    whole = strays.class_chances(noisy, places, 3)
    monkeypatch.setattr(strays, "AT_ONCE", 97)
    np.testing.assert_allclose(strays.class_chances(noisy, places, 3), whole, atol=1e-6)


@pytest.mark.parametrize("count", [3, 700])
def test_the_most_similar_other_labels_vote(count):
    rng = np.random.default_rng(0)
    rows, given = rng.standard_normal((count, 4)), rng.integers(3, size=count)
    others = cdist(rows, rows).argsort(1)[:, 1:]
    for size, votes in zip(strays.ALIKE, strays.votes_of_alike(rows, given, 3), strict=True):
        expected = np.eye(3)[given[others[:, :size]]].sum(1)
        np.testing.assert_allclose(votes * np.sqrt(size + 1), expected)


def test_a_common_class_loses_a_narrow_vote_and_keeps_a_clear_one():
    chances = np.array([[0.95, 0.05]] * 18 + [[0.6, 0.4], [0.1, 0.9]])
    evened = strays.evened_out(chances)
    assert list(evened.argmax(1)) == [0] * 18 + [1, 1]
    np.testing.assert_allclose(evened.sum(1), 1)
    balanced = np.r_[chances, chances[:, ::-1]]
    np.testing.assert_allclose(strays.evened_out(balanced), balanced)


def test_near_points_are_one_patch_and_far_ones_are_not():
    index = np.full((3, 60), -1)
    index[1, [0, 3, 6, 20]], index[1, [40, 59]] = 0, 1
    groups = label_groups(index, None, 2)[0]
    assert groups[0] == groups[1] == groups[2]
    assert len(set(groups)) == 4
