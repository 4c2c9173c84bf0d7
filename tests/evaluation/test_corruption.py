import numpy as np
import pytest
import xarray as xr

from pymc_hb import InputError
from pymc_hb.evaluation import corrupt_labels

LABELS = np.random.default_rng(0).choice([0, 3, 7, 20], (200, 200))


def test_each_other_class_is_equally_likely():
    wrong = corrupt_labels(LABELS, 0.3, seed=1)
    assert not wrong[LABELS == 0].any()
    for given in (3, 7, 20):
        became = wrong[given == LABELS]
        for other in (3, 7, 20):
            assert (became == other).mean() == pytest.approx(
                0.7 if other == given else 0.15, abs=0.02
            )


def test_errors_grow_with_the_share():
    none, few, many, every = (corrupt_labels(LABELS, share, 1) for share in (0, 0.1, 0.4, 1))
    np.testing.assert_array_equal(none, LABELS)
    np.testing.assert_array_equal(few[few != LABELS], many[few != LABELS])
    np.testing.assert_array_equal(every != LABELS, LABELS > 0)


def test_patches_turn_whole():
    labels = np.repeat([1, 2, 3], 100)[:, None] * np.ones(98, int)
    wrong = corrupt_labels(labels, 0.4, 0, patch_size=5)
    np.testing.assert_array_equal(wrong, np.kron(wrong[::5, ::5], np.ones((5, 5)))[:, :98])
    assert (wrong != labels).mean() == pytest.approx(0.4, abs=0.06)


def test_a_data_array_keeps_its_description_and_its_class_zero():
    coords = {"y": [5, 6], "zero_is_class": True}
    labels = xr.DataArray([[0, 1], [np.nan, 1]], coords, ("y", "x"), attrs={"class_names": {}})
    wrong = corrupt_labels(labels, 1, 0)
    xr.testing.assert_identical(wrong, labels.copy(data=[[1, 0], [np.nan, 0]]))
    assert labels[0, 0] == 0


def test_masked_labels_stay_masked():
    wrong = corrupt_labels(np.ma.masked_equal([[1, 2, -9]], -9), 1, 0)
    assert wrong.tolist() == [[2, 1, None]]


@pytest.mark.parametrize(
    ("labels", "share", "patch_size", "message"),
    [
        (LABELS, 40, 1, "share"),
        (LABELS, 0.1, 0, "patch_size"),
        (LABELS[0], 0.1, 1, "rows, columns"),
        (np.ones((3, 3)), 0.1, 1, "two classes"),
    ],
)
def test_bad_input_is_refused(labels, share, patch_size, message):
    with pytest.raises(InputError, match=message):
        corrupt_labels(labels, share, 0, patch_size=patch_size)
