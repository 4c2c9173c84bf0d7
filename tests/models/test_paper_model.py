"""The paper's preset against its formulas, written out with SciPy on the whole cube."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_hb as hb
from custom_steps.factors.structure import Structure
from tests.support.monte_carlo import naive_energy

SHAPE, R, K, BANDS = (4, 5), 3, 4, 7
RNG = np.random.default_rng(0)
ENDMEMBERS = RNG.random((R, BANDS))
IMAGE = RNG.dirichlet(np.ones(R), SHAPE) @ ENDMEMBERS + 0.02 * RNG.normal(size=(*SHAPE, BANDS))
IMAGE[1, 3, 2] = np.nan
VALID = np.isfinite(IMAGE).all(-1)
IDS = np.array([3, 20, 700])
LABELS = np.zeros(SHAPE, int)
LABELS[0], LABELS[3, :2] = [3, 3, 20, 700, 3], [20, 3]


def build(**keywords):
    return hb.build_model(
        IMAGE, LABELS, preset="paper", endmembers=ENDMEMBERS, n_clusters=K, **keywords
    )


def random_values(rng):
    return {
        "classes": rng.integers(3, size=SHAPE) * VALID,
        "clusters": rng.integers(K, size=SHAPE) * VALID,
        "interaction": rng.dirichlet(np.ones(K), 3),
        "cluster_means": rng.dirichlet(np.ones(R), K),
        "cluster_variances": rng.uniform(0.01, 0.2, (K, R)),
        "abundances": rng.normal(0.3, 0.2, (VALID.sum(), R)),
        "noise_variance": np.array(rng.uniform(0.01, 0.1)),
    }


def formula(v, confidence, proportions, beta):
    z, omega = v["clusters"][VALID], v["classes"][VALID]
    eta = np.broadcast_to(confidence, SHAPE)[..., None]
    given = np.where(LABELS[..., None] == IDS, eta, (1 - eta) / 2)
    unary = np.log(np.where(LABELS[..., None] > 0, given, proportions))
    sd = np.sqrt(v["cluster_variances"][z])
    return (
        stats.norm.logpdf(
            IMAGE[VALID], v["abundances"] @ ENDMEMBERS, v["noise_variance"] ** 0.5
        ).sum()
        - np.log(v["noise_variance"])
        + stats.norm.logpdf(v["abundances"], v["cluster_means"][z], sd).sum()
        + stats.invgamma.logpdf(v["cluster_variances"], 1, scale=0.1).sum()
        + np.log(v["interaction"][omega, z]).sum()
        + naive_energy(v["classes"][None], unary, beta, VALID)[0]
    )


@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({}, (0.95, np.array([4, 2, 1]) / 7, 0.8)),
        (
            {
                "confidence": (eta := RNG.uniform(0.5, 0.99, SHAPE)),
                "class_proportions": [1, 1, 2],
                "beta_classes": 1.3,
            },
            (eta, [0.25, 0.25, 0.5], 1.3),
        ),
    ],
)
def test_logp_is_the_papers_up_to_a_constant(keywords, expected):
    model, rng = build(**keywords), np.random.default_rng(1)
    logp = model.compile_logp(jacobian=False, mode="FAST_COMPILE")
    state = Structure(model).initial_state()
    offsets = []
    for values in (random_values(rng) for _ in range(5)):
        for name, value in values.items():
            state.set(name, value)
        offsets.append(logp(state.point) - formula(values, *expected))
    assert np.ptp(offsets) < 1e-6


def test_it_is_a_plain_model_with_named_dims_and_only_gibbs_steps():
    model = build()
    assert type(model) is pm.Model
    assert {rv.name for rv in model.free_RVs} == set(random_values(RNG))
    assert model.named_vars_to_dims["interaction"] == ("class_id", "cluster")
    assert model.coords["class_id"] == (3, 20, 700)
    assert hb.explain_steps(model)["step"].str.contains("Gibbs").all()


def test_the_cluster_granularity_acts_only_while_tuning():
    structure = Structure(build(beta_clusters=1.7))
    state = structure.initial_state()
    assert structure.fields["clusters"].beta(state) == 0
    state.tuning = True
    assert structure.fields["clusters"].beta(state) == 1.7


@pytest.mark.parametrize("preset", ["paper", "auto"])
@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_pymcs_own_tools_work_on_it(preset):
    running = {"draws": 40, "tune": 20, "cores": 1, "seed": 0, "progress": False, "keep_every": 4}
    result = hb.sample(
        hb.build_model(IMAGE, LABELS, preset=preset, endmembers=ENDMEMBERS), **running
    )
    model = result.unmixing_model
    assert "cluster_means" in pm.model_to_graphviz(model).source
    plain = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "random_seed": 0, "model": model}
    prior = pm.sample_prior_predictive(3, **plain)
    assert np.isfinite(prior.prior_predictive["image"]).all()
    replicas = pm.sample_posterior_predictive(result.pixel_draws, progressbar=False, **plain)
    errors = replicas.posterior_predictive["image"] - replicas.observed_data["image"]
    # A replica and the image each lie one noise deviation, 0.02, from the mixture.
    assert 0.015 < float(errors.std()) < 0.06
