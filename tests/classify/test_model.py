"""The class model is the one that is declared, sampled and mapped, and its priors act."""

import subprocess
import sys
import warnings
from functools import cache

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy.special import softmax

import pymc_hb as hb
from custom_steps import ApproximationWarning, GaussianIndicators, GibbsSweep, Potts
from pymc_hb.classify import regression
from pymc_hb.classify.declaration import LEAST_NOISE, VARIANCE
from pymc_hb.classify.predictor import mean_field, predictive_variance
from pymc_hb.classify.sites import MOST_LANDMARKS, MOST_SITES
from pymc_hb.classify.views import FAINT, FARTHEST, LinearView
from pymc_hb.evaluation import corrupt_labels
from pymc_hb.inference.summaries import watched_sites
from tests.support.monte_carlo import every_field, naive_energy, one_hot, run_step
from tests.support.scenes import (
    QUICK,
    accuracy,
    blobs,
    class_fit,
    fields,
    in_cells,
    scattered_labels,
    square_labels,
)

IMAGE, CLASSES = fields(3, noise=0.25)
RIGHT = square_labels(CLASSES)
IS_WRONG = np.isin(RIGHT["patch"].values, np.unique(RIGHT["patch"])[2::6])
SLOPPY = RIGHT.where(~IS_WRONG, CLASSES % 3 + 1)


@cache
def sloppy():
    return class_fit(IMAGE, SLOPPY, draws=200)


def distance(first, second):
    return np.abs(np.asarray(first) - np.asarray(second)).sum(-1).mean() / 2


def test_the_model_of_a_result_is_the_one_that_was_sampled_and_that_is_built():
    model, result = hb.build_model(IMAGE, SLOPPY), class_fit(IMAGE, SLOPPY)
    assert model.named_vars.keys() == result.model.named_vars.keys()
    assert {rv.name for rv in model.free_RVs} <= set(result.idata.posterior)
    again = hb.sample(model, **QUICK)
    xr.testing.assert_identical(again.class_probabilities, result.class_probabilities)
    assert {rv.name for rv in again.unmixing_model.free_RVs} >= {"clusters", "noise_variance"}


def test_its_steps_are_exact_and_target_its_logp():
    with warnings.catch_warnings():
        warnings.simplefilter("error", ApproximationWarning)
        model = hb.build_model(IMAGE, SLOPPY, old_map=in_cells(CLASSES, 4))
        step = GibbsSweep(model=model, rng=0)
    assert len(step.vars) == len(model.value_vars)
    logp, point = model.compile_logp(jacobian=False, mode="FAST_COMPILE"), step.structure.view.point
    for _ in range(3):
        point, (stats,) = step.step(point)
        assert stats["log_density"] == pytest.approx(logp(point))


def test_the_classes_alone_are_those_of_a_full_fit(monkeypatch):
    whole = hb.fit(IMAGE, SLOPPY, seed=3, cores=1, progress=False)
    monkeypatch.setattr("pymc_hb.unmix.unmixer.Unmixing.of", None)
    alone = hb.fit(IMAGE, SLOPPY, seed=3, progress=False, maps=["classes", "class_probabilities"])
    xr.testing.assert_identical(alone.class_probabilities, whole.class_probabilities)
    assert alone.abundances is alone.novelty is alone.label_error is alone.clusters is None
    assert alone.settings["maps"] == ["classes", "class_probabilities"]
    assert whole.notes == []
    with pytest.raises(hb.InputError, match=r"some of classes.*got \['clases'\]"):
        hb.fit(IMAGE, SLOPPY, maps=["clases"])


def test_a_refit_keeps_the_kernels_and_a_firm_prior_is_obeyed(monkeypatch):
    first, trusting = sloppy(), {"confidence": pm.Beta.dist(1e6, 1e-1)}
    monkeypatch.setattr("pymc_hb.classify.declaration.Training.of", None)
    second = first.refit(priors=trusting | {"patch_error_rate": pm.Beta.dist(0.1, 1e6)}, **QUICK)
    assert first.label_error.values[IS_WRONG].mean() > 0.8
    assert second.label_error.values[IS_WRONG].mean() < 0.3
    assert accuracy(second, CLASSES) < accuracy(first, CLASSES) - 0.04


@pytest.mark.filterwarnings("ignore::pymc_hb.InputWarning")
def test_labels_that_are_declared_to_be_noise_give_a_flat_map():
    result = sloppy().refit(priors={"confidence": pm.Beta.dist(1e4, 2e4)}, **QUICK | {"draws": 400})
    assert result.class_probabilities.max("class_id").mean() < 0.5


def test_a_low_confidence_does_as_much_as_deleting_the_label():
    image, is_wrong = (
        fields(3, noise=0.5)[0],
        np.isin(RIGHT["patch"], np.unique(RIGHT["patch"])[1::2]),
    )
    labels = RIGHT.where(~is_wrong, CLASSES % 3 + 1)
    told = class_fit(image, labels, confidence=np.where(is_wrong, 0.01, 0.99))
    deleted = accuracy(class_fit(image, labels.where(~is_wrong, 0)), CLASSES)
    assert accuracy(told, CLASSES) > deleted - 0.03 > accuracy(class_fit(image, labels), CLASSES)


def test_the_map_does_not_depend_on_the_ids_the_side_or_the_seed():
    usual, long = sloppy().class_probabilities.values, {"draws": 200}
    renumbered = class_fit(IMAGE, SLOPPY.where(SLOPPY == 0, 4 - SLOPPY), **long)
    mirrored = class_fit(IMAGE[:, ::-1], SLOPPY[:, ::-1], **long)
    other = class_fit(IMAGE, SLOPPY, seed=1, **long)
    assert distance(renumbered.class_probabilities[..., ::-1], usual) < 0.02
    assert distance(mirrored.class_probabilities[:, ::-1], usual) < 0.02
    assert 0 < distance(other.class_probabilities, usual) < 0.02


def test_shuffled_labels_are_said_to_be_no_better_than_chance():
    labels = scattered_labels(np.random.default_rng(2).integers(1, 4, CLASSES.shape), 0.04)
    with pytest.warns(hb.InputWarning, match="no better than chance"):
        verdict = class_fit(IMAGE, labels).diagnostics()
    assert not verdict.ok
    assert "chance" in verdict.verdict
    assert "chance" not in sloppy().diagnostics().verdict


def test_the_linear_view_is_a_whitened_inner_product_that_no_far_pixel_blows_up():
    rng = np.random.default_rng(0)
    rows = (rng.normal(size=(500, 3)) * [30, 3, 0.01] + 5).astype("f4")
    view = LinearView.of(("pixel",), {"pixel": rows}, None, {"pixel": rows})
    centred = rows - rows.mean(0)
    gram = centred @ np.linalg.solve(np.cov(rows.T, bias=True) + FAINT * np.eye(3), centred.T)
    found = view({"pixel": rows})
    cosines = [x / np.sqrt(np.outer(np.diag(x), np.diag(x))) for x in (found, gram)]
    np.testing.assert_allclose(*cosines, atol=1e-3)
    assert abs(view({"pixel": 1e6 * rows})).max() <= FARTHEST


def test_the_predictive_variance_grows_only_beside_a_change_and_not_across_a_gap():
    valid = np.array([[True, True, True, False, True]])
    odds = np.array([[0, 0], [7, 7], [3, -3], [-9, 9]], "f4")
    expected = 1 + 0.5 * np.sqrt([0, 18 / 2, 18, 0])
    np.testing.assert_allclose(predictive_variance(odds, valid, 1, 0.5)[:, 0], expected, 1e-6)


def test_the_areas_intervals_hold_the_truth_and_are_not_vague():
    image, classes = blobs((60, 60), 4, noise=0.25)
    truth, held = np.bincount(classes.ravel())[1:], []
    for seed in range(5):
        chosen = np.random.default_rng(seed).permutation(3600).reshape(60, 60) < 150
        posterior = class_fit(image, 7 * classes * chosen, draws=100).idata.posterior
        areas = posterior["class_areas"].sel(class_id=[7, 14, 21, 28]).values
        low, high = np.quantile(areas, [0.03, 0.97], (0, 1))
        assert (areas.sum(-1) == 3600).all()
        # Counting the labels alone would give intervals about this wide.
        assert (high - low).mean() < 2 * 1.88 * 3600 * np.sqrt(0.25 * 0.75 / 150)
        held += list((low <= truth) & (truth <= high))
    assert np.mean(held) >= 0.75


def test_two_classes_with_many_wrong_pixels_are_not_turned_inside_out():
    image, classes = fields(2, noise=0.3)
    for seed in range(3):
        labels = corrupt_labels(square_labels(classes).values, 0.4, seed)
        assert accuracy(class_fit(image, labels), classes) > 0.9


def test_many_polygons_are_gathered_into_few_sites_and_still_judged():
    image, classes = fields(4, 5, (200, 200), noise=0.1)
    labels = square_labels(classes, 5, 1)
    is_wrong = np.isin(labels["patch"], np.unique(labels["patch"])[5::10])
    result = class_fit(image, labels.where(~is_wrong, classes % 4 + 1))
    sites = result._memory.problem.class_data.training.sites
    assert (len(sites.given), sites.size) == (1600, MOST_SITES)
    assert len(sites.rows) <= MOST_LANDMARKS
    assert np.mean((result.label_error.values > 0.5)[labels > 0] == is_wrong[labels > 0]) > 0.98


def fitted_regression(result):
    draws, training = result.idata.posterior, result._memory.problem.class_data.training
    classes = np.eye(3)[draws["true_classes"].values].mean((0, 1))
    weights = result.evidence_weights["weight"].to_dict()
    noise = LEAST_NOISE + float(draws["class_noise"].mean())
    return regression.Regression(training, weights, noise, classes)


def test_leaving_a_site_out_equals_a_regression_without_it():
    found = fitted_regression(sloppy())
    sites = found.training.sites.landmark_site
    targets, count = found.sites[sites], len(sites)
    own, cov = sites == 7, np.linalg.inv(found.precision)
    weights = np.linalg.solve(cov[np.ix_(~own, ~own)], targets[~own] - 1 / 3)
    expected = 1 / 3 + found.kernel[:count, :count][np.ix_(own, ~own)] @ weights
    np.testing.assert_allclose(found.held_out(targets)[own], expected, atol=1e-4)


def test_the_unlabelled_landmarks_mean_field_is_near_their_sampled_field():
    found = fitted_regression(class_fit(IMAGE, RIGHT))
    targets, kernel = found.sites[found.training.sites.landmark_site], found.kernel
    count = len(targets)
    reach = kernel[count:, :count] @ found.precision
    cov = kernel[count:, count:] - reach @ kernel[:count, count:]
    cov = (cov + cov.T) / 2 + regression.UNLABELLED_NOISE * np.eye(len(cov))
    with pm.Model() as model:
        z = Potts("z", np.zeros(3), shape=len(cov), renumber=False)
        GaussianIndicators("f", z, 1 / 3 + reach @ (targets - 1 / 3), VARIANCE * found.scale * cov)
    step = GibbsSweep(model=model, rng=0)
    draws = one_hot([x["z"] for x in run_step(step, step.structure.view.point, 500)], 3)
    gaps = draws.mean(0) - 1 / 3 - reach @ (targets - 1 / 3)
    sampled = draws.mean(0) - regression.UNLABELLED_NOISE * np.linalg.solve(cov, gaps)

    def error(turns):
        estimate = kernel[count:] @ found.coefficients(targets, np.zeros(3), turns)
        return distance(*(softmax(found.sharpness * f, 1) for f in (estimate, sampled)))

    assert error(regression.TURNS) < 0.014 < error(0)


def test_the_maps_mean_field_is_near_the_exact_marginals():
    unary, valid = np.random.default_rng(0).normal(0, 1.5, (3, 3, 3)), np.ones((3, 3), bool)
    states = every_field(valid, 3)
    exact = np.tensordot(softmax(naive_energy(states, unary, 0.1, valid, 8)), one_hot(states, 3), 1)
    errors = [
        abs(mean_field(unary.reshape(9, 3), valid, beta, 8, 10) - exact.reshape(9, 3)).max()
        for beta in (0.1, 0)
    ]
    # What it leaves out is of the second order in the pull.
    assert errors[0] < 0.1**2 < errors[1]


def test_the_map_at_the_posterior_mean_is_near_the_mean_of_the_draws_maps():
    result = sloppy()
    rows = result._memory.problem.class_data.sample[watched_sites(1000)]
    drawn = result.idata.posterior["watched_probabilities"].mean(("chain", "draw"))
    is_open = (SLOPPY.values == 0).ravel()[rows]
    assert (
        distance(drawn[is_open], result.class_probabilities.values.reshape(-1, 3)[rows[is_open]])
        < 0.02
    )


def test_a_variable_can_be_fixed_with_do():
    weights = np.array([1, 1e-3, 1e-3, 1e-3, 1e-3])
    result = hb.sample(pm.do(sloppy().model, {"evidence_weights": weights}), **QUICK)
    np.testing.assert_allclose(result.evidence_weights["weight"], weights)
    assert accuracy(result, CLASSES) < accuracy(sloppy(), CLASSES)


def test_a_new_run_needs_no_code_of_older_formats_or_of_vector_files(tmp_path):
    sloppy().save(tmp_path / "run.nc")
    np.save(tmp_path / "image.npy", IMAGE)
    program = (
        "import sys, pymc_hb as hb; hb.fit; hb.load('run.nc').predict('image.npy', progress=False);"
        " sys.exit(', '.join({'pymc_hb.runs.compat', 'pyogrio'} & set(sys.modules)) or 0)"
    )
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
