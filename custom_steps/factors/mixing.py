"""Linear mixing, ``Normal(latent @ loadings, sd)``: with the latent values given or summed out."""

from typing import NamedTuple

import numpy as np
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable
from pytensor.scalar.basic import Identity
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, SpecifyShape
from scipy.special import gammaln

from custom_steps.compat import parameters_of
from custom_steps.factors.base import Factor, VarianceFactor
from custom_steps.factors.clusters import GaussianClusters, Sums, full_term
from custom_steps.graph.tables import Table, as_table, shared_table
from custom_steps.graph.view import ModelView, State
from custom_steps.kernels.gaussian import full_sums, invert_lower
from custom_steps.kernels.labels import sort_by_label
from custom_steps.simulation import Term


class Projection(NamedTuple):
    """‖y - a @ loadings‖² × weights = ‖observed - a @ mixing‖² + a part free of a."""

    observed: np.ndarray  # (P, M)
    mixing: np.ndarray  # (R, M)
    outside: float


def split_product(view: ModelView, mean: Variable) -> tuple[str, Table] | None:
    """For ``latent @ loadings``: the latent variable's name, and the loadings as (1, R, d)."""
    mean = _before_reshaping(view, mean)
    node = None if mean in view.leaves else mean.owner
    op = node and (node.op.core_op if isinstance(node.op, Blockwise) else node.op)
    if node is None or not isinstance(op, Dot) or min(x.ndim for x in node.inputs) < 2:
        return None
    latent, loadings = _before_reshaping(view, node.inputs[0]), node.inputs[1]
    table = shared_table(view, loadings, loadings.ndim - 2)
    if table is None or latent not in view.free.values() or latent.name in table.parents:
        return None
    rows_fit = view.shape(latent.name)[-1:] == table(view.initial_state()).shape[1:2]
    return (latent.name, table) if rows_fit else None


def _before_reshaping(view: ModelView, variable: Variable) -> Variable:
    """Look through operations that keep every element in its order."""
    while variable.owner and variable not in view.leaves:
        op = variable.owner.op
        if isinstance(op, DimShuffle):
            keeps_order = list(op.shuffle) == sorted(op.shuffle)
        else:
            is_copy = isinstance(op, Elemwise) and isinstance(op.scalar_op, Identity)
            keeps_order = is_copy or isinstance(op, Reshape | SpecifyShape | ViewOp)
        if not keeps_order:
            break
        variable = variable.owner.inputs[0]
    return variable


def is_row_by_row(view: ModelView, observed: Variable, latent: str, loadings: Table) -> bool:
    """Whether the observations are the product's rows, with nothing broadcast or regrouped."""
    state, shape = view.initial_state(), view.shape(observed.name)
    mean = parameters_of(observed)[0]
    n_rows, n_bands = np.prod(view.shape(latent)[:-1]), loadings(state).shape[-1]
    known = all(n in (None, m) for n, m in zip(mean.type.shape, shape, strict=True))
    return bool(known and (np.prod(shape[:-1]), shape[-1]) == (n_rows, n_bands))


class LinearMixing(VarianceFactor):
    """With fixed loadings and one variance, the image is projected once and not read again."""

    def __init__(
        self, view: ModelView, variable: Variable, latent: str, loadings: Table, sd: Table
    ) -> None:
        super().__init__(view, variable)
        self.latent, self.loadings, self.spread = latent, loadings, sd
        image = view.observed[self.name]
        self.image = image.reshape(-1, image.shape[-1])
        self.is_white = sd(view.initial_state()).size == 1
        self._fixed: Projection | None = None

    def latent_rows(self, state: State) -> np.ndarray:
        return state[self.latent].reshape(len(self.image), -1)

    def projection(self, state: State) -> tuple[Projection, float]:
        """The projection, and the noise variance in its coordinates."""
        sd = self.spread(state)[0]
        variance = float(sd.item() ** 2) if self.is_white else 1.0
        if self._fixed is not None:
            return self._fixed, variance
        weights = np.ones(self.image.shape[1]) if self.is_white else 1 / sd
        basis, triangle = np.linalg.qr((self.loadings(state)[0] * weights).T)
        observed = self.image @ (basis * weights[:, None])
        if not self.is_white or self.loadings.parents:
            return Projection(observed, triangle.T, np.nan), variance
        blocks = (slice(at, at + 4096) for at in range(0, len(observed), 4096))
        outside = sum(np.square(self.image[at] - observed[at] @ basis.T).sum() for at in blocks)
        self._fixed = Projection(observed, triangle.T, float(outside))
        return self._fixed, variance

    def row_terms(self, state: State) -> np.ndarray:
        (observed, mixing, _), variance = self.projection(state)
        squares = np.square(observed - self.latent_rows(state) @ mixing)
        return squares @ np.full(mixing.shape[1], -0.5 / variance)

    def moments(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """aᵀa (R, R) and aᵀy (R, d)."""
        rows = self.latent_rows(state)
        uses = [self.latent]
        return state.derived((self, "moments"), uses, lambda: (rows.T @ rows, rows.T @ self.image))

    def residual(self, state: State, inside: float | None = None) -> np.ndarray:
        """Squared errors, (1, d), or (1, 1) under one variance.

        A step that has just drawn the latent values passes the part `inside` the projection.
        """

        def compute() -> np.ndarray:
            if self._fixed is not None and inside is not None:
                return np.full((1, 1), inside + self._fixed.outside)
            errors = self.image - self.latent_rows(state) @ self.loadings(state)[0]
            squares = np.einsum("pd,pd->d", errors, errors)[None]
            return squares.sum(keepdims=True) if self.is_white else squares

        return state.derived((self, "residual"), {self.latent} | self.loadings.parents, compute)

    def squared_errors(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        squares = self.residual(state)
        return np.full(squares.shape, self.image.size / squares.size), squares


class SumOfSquares(VarianceFactor):
    """An observed scalar ``Gamma(n / 2, scale=2 variance)``: the sum of n squared errors."""

    def __init__(self, view: ModelView, variable: Variable, shape: float, scale: Table) -> None:
        super().__init__(view, variable)
        self.shape, self.spread, self.total = shape, scale, float(view.observed[self.name])

    def to_variance(self, spread: np.ndarray) -> np.ndarray:
        return spread / 2

    def squared_errors(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        return np.array([2 * self.shape]), np.array([self.total])

    def log_terms(self, state: State) -> np.ndarray:
        constant = self.shape * np.log(np.pi * self.total) - np.log(self.total)
        return super().log_terms(state) + constant - gammaln(self.shape)


def recognise_mixing(view: ModelView, variable: Variable, latents: set[str]) -> Factor | None:
    """`latents` names the variables that have one row for each pixel."""
    op, state = variable.owner.op, view.initial_state()
    if variable.name not in view.observed or op.name not in ("normal", "gamma"):
        return None
    first, second = op.dist_params(variable.owner)
    if op.name == "gamma":
        if variable.ndim or view.parents(first) or view.parents(second) & view.lattices.keys():
            return None
        scale = as_table(view, second)
        return SumOfSquares(view, variable, float(view.function(first)(state)), scale)
    product, sd = split_product(view, first), shared_table(view, second, variable.ndim - 1)
    if product is None or sd is None:
        return None
    latent, loadings = product
    per_pixel = latents | view.lattices.keys()
    is_free = latent in latents and not per_pixel & (sd.parents | loadings.parents)
    fits = is_free and is_row_by_row(view, variable, latent, loadings)
    return LinearMixing(view, variable, latent, loadings, sd) if fits else None


class MarginalClusters(Factor):
    """y_p ~ Normal(ψ_k M, Mᵀ Σ_k M + s² I), in the span of the fixed loadings M."""

    def __init__(self, clusters: GaussianClusters, mixing: LinearMixing) -> None:
        super().__init__(clusters.view, clusters.variable)
        self.clusters, self.mixing = clusters, mixing

    def _projection(self, state: State) -> tuple[Projection, float]:
        uses = self.mixing.spread.parents
        return state.derived((self.mixing, "span"), uses, lambda: self.mixing.projection(state))

    def _moments(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """(K, R) and (K, R, R)."""
        (_, mixing, _), variance = self._projection(state)
        spread = mixing.T @ self.clusters.covariances(state) @ mixing
        return self.clusters.means(state) @ mixing, spread + variance * np.eye(mixing.shape[1])

    def _sums(self, state: State) -> tuple[np.ndarray, Sums]:
        """A centre, and the sums of products about it."""
        clusters, observed = self.clusters, self._projection(state)[0].observed
        labels = state.labels(clusters.field)
        runs = sort_by_label(clusters.lattice.sites, labels, clusters.n_labels)
        return observed[0], Sums(*full_sums(observed - observed[0], np.ones(len(observed)), *runs))

    def log_terms(self, state: State) -> np.ndarray:
        """(K,), up to a constant."""
        uses = {self.clusters.field, *self.mixing.spread.parents}
        centre, sums = state.derived((self.mixing, "by cluster"), uses, lambda: self._sums(state))
        means, spread = self._moments(state)
        means = (means - centre)[:, None]
        cross = means.mT * (sums.first[:, None] - sums.counts[:, None, None] * means / 2)
        squares = np.einsum("kii->k", np.linalg.solve(spread, sums.scatter - cross - cross.mT))
        return -(sums.counts * np.linalg.slogdet(spread)[1] + squares) / 2

    def evidence(self, state: State, field: str, n_labels: int) -> Term:
        means, spread = self._moments(state)
        whitening = invert_lower(np.linalg.cholesky(spread))
        return full_term(self._projection(state)[0].observed, means, whitening, np.inf)
