"""Observations that scatter, as a normal or as Student's t, around any function of the pixels."""

import numpy as np
from pytensor.graph.basic import Variable
from scipy.special import gammaln

from custom_steps.factors.base import Factor, VarianceFactor
from custom_steps.graph.tables import Table, as_table, shared_table
from custom_steps.graph.view import ModelView, State
from custom_steps.kernels.vector_math import kernel


@kernel
def _products_by_row(image: np.ndarray, mean: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Π (1 + weight × error²) over the bands, (P,), which spares all but one logarithm."""
    found = np.empty(len(image))
    for p in range(len(image)):
        seen, expected, product = image[p], mean[p], 1.0
        for band in range(len(weights)):
            product *= 1 + weights[band] * (seen[band] - expected[band]) ** 2
        found[p] = product
    return found


@kernel
def _logs_by_band(image: np.ndarray, mean: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The log of the same over the pixels, (d,)."""
    found, products = np.zeros(len(weights)), np.ones(len(weights))
    for p in range(len(image)):
        seen, expected, large = image[p], mean[p], 0
        for band in range(len(weights)):
            products[band] *= 1 + weights[band] * (seen[band] - expected[band]) ** 2
            large += products[band] > 1e150
        if large:
            found += np.log(products)
            products[:] = 1
    return found + np.log(products)


class _Errors(Factor):
    """`tables` hold the mean (1, ..., d), the scale (1, d or 1), and any degrees of freedom."""

    def __init__(self, view: ModelView, variable: Variable, tables: list[Table]) -> None:
        super().__init__(view, variable)
        self.mean, self.spread, *self.degrees = tables
        self.image = np.require(view.observed[self.name], float, ["C", "W"])
        self.image = self.image.reshape(-1, self.image.shape[-1])

    def expected(self, state: State) -> np.ndarray:
        return np.require(self.mean(state), float, ["C", "W"]).reshape(self.image.shape)


class NormalErrors(_Errors, VarianceFactor):
    def _squares(self, state: State) -> np.ndarray:
        return np.square(self.image - self.expected(state))

    def squared_errors(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        def by_band() -> np.ndarray:
            return np.ones((1, len(self.image))) @ self._squares(state)

        squares = state.derived((self, "squares"), self.mean.parents, by_band)
        return np.full(squares.shape, len(self.image)), squares

    def row_terms(self, state: State) -> np.ndarray:
        return self._squares(state) @ np.resize(-0.5 / self.spread(state) ** 2, self.image.shape[1])


class StudentErrors(_Errors):
    def _parts(self, state: State) -> tuple[float, np.ndarray]:
        """The degrees of freedom, and each band's weight."""
        nu = self.degrees[0](state).item()
        return nu, np.resize(1 / (nu * self.spread(state) ** 2), self.image.shape[1])

    def log_terms(self, state: State) -> np.ndarray:
        nu, weights = self._parts(state)
        constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) + np.log(weights / np.pi) / 2
        logs = _logs_by_band(self.image, self.expected(state), weights)
        terms = len(self.image) * constant - (nu + 1) / 2 * logs
        return np.where(self.spread(state) > 0, terms, -np.inf)

    def row_terms(self, state: State) -> np.ndarray:
        nu, weights = self._parts(state)
        logs = np.log(_products_by_row(self.image, mean := self.expected(state), weights))
        if (wild := np.flatnonzero(logs == np.inf)).size:
            logs[wild] = np.log1p(weights * np.square(self.image[wild] - mean[wild])).sum(1)
        return -(nu + 1) / 2 * logs


def recognise_errors(view: ModelView, variable: Variable, latents: set[str]) -> Factor | None:
    """`latents` names the variables that have one row for each pixel."""
    op, state = variable.owner.op, view.initial_state()
    if variable.name not in view.observed or op.name not in ("normal", "studentt", "t"):
        return None
    *degrees, mean, sd = op.dist_params(variable.owner)
    shared = [shared_table(view, sd, variable.ndim - 1)]
    shared += [shared_table(view, nu, variable.ndim) for nu in degrees]
    tables = [as_table(view, mean), *filter(None, shared)]
    if variable.ndim < 2 or None in shared or view.parents_of(variable) & view.lattices.keys():
        return None
    if view.parents(sd, *degrees) & latents or not view.parents(mean) & latents:
        return None
    if tables[0](state).shape[1:] != view.shape(variable.name):
        return None
    return (StudentErrors if degrees else NormalErrors)(view, variable, tables)
