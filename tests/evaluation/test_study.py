import numpy as np
import pytest
from matplotlib.figure import Figure

from pymc_hb import InputError
from pymc_hb.evaluation import Estimate, corruption_study, plot_corruption_study

TRUTH = np.tile([1, 2], (100, 50))
IMAGE = np.zeros((100, 100, 2))


def parrot(image, labels, *, confidence, seed):
    return Estimate(labels)


def oracle(image, labels, *, confidence, seed):
    return Estimate(TRUTH, image + confidence)


@pytest.fixture(scope="module")
def study():
    methods = {"parrot": parrot, "twin": parrot, "oracle": oracle}
    return corruption_study(
        IMAGE, TRUTH, TRUTH, methods, shares=[0, 0.1, 0.4], trials=3, abundances=IMAGE
    )


def test_repeating_the_labels_scores_one_minus_twice_the_share(study):
    assert study["kappa"].dims == ("classifier", "share", "trial")
    assert abs(study["kappa"].sel(classifier="parrot") - (1 - 2 * study["share"])).max() < 0.04
    assert (study["kappa"].sel(classifier="oracle") == 1).all()


def test_methods_share_their_labels_and_trials_do_not(study):
    scores = study["kappa"].sel(share=0.4)
    np.testing.assert_array_equal(scores.sel(classifier="parrot"), scores.sel(classifier="twin"))
    assert len(set(scores.sel(classifier="parrot").values)) == 3


def test_methods_are_told_the_papers_confidence(study):
    np.testing.assert_allclose(study["rgmse"].sel(classifier="oracle", trial=0), [0.95, 0.9, 0.6])
    assert study["rgmse"].sel(classifier="parrot").isnull().all()


def test_the_plot_shows_the_mean_in_a_band_of_one_deviation(study):
    ax = plot_corruption_study(study, Figure().subplots())
    scores = study["kappa"].sel(classifier="parrot").values
    assert [line.get_label() for line in ax.lines] == ["parrot", "twin", "oracle"]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), scores.mean(1))
    lowest = ax.collections[0].get_paths()[0].vertices[:, 1].min()
    assert lowest == pytest.approx(scores[2].mean() - scores[2].std(ddof=1))


@pytest.mark.parametrize("change", [{"shares": [40]}, {"trials": 0}, {"truth": TRUTH[:5]}])
def test_a_bad_study_is_refused_before_any_run(change):
    with pytest.raises(InputError):
        corruption_study(IMAGE, TRUTH, **{"truth": TRUTH, "methods": {"never": None}} | change)
