"""Codes that err by a confusion matrix, against every state of a small field."""

import numpy as np
import pymc as pm
import pytest
from scipy.special import gammaln, softmax

from custom_steps import ConfusedLabels, GibbsSweep, Potts, explain_steps
from custom_steps.graph.view import State
from tests.support.monte_carlo import (
    assert_mean,
    assert_mean_differs,
    every_field,
    naive_energy,
    one_hot,
    run_step,
)

UNARY = np.random.default_rng(0).normal(0, 0.7, (2, 3, 2))
ACTIVE = np.ones((2, 3), bool)
PIXELS, CODES = np.array([0, 1, 1, 3, 4, 5, 5]), np.array([0, 2, 2, 1, 0, 2, 1])
PRIOR = np.array([[2, 0.5, 1], [0.7, 1, 1.5]])


def exact():
    """Each field's probability with the matrix integrated out, and its Dirichlet parameters."""
    fields = every_field(ACTIVE, 2)
    seen = one_hot(fields.reshape(-1, 6)[:, PIXELS], 2)
    counts = PRIOR + np.einsum("fnj,nk->fjk", seen, np.eye(3)[CODES])
    evidence = gammaln(counts).sum((1, 2)) - gammaln(counts.sum(2)).sum(1)
    return fields, softmax(naive_energy(fields, UNARY, 0.5, ACTIVE) + evidence), counts


@pytest.mark.parametrize("step", ["Dirichlet Gibbs", "slice"])
def test_the_field_and_the_matrix_match_enumeration(step):
    with pm.Model() as model:
        field = Potts("z", UNARY, 0.5, renumber=False)
        matrix = pm.Dirichlet("matrix", PRIOR)
        if step == "slice":
            pm.Potential("nothing", 0 * matrix.sum())
        ConfusedLabels("codes", field.ravel()[PIXELS], matrix, observed=CODES)
    assert explain_steps(model).loc["matrix", "step"] == step
    sweep = GibbsSweep(model=model, rng=0)
    states = [
        State(sweep.structure.view, p) for p in run_step(sweep, sweep.structure.view.point, 3000)
    ]
    fields, chances, counts = exact()
    assert_mean([state["z"] for state in states], np.tensordot(chances, fields, 1))
    matrices = [state["matrix"] for state in states]
    assert_mean(matrices, np.tensordot(chances, counts / counts.sum(2, keepdims=True), 1))
    assert_mean_differs(matrices, PRIOR / PRIOR.sum(1, keepdims=True))


def test_its_density_and_its_draws_follow_the_matrix():
    matrix, truth = PRIOR / PRIOR.sum(1, keepdims=True), np.array([0, 1, 1])
    codes = ConfusedLabels.dist(truth, matrix)
    logp = pm.logp(codes, np.array([2, 0, 3])).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(logp, [np.log(matrix[0, 2]), np.log(matrix[1, 0]), -np.inf])
    draws = pm.draw(codes, 2000, random_seed=0, mode="FAST_COMPILE")
    assert_mean(one_hot(draws, 3), matrix[truth])


def test_a_code_that_the_matrix_lacks_is_refused():
    with pm.Model(), pytest.raises(ValueError, match="from 0 to 1"):  # noqa: PT012
        ConfusedLabels("codes", Potts("z", UNARY).ravel()[PIXELS], np.eye(2), observed=CODES)
        explain_steps()
