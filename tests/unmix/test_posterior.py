"""Expectation propagation against the exact sampler, which is itself held to quadrature."""

import numpy as np
import pytest

from custom_steps.kernels.amounts import move_amounts
from pymc_hb.unmix.posterior import HIGH_SCORE, abundance_moments, propagate

ABSENT, TRACE, PIXELS, DRAWS = 0.25, 0.005, 30, 1500


def problem(count, error, total_sd):
    rng = np.random.default_rng(count)
    spectra = rng.random((count, 30)).cumsum(1) / 8 + 0.3 * rng.random((count, 30))
    covariance = np.linalg.inv(spectra @ spectra.T)
    covariance *= error**2 / np.diag(covariance).mean()
    truth = rng.dirichlet(np.full(count, 1.5 / count), PIXELS) * rng.normal(
        1, total_sd, (PIXELS, 1)
    )
    estimates = truth + rng.multivariate_normal(np.zeros(count), covariance, PIXELS)
    return estimates, np.tile(covariance, (PIXELS, 1, 1)), rng.uniform(0, 0.4, (PIXELS, count))


def exact_draws(estimates, covariances, centres, total_sd):
    precision = np.linalg.inv(covariances)
    likelihood = precision + total_sd**-2, np.matvec(precision, estimates) + total_sd**-2
    prior, rng = np.array([centres, 0 * centres + 0.3]), np.random.default_rng(0)
    amounts, draws = abs(estimates), []
    for _ in range(DRAWS + 20):
        move_amounts(amounts, *likelihood, prior, ABSENT, TRACE, 1, rng)
        draws.append(amounts.copy())
    return np.array(draws[20:])


def approximate(estimates, covariances, centres, total_sd, is_lit):
    means, covariances = estimates.copy(), covariances.copy()
    totals = np.array([[1, total_sd**2]] * PIXELS).T.copy()
    propagate(means, covariances, totals, np.array([centres, 0 * centres + 0.09]), ABSENT, TRACE)
    return abundance_moments(means, covariances, is_lit)


def assert_close(draws, mean, sd):
    """The Monte Carlo error of a mean is about 0.04 of its sd. The rest is the approximation's."""
    gaps = abs(mean - draws.mean(0)) / draws.std(0)
    assert gaps.mean() < 0.08
    assert gaps.max() < 0.5
    assert np.median(sd / draws.std(0)) == pytest.approx(1, abs=0.1)
    assert 0.87 < (abs(draws - mean) < HIGH_SCORE * sd).mean() < 0.94


@pytest.mark.parametrize(("count", "error", "total_sd"), [(3, 0.02, 0.2), (8, 0.08, 0.01)])
def test_the_moments_are_near_those_of_the_exact_posterior(count, error, total_sd):
    given = problem(count, error, total_sd)
    draws = exact_draws(*given, total_sd)
    shares = draws / draws.sum(2, keepdims=True)
    abundances, sd, brightness, brightness_sd = approximate(*given, total_sd, np.ones(count, bool))
    assert_close(shares, abundances, sd)
    assert_close(draws.sum(2), brightness, brightness_sd)
    with pytest.raises(AssertionError):
        assert_close(shares, given[0] / given[0].sum(1, keepdims=True), sd)


def test_shade_takes_what_the_others_leave():
    given = problem(3, 0.05, 0.2)
    draws = exact_draws(*given, 0.2)
    shares = draws / np.maximum(draws.sum(2, keepdims=True), 1)
    abundances, sd, *_ = approximate(*given, 0.2, np.array([False, True, True, True]))
    assert_close(shares, abundances[:, 1:], sd[:, 1:])
    shade = 1 - shares.sum(2)
    np.testing.assert_allclose(abundances[:, 0], shade.mean(0), atol=0.01)
    np.testing.assert_allclose(sd[:, 0], shade.std(0), atol=0.01)
