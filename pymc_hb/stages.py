"""The model's stages, as building blocks for a `pm.Model` of your own."""

from pymc_hb.models.fields import class_field, cluster_field
from pymc_hb.models.low_level import gaussian_features, poisson_factors, probabilistic_pca
from pymc_hb.models.mixing import blind_mixing, linear_mixing

__all__ = [
    "blind_mixing",
    "class_field",
    "cluster_field",
    "gaussian_features",
    "linear_mixing",
    "poisson_factors",
    "probabilistic_pca",
]
