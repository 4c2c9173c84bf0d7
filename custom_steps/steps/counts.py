"""The two gamma factors of ``Poisson(latent @ profiles)``, by data augmentation (Cemgil 2009)."""

from typing import Self

import numpy as np

from custom_steps.factors.mixing import is_row_by_row, split_product
from custom_steps.factors.structure import Structure
from custom_steps.graph.tables import Table
from custom_steps.graph.view import State
from custom_steps.kernels.truncated import SMALLEST
from custom_steps.steps.update import PriorParameters, Update, prior_family, total_by_entry


class PoissonFactorUpdate(Update):
    """Share each count among the components that may have made it. The rest is conjugate."""

    method = "gamma-Poisson Gibbs"

    def __init__(
        self,
        structure: Structure,
        name: str,
        latent: str,
        profiles: Table,
        layout: np.ndarray | None,
    ) -> None:
        super().__init__(structure, name)
        self.latent, self.profiles, self.layout = latent, profiles, layout
        self.prior = PriorParameters(structure, name)
        counts = structure.view.observed[self.children[0].name]
        self.counts = counts.reshape(-1, counts.shape[-1]).astype(np.int64)
        self.reason = f"a gamma factor of the Poisson rate of {self.children[0].name}"

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        view, children = structure.view, structure.children(name)
        if prior_family(structure, name) != "gamma" or len(children) != 1:
            return None
        child, node = children[0].name, children[0].variable.owner
        if child not in view.observed or getattr(node.op, "name", None) != "poisson":
            return None
        product = split_product(view, node.op.dist_params(node)[0])
        if product is None:
            return None
        latent, profiles = product
        state = structure.initial_state()
        if not is_row_by_row(view, children[0].variable, latent, profiles):
            return None
        layout = None if name == latent else profiles.layout(state, name)
        return None if name != latent and layout is None else cls(structure, name, *product, layout)

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        latent = state[self.latent].reshape(len(self.counts), -1)
        profiles, value = self.profiles(state)[0], state[self.name]
        by_pixel, by_band = np.zeros(latent.shape), np.zeros(profiles.shape)
        for band, counts in enumerate(self.counts.T):
            rates = np.maximum(latent * profiles[:, band], SMALLEST)
            shares = rng.multinomial(counts, rates / rates.sum(1, keepdims=True))
            by_pixel += shares
            by_band[:, band] = shares.sum(0)
        if self.layout is None:
            events, exposure = by_pixel.reshape(value.shape), profiles.sum(1)
        else:
            events = total_by_entry(self.layout, by_band, value)
            exposure = total_by_entry(self.layout, latent.sum(0)[:, None], value)
        shape, scale = self.prior(state)
        drawn = rng.gamma(shape + events) / (1 / scale + exposure)
        state.set(self.name, np.maximum(drawn, SMALLEST))
