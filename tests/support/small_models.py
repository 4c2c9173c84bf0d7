"""Tiny hand-written models that between them reach every update."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from custom_steps import InverseWishart, LogUniform, NoisyLabels, Potts

SHAPE, K, J, R, D = (3, 4), 3, 2, 3, 5
MASK = np.zeros(SHAPE, bool)
MASK[1, 2] = True
P = int((~MASK).sum())


def _data(*shape):
    return np.random.default_rng(shape).uniform(0.1, 1, shape)


def _fields(**options):
    upper = Potts("upper", np.log(_data(*SHAPE, J)), 0.7, mask=MASK)
    table = pm.Dirichlet("table", np.full((J, K), 0.8))
    return Potts("lower", pt.log(table)[upper], mask=MASK, **options)[~MASK]


def paper():
    z = _fields()
    mean = pm.Dirichlet("mean", np.ones((K, R)))
    variance = pm.InverseGamma("variance", 1, 0.1, shape=(K, R))
    latent = pm.Normal("latent", mean[z], pt.sqrt(variance[z]))
    noise = LogUniform("noise", 1e-8, 1e3)
    pm.Normal("image", latent @ _data(R, D), pt.sqrt(noise), observed=_data(P, D))
    pm.Gamma("remainder", 4, 1 / (2 * noise), observed=0.7)


def sampled_loadings():
    z = _fields()
    mean = pm.Normal("mean", 0.3, [0.5, 1, 2], shape=(K, R))
    precision = pm.Gamma("precision", 3, 0.5, shape=K)
    latent = pm.Normal("latent", mean[z], tau=precision[z][:, None])
    loadings = pm.Normal("loadings", 0.2, 0.7, shape=(D, R))
    noise = pm.InverseGamma("noise", 3, 0.2, shape=D)
    pm.Normal("image", latent @ loadings.T, noise**0.5, observed=_data(P, D))


def non_negative():
    z = _fields()
    mean = pm.HalfNormal("mean", 0.5, shape=(K, R))
    variance = pm.InverseGamma("variance", 3, 0.2, shape=(K, R))
    latent = pm.TruncatedNormal(
        "latent", mean[z], pt.sqrt(variance)[z], lower=0, default_transform=None
    )
    loadings = pm.TruncatedNormal("loadings", 0.3, 0.5, lower=0, shape=(R, D))
    noise = pm.HalfNormal("noise", 0.3)
    pm.Normal("image", latent @ loadings, noise, observed=_data(P, D))


def full_covariance():
    z = _fields()
    mean = pm.Normal("mean", 0.5, 0.4, shape=(K, R))
    covariance = InverseWishart("covariance", R + 6, np.eye(R) * 0.5 + 0.1, shape=(K, R, R))
    pm.MvNormal("features", mean[z], covariance[z], observed=_data(P, R))


def shared_covariance():
    z = _fields()
    mean = pm.Laplace("mean", 0.5, 0.4, shape=(K, R))
    covariance = InverseWishart("covariance", R + 6, np.eye(R) * 0.5 + 0.1)
    latent = pm.MvNormal("latent", mean[z], covariance)
    pm.Normal("image", latent @ _data(R, D), 0.3, observed=_data(P, D))


def noisy_labels():
    upper = Potts("upper", np.log(_data(J)), 0.4, mask=MASK, neighbours=8)
    labelled = ~MASK & (_data(*SHAPE) > 0.4)
    given = (_data(labelled.sum()) > 0.5).astype(int)
    NoisyLabels("labels", upper[labelled], pm.Beta("confidence", 4, 1), J, observed=given)
    table = pm.Dirichlet("table", np.ones((J, K)))
    z = Potts("lower", pt.log(table)[upper], mask=MASK)[~MASK]
    mean = pm.Normal("mean", 0.5, 0.4, shape=(K, R))
    covariance = InverseWishart("covariance", R + 6, np.eye(R) * 0.2, shape=(K, R, R))
    pm.MvStudentT("features", nu=4, mu=mean[z], scale=covariance[z], observed=_data(P, R))


def shared_heavy_tails():
    z = _fields()
    mean = pm.Laplace("mean", 0.5, 0.4, shape=(K, R))
    covariance = InverseWishart("covariance", R + 6, np.eye(R) * 0.2)
    pm.MvStudentT("features", nu=3, mu=mean[z], scale=covariance, observed=_data(P, R))


def diagonal_heavy_tails():
    z = _fields()
    scale = pm.InverseGamma("variance", 3, 0.2, shape=(K, R))[:, :, None] * np.eye(R)
    pm.MvStudentT("features", nu=3, mu=_data(R), scale=scale[z], observed=_data(P, R))


def hierarchical():
    z = _fields()
    mean = pm.Dirichlet("mean", np.array([0.7, 2, 3]), shape=(K, R))
    level = pm.Normal("level", -2, 1)
    variance = pm.LogNormal("variance", level, 0.5, shape=(K, R))
    pm.Normal("features", mean[z], pt.sqrt(variance)[z], observed=_data(P, R))


def counts():
    z = _fields()
    rates = pm.Gamma("rates", 4, 2, shape=(K, R))
    latent = pm.Gamma("latent", 3, rates[z])
    profiles = pm.Gamma("profiles", 2, 1, shape=(R, D))
    pm.Poisson("counts", latent @ profiles, observed=(10 * _data(P, D)).astype(int))


def heavy_tails():
    z = Potts("lower", np.log(_data(K)), 0.5, neighbours=8, mask=MASK)[~MASK]
    centres = pt.as_tensor(_data(K, D))
    pm.StudentT("features", nu=3, mu=centres[z].T, sigma=0.3, observed=_data(D, P))
    pm.Potential("pull", pt.as_tensor(_data(K))[z].sum())


def student_noise():
    z = _fields()
    latent = pm.Normal("latent", pm.Normal("mean", 0.3, 0.5, shape=(K, R))[z], 0.3)
    sd = pm.HalfNormal("noise", 0.3)
    pm.StudentT("image", nu=4, mu=latent @ _data(R, D), sigma=sd, observed=_data(P, D))


def dirichlet_shares():
    z = _fields()
    latent = pm.Dirichlet("latent", pm.LogNormal("alpha", 1, 0.4, shape=(K, R))[z])
    noise = pm.InverseGamma("noise", 3, 0.2)
    pm.Normal("image", latent @ _data(R, D), pt.sqrt(noise), observed=_data(P, D))


def bilinear():
    latent = pm.Normal("latent", pt.as_tensor(_data(K, R))[_fields()], 0.3)
    mixed = latent @ _data(R, D) + latent[:, :1] * latent[:, 1:2] * _data(D)
    pm.Normal("image", mixed, pt.sqrt(pm.InverseGamma("noise", 3, 0.2)), observed=_data(P, D))


def half_normal():
    z = _fields()
    sd = pm.HalfNormal("sd", 0.5, shape=(K, R))
    latent = pm.Normal("latent", pt.as_tensor(_data(K, R))[z], sd[z])
    pm.Normal("image", latent @ _data(R, D), 0.3, observed=_data(P, D))


def sources():
    upper = Potts("upper", np.log(_data(J)), 0.4, mask=MASK)
    skill = pm.Beta("skill", 4, 1, shape=3)[np.arange(P) % 3]
    NoisyLabels("labels", upper[~MASK], skill, J, observed=(_data(P) > 0.5).astype(int))


def coarse():
    upper = Potts("upper", np.log(_data(2, 2, J)), 0.7)
    table = pm.Dirichlet("table", np.full((J, K), 0.8))
    z = Potts("lower", pt.log(table)[upper[[0, 0, 1]][:, [0, 0, 1, 1]]], mask=MASK)[~MASK]
    pm.Normal("features", pt.as_tensor(_data(K, R))[z], 0.3, observed=_data(P, R))


BUILDERS = {
    builder.__name__: builder
    for builder in (
        paper,
        sampled_loadings,
        non_negative,
        full_covariance,
        shared_covariance,
        noisy_labels,
        shared_heavy_tails,
        diagonal_heavy_tails,
        hierarchical,
        counts,
        heavy_tails,
        student_noise,
        dirichlet_shares,
        bilinear,
        sources,
        coarse,
        half_normal,
    )
}


def build(name):
    with pm.Model() as model:
        BUILDERS[name]()
    return model
