"""Labels that switched between chains and draws are given one numbering."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

from custom_steps import Potts, relabel

TRUTH, LEVELS = np.repeat([0, 1, 2], 20), np.array([-2.0, 0.0, 3.0])


def mixture(centres=0.0):
    with pm.Model() as model:
        state = Potts("state", np.zeros(3), beta=1, shape=60)
        level = pm.Normal("level", centres, 5, shape=3)
        spread = pm.HalfNormal("spread", 1, shape=3)
        pm.Deterministic("gap", level[1] - level[0])
        pm.Normal("signal", level[state], spread[state], observed=LEVELS[TRUTH])
    return model


def draws(is_switched):
    rng = np.random.default_rng(0)
    state = np.where(rng.random((40, 60)) < 0.2, rng.integers(3, size=(40, 60)), TRUTH)
    level, spread = rng.normal(LEVELS, 0.1, (40, 3)), rng.uniform(0.5, 1, (40, 3))
    for draw in range(1, 40 * is_switched):
        order = rng.permutation(3)
        level[draw], spread[draw] = level[draw, order], spread[draw, order]
        state[draw] = np.argsort(order)[state[draw]]
    values = {"state": state, "level": level, "spread": spread, "gap": level[:, 1] - level[:, 0]}
    return xr.Dataset(
        {
            name: (("chain", "draw", f"{name}_dim")[: x.ndim + 1], x.reshape(2, 20, *x.shape[1:]))
            for name, x in values.items()
        }
    )


def test_switched_draws_are_restored_and_the_trace_is_left_alone():
    switched = draws(True)
    assert abs(switched["level"] - draws(False)["level"]).max() > 1
    xr.testing.assert_allclose(relabel(switched, "state", mixture()), draws(False))
    xr.testing.assert_identical(switched, draws(True))


def test_labels_that_their_priors_tell_apart_are_refused():
    with pytest.raises(ValueError, match="not exchangeable"):
        relabel(draws(True), "state", mixture(LEVELS))


def test_a_wrong_name_and_a_partial_trace_are_refused():
    with pytest.raises(ValueError, match="no free Potts field"):
        relabel(draws(True), "level", mixture())
    with pytest.raises(ValueError, match="lacks state"):
        relabel(draws(True).drop_vars("state"), "state", mixture())
