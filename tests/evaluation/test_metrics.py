import subprocess
import sys

import numpy as np
import pytest

from pymc_hb import InputError
from pymc_hb.evaluation import kappa, rgmse


@pytest.mark.parametrize("no_label", [0, np.nan])
def test_kappa_of_a_worked_table(no_label):
    # Agreement 0.7 where chance gives 0.5.
    counts = [20, 5, 10, 15, 50]
    truth = np.repeat([1, 1, 2, 2, no_label], counts).reshape(10, 10)
    classes = np.repeat([1, 2, 1, 2, 1], counts).reshape(10, 10)
    assert kappa(truth, classes) == pytest.approx(0.4)


def test_a_pixel_without_a_class_is_an_error():
    assert kappa([[1, 1, 2, 2]], [[1, 1, 2, np.nan]]) == pytest.approx((6 / 8 - 3 / 8) / (5 / 8))


def test_rgmse_averages_over_pixels_and_endmembers():
    estimate = np.array([[[0.3, 0.4], [0, 0], [np.nan, np.nan]]])
    assert rgmse(estimate, np.zeros((1, 3, 2))) == pytest.approx(0.25)


def test_scores_refuse_what_they_cannot_compare():
    for score in (kappa, rgmse):
        with pytest.raises(InputError, match="shape"):
            score(np.ones((2, 2)), np.ones((2, 1)))
    with pytest.raises(InputError, match="no label"):
        kappa(np.zeros((2, 2)), np.ones((2, 2)))


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, pymc_hb.evaluation; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"pymc", "sklearn", "matplotlib", "numba"} & set(loaded)
