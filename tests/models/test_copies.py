"""A model's labels, grid, start and steps survive every way of copying it."""

from functools import cache

import cloudpickle
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pymc.sampling.mcmc import assign_step_methods

import pymc_hb as hb
from custom_steps import GibbsSweep
from tests.support.scenes import QUICK, scattered_labels, scene

SHORT = QUICK | {"draws": 5, "tune": 3}


@cache
def built():
    image = xr.DataArray(scene().image, {"x": 10.0 * np.arange(48)}, ("y", "x", "band"))
    return hb.build_model(image, 7 * scattered_labels(scene().classes))


@pytest.mark.parametrize(
    "copy", [lambda model: model.copy(), lambda model: cloudpickle.loads(cloudpickle.dumps(model))]
)
def test_a_copy_gives_the_same_result(copy):
    first, second = (hb.sample(model, **SHORT) for model in (built(), copy(built())))
    xr.testing.assert_identical(first.maps, second.maps)
    assert second.refit(cores=1, progress=False).label_error.notnull().any()


@pytest.mark.parametrize("change", [pm.do, pm.observe])
def test_a_changed_model_gives_a_whole_result_and_is_not_refitted_as_the_old_one(change):
    model = change(built(), {"class_noise": 0.2})
    steps = hb.explain_steps(built())["step"].drop("class_noise")
    assert dict(hb.explain_steps(model)["step"]) == dict(steps)
    assert list(assign_step_methods(model)[1]) == [GibbsSweep]
    result = hb.sample(model, **SHORT)
    assert list(result.class_names) == [7, 14, 21]
    assert result.label_error["x"][1] == 10
    with pytest.raises(hb.InputError, match="changed by hand"):
        result.refit()


def test_the_printed_model_and_the_steps_name_each_departure():
    labels = np.where(np.arange(40)[:, None] % 8 < 2, scene().classes, 0)
    options = {"tempering": 0.3, "teachers": "agreeing", "patch_discount": 0.5}
    options["classifiers"] = False
    model = hb.build_model(scene().image, labels, **options)
    table = hb.explain_steps(model)["departure"]
    for name, words in [
        ("classes", "tempered by 0.3"),
        ("classes", "labels weighted by"),
        ("clusters", "no evidence from amounts"),
        ("feature_means", "taught by agreeing labels"),
    ]:
        assert words in table[name]
        assert words in model.str_repr()
    exact = hb.build_model(scene().image, labels, exact=True)
    assert set(hb.explain_steps(exact)["departure"]) == {"none"}
