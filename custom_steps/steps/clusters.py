"""Metropolis moves of each cluster's parameters together."""

from collections.abc import Callable
from functools import partial
from typing import Self, TypeVar

import numpy as np

from custom_steps.factors.marginal import MarginalClusters
from custom_steps.factors.shares import DirichletClusters
from custom_steps.factors.structure import Structure
from custom_steps.graph.view import State
from custom_steps.steps.latent import LatentUpdate
from custom_steps.steps.rows import RowMoves, Terms
from custom_steps.steps.update import prior_family

U = TypeVar("U", bound=RowMoves)

MOST_TOGETHER = 12
CONJUGATE = ("invgamma", "inverse_wishart")
"""These priors keep a variance away from zero, and have Gibbs updates."""


class ClusterUpdate(RowMoves):
    """Each cluster's row of Dirichlet parameters. One at a time, they could hardly move."""

    method, reason = "Metropolis, by cluster", "its elements are correlated within a cluster"
    moves, climbs = 4, True

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        match structure.children(name):
            case [DirichletClusters() as clusters]:
                make = partial(cls, structure, name)
                return _by_cluster(make, clusters.n_labels, lambda _: clusters.log_terms)
        return None


def _by_cluster(make: Callable[[int], U], count: int, likelihood: Callable[[U], Terms]) -> U | None:
    """An update with a row for each cluster, or else with all of a small variable as one row."""
    whole = make(1)
    name, structure = whole.name, whole.structure
    if name in structure.per_pixel or not structure.view.free[name].dtype.startswith("float"):
        return None
    own = structure.factors[name].log_terms, structure.view.log_jacobian(name)
    updates = [make(count)] if whole.shape[:1] == (count,) else []
    updates += [whole] if np.prod(whole.shape) <= MOST_TOGETHER else []
    return next((update for update in updates if update.takes(*own, likelihood(update))), None)


class CollapsedUpdate(ClusterUpdate):
    """A parameter of Gaussian clusters with their latent values summed out, and then those.

    Where a cluster is narrower than the image can resolve, its spread and its pixels hold each
    other back. A prior that reaches down to zero, as a half-normal does, lets that happen.
    """

    method = "Metropolis, collapsed"

    def __init__(self, structure: Structure, name: str, count: int, latent: LatentUpdate) -> None:
        super().__init__(structure, name, count)
        self.latent, self.marginal = latent, MarginalClusters(latent.clusters, latent.mixing)
        self.reason = f"its clusters may be narrow, so it moves with {latent.name} summed out"
        self.is_followed = False
        """Whether the sweep draws the latent values next."""

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        children = structure.children(name)
        is_latent = len(children) == 1 and children[0].name in structure.per_pixel
        latent = LatentUpdate.match(structure, children[0].name) if is_latent else None
        if latent is None or latent.is_positive or latent.mixing.loadings.parents:
            return None
        families = {prior_family(structure, other) for other in latent.clusters.spread.parents}
        if families <= {"gamma", *CONJUGATE} or prior_family(structure, name) in CONJUGATE:
            return None
        make = partial(cls, structure, name, latent=latent)
        return _by_cluster(make, latent.clusters.n_labels, lambda update: update.marginal.log_terms)

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        super().__call__(state, rng)
        if not self.is_followed:
            self.latent(state, rng)
