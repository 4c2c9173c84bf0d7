"""Floors on a real scene, trained on some fields and tested on others.

Each lies less than 0.05 below the kappa that was measured. That is a mean over three splits,
because one split's kappa moves by as much with changes that leave all other scenes as they are.
"""

import numpy as np
import pytest

from pymc_hb.evaluation import indian_pines, kappa
from pymc_hb.evaluation.indian_pines import by_cover, split_fields, with_wrong_polygons
from tests.support.scenes import class_fit


@pytest.mark.parametrize(("share", "floor"), [(0, 0.33), (0.2, 0.39)])
def test_indian_pines(share, floor):
    (image, truth), kappas, doubts = indian_pines(), [], []
    for seed in range(3):
        right, held_out = split_fields(by_cover(truth), seed)
        labels = with_wrong_polygons(right, share, seed)
        result = class_fit(image, labels)
        kappas.append(kappa(held_out, result.classes))
        if share:
            errors, is_right = result.label_error.values, (labels == right).values
            doubts.append([np.nanmean(errors[~is_right]), errors[is_right].mean()])
    assert np.mean(kappas) > floor
    if share:
        of_wrong, of_right = np.mean(doubts, 0)
        assert of_wrong > max(0.28, 3.5 * of_right)
