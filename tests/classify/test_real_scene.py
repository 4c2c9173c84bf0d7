"""Floors on a real scene, trained on some fields and tested on others.

Each lies less than 0.05 below the kappa that was measured.
"""

import numpy as np
import pytest

from pymc_hb.evaluation import indian_pines, kappa
from pymc_hb.evaluation.indian_pines import by_cover, split_fields, with_wrong_polygons
from tests.support.scenes import class_fit


@pytest.mark.parametrize(("share", "floor"), [(0, 0.33), (0.2, 0.37)])
def test_indian_pines(share, floor):
    image, truth = indian_pines()
    right, held_out = split_fields(by_cover(truth), 0)
    labels = with_wrong_polygons(right, share, 0)
    result = class_fit(image, labels, draws=100)
    assert kappa(held_out, result.classes) > floor
    if share:
        is_wrong = (labels != right).values & right.notnull().values
        assert np.mean(result.label_error.values[is_wrong] > 0.5) > 0.5
