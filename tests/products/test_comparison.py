import numpy as np
import pymc as pm
import pytest
from matplotlib import pyplot
from rasterio import Affine

from pymc_hb import InputError
from pymc_hb.runs.problem import Memory
from tests.support.made_up import CLASS_MAPS, made_up_result

NAMES = ("oak", "ash", "elm")


def test_changed_pixels_are_mapped_and_counted():
    before, after = made_up_result(names=NAMES), made_up_result(names=NAMES)
    after.classes[3, :2], after.classes[4, 17] = 5, 2
    after.classes[7, 7] = after.classes.attrs["no_data"]
    comparison = before.compare(after)
    assert np.argwhere(comparison.changed.values).tolist() == [[3, 0], [3, 1], [4, 17]]
    assert comparison.transitions.values.tolist() == [["oak", "elm", 2], ["elm", "ash", 1]]
    assert "3 pixels (1.4%) changed class" in repr(comparison)


def test_a_class_with_a_new_id_and_the_same_name_has_not_changed():
    renumbered = made_up_result((2, 3, 4), NAMES)
    assert not made_up_result(names=NAMES).compare(renumbered).changed.any()


def test_without_classes_the_clusters_are_matched_first():
    before, after = made_up_result(without=CLASS_MAPS), made_up_result(without=CLASS_MAPS)
    after.clusters[:] = np.array([2, 0, 1, -1])[before.clusters]
    after.clusters[3, 0] = 0
    assert np.argwhere(before.compare(after).changed.values).tolist() == [[3, 0]]


@pytest.mark.parametrize("other", [{"shape": (12, 9)}, {"transform": Affine(30, 0, 0, 0, -30, 0)}])
def test_another_grid_is_refused(other):
    with pytest.raises(InputError, match="one grid"):
        made_up_result().compare(made_up_result(**other))


def test_the_plot_shows_the_swapped_prior_on_a_log_axis():
    pyplot.switch_backend("agg")
    before, after = made_up_result(), made_up_result(priors=["noise_variance"])
    with pm.Model() as flat:
        pm.HalfFlat("noise_variance")
    with pm.Model() as swapped:
        pm.LogNormal("noise_variance", -7, 0.5)
    before._memory, after._memory = Memory(model=flat), Memory(model=swapped)
    comparison = before.compare(after)
    ax = comparison.plot().axes[0]
    peaks = {line.get_label(): line.get_xdata()[line.get_ydata().argmax()] for line in ax.lines}
    expected = {"posterior, before": 1, "prior, after": np.exp(-7), "posterior, after": 1}
    assert peaks == pytest.approx(expected, rel=0.3)
    assert ax.get_xscale() == "log"
    assert comparison.plot("class_areas").axes[0].get_xscale() == "linear"
    with pytest.raises(InputError, match="noise_variance"):
        comparison.plot("noise")
    pyplot.close("all")
