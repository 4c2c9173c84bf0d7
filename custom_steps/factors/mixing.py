"""Linear mixing: observations ``Normal(latent @ loadings, sd)``, and what a projection leaves."""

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

from custom_steps.factors.base import VarianceFactor
from custom_steps.graph.tables import Table, shared_table
from custom_steps.graph.view import ModelView, State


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
    rows_fit = view.shape(latent.name)[-1:] == table(State(view, view.point)).shape[1:2]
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
    state, shape = State(view, view.point), view.shape(observed.name)
    mean = observed.owner.op.dist_params(observed.owner)[0]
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
        self.is_white = sd(State(view, view.point)).size == 1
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
        outside = sum(
            np.square(self.image[at : at + 4096] - observed[at : at + 4096] @ basis.T).sum()
            for at in range(0, len(observed), 4096)
        )
        self._fixed = Projection(observed, triangle.T, float(outside))
        return self._fixed, variance

    def row_terms(self, state: State) -> np.ndarray:
        (observed, mixing, _), variance = self.projection(state)
        squares = np.square(observed - self.latent_rows(state) @ mixing)
        return squares @ np.full(mixing.shape[1], -0.5 / variance)

    def moments(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """aᵀa (R, R) and aᵀy (R, d)."""
        rows = self.latent_rows(state)
        return state.derived(
            (self, "moments"), [self.latent], lambda: (rows.T @ rows, rows.T @ self.image)
        )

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


def recognise_mixing(
    view: ModelView, variable: Variable, latents: set[str]
) -> VarianceFactor | None:
    """`latents` names the variables that have one row for each pixel."""
    op, state = variable.owner.op, State(view, view.point)
    if variable.name not in view.observed or op.name not in ("normal", "gamma"):
        return None
    first, second = op.dist_params(variable.owner)
    if op.name == "gamma":
        if variable.ndim or view.parents(first) or view.parents(second) & view.lattices.keys():
            return None
        scale = Table(view.function(second), view.parents(second), 0)
        return SumOfSquares(view, variable, float(view.function(first)(state)), scale)
    product, sd = split_product(view, first), shared_table(view, second, variable.ndim - 1)
    if product is None or sd is None:
        return None
    latent, loadings = product
    per_pixel = latents | view.lattices.keys()
    if latent not in latents or per_pixel & (sd.parents | loadings.parents):
        return None
    if not is_row_by_row(view, variable, latent, loadings):
        return None
    return LinearMixing(view, variable, latent, loadings, sd)
