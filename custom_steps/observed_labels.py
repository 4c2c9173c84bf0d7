"""Likelihoods for a Potts field: labels that err by chance, or by a confusion matrix."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Discrete
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from custom_steps.compat import draw_symbolically, logp_of, print_name, support_point_of

Teaching = Literal["all", "agreeing", "given"]


@dataclass(frozen=True, eq=False)
class LabelOptions:
    n_labels: int
    weights: np.ndarray | None
    teachers: Teaching
    powers: np.ndarray | None

    @property
    def calibrating(self) -> list[str]:
        """How the updates with the field summed out depart from these labels' likelihood."""
        if self.powers is None or (self.powers == 1).all():
            return []
        used = self.powers[self.powers > 0]
        return [f"parameters learnt from {len(used)} labels that weigh as {used.sum():.0f}"]

    @property
    def weighting(self) -> list[str]:
        """How the field's update departs from these labels' likelihood."""
        weights = np.ones(1) if self.weights is None else self.weights
        powers, hidden = weights[(weights > 0) & (weights != 1)], int((weights == 0).sum())
        found = [f"{hidden} labels hidden"] if hidden else []
        if powers.size:
            found.insert(0, f"labels weighted by {powers.min():.2g} to {powers.max():.2g}")
        return found

    @property
    def teaching(self) -> list[str]:
        return [f"clusters taught by {self.teachers} labels only"] if self.teachers != "all" else []


class NoisyLabelsRV(RandomVariable):
    name = "noisy_labels"
    signature = "(),(),()->()"
    dtype = "int64"
    __props__ = (*RandomVariable.__props__, "options")

    def __init__(self, *, options: LabelOptions, **kwargs: Any) -> None:
        self.options = options
        super().__init__(**kwargs)

    @property
    def _print_name(self) -> tuple[str, str]:
        options = self.options
        return print_name("NoisyLabels", options.weighting + options.teaching + options.calibrating)

    def rng_fn(
        self, rng: np.random.Generator, truth: Any, confidence: Any, shift: Any, size: Any
    ) -> np.ndarray:
        shape, n_labels = np.broadcast(truth, confidence, shift).shape, self.options.n_labels
        is_wrong = rng.random(size or shape) >= confidence
        return (truth + shift + is_wrong * rng.integers(1, n_labels, size or shape)) % n_labels


class NoisyLabels(Discrete):
    """`truth` with probability `confidence`, else any other of the `n_labels`, equally likely.

    `weights`, `teachers` and `powers` act on the Gibbs step alone, and can make it inexact.

    Parameters
    ----------
    truth : tensor (n,)
        Some pixels of a Potts field.
    confidence : scalar or (n,)
    n_labels : int
    shift : tensor (n,), optional
        Added to `truth`, modulo `n_labels`. With ``shifts[patch]``, for a categorical variable
        `shifts`, a whole patch of labels is right (0) or has one other class.
    powers : array (n,), optional
        Draw the shifts, the confidence and the field's parameters with the field summed out, and
        each label's likelihood to this power. That leaves out the field's neighbours and other
        children. Without those, and with powers of 1, it is exact.
    weights : array (n,), optional
        The power of each label's likelihood in the field's update.
    teachers : "all", "agreeing" or "given"
        The pixels that the parameters of a child field's clusters are learnt from: all, those
        whose label agrees with the field, or every labelled pixel under its given label.
    """

    rv_type = NoisyLabelsRV

    @classmethod
    def rv_op(cls, *params: Any, op: NoisyLabelsRV, **kwargs: Any) -> Any:
        return draw_symbolically(op, *params, **kwargs)

    @classmethod
    def dist(
        cls,
        truth: Any,
        confidence: Any,
        n_labels: int,
        *,
        shift: Any = 0,
        powers: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        teachers: Teaching = "all",
        **kwargs: Any,
    ) -> TensorVariable:
        if teachers not in ("all", "agreeing", "given"):
            raise ValueError(f"teachers must be 'all', 'agreeing' or 'given', got {teachers!r}.")
        weighed, raised = (None if x is None else np.asarray(x, float) for x in (weights, powers))
        op = NoisyLabelsRV(options=LabelOptions(n_labels, weighed, teachers, raised))
        confidence = pt.as_tensor(confidence, dtype="float64")
        return super().dist([pt.as_tensor(truth), confidence, pt.as_tensor(shift)], op=op, **kwargs)


@logp_of(NoisyLabelsRV)
def _noisy_logp(op: Any, values: list, _rng: Any, _size: Any, *parameters: Any, **_: Any) -> Any:
    (label,), (truth, confidence, shift), n_labels = values, parameters, op.options.n_labels
    is_right = pt.eq(label, truth + shift) | pt.eq(label, truth + shift - n_labels)
    chance = pt.switch(is_right, confidence, (1 - confidence) / (n_labels - 1))
    logp = pt.switch((label >= 0) & (label < n_labels), pt.log(chance), -np.inf)
    return check_parameters(logp, confidence >= 0, confidence <= 1, msg="0 <= confidence <= 1")


@support_point_of(NoisyLabelsRV)
def _truth(op: Any, rv: Any, _rng: Any, _size: Any, truth: Any, *_: Any) -> TensorVariable:
    return pt.broadcast_to(truth, rv.shape).astype(op.dtype)


class ConfusedLabelsRV(RandomVariable):
    name = "confused_labels"
    signature = "(),(j,k)->()"
    dtype = "int64"
    _print_name = print_name("ConfusedLabels", [])

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, truth: Any, matrix: Any, size: Any) -> np.ndarray:
        below = matrix.reshape(matrix.shape[-2:]).cumsum(1)[truth, :-1]
        return (rng.random(size or np.shape(truth))[..., None] >= below).sum(-1)


class ConfusedLabels(Discrete):
    """Code k with the probability ``matrix[truth, k]``. The codes may differ from the classes.

    If `matrix` is a Dirichlet variable, `pm.sample` gives it a conjugate draw.

    Parameters
    ----------
    truth : tensor (n,)
        Some pixels of a Potts field with J labels. A pixel may come more than once.
    matrix : tensor (J, K)
        Each row sums to one.

    Examples
    --------
    >>> with pm.Model():
    ...     z = Potts("z", unary, beta=0.5)
    ...     confusion = pm.Dirichlet("confusion", 1 + 4 * np.eye(3))
    ...     ConfusedLabels("old_map", z[rows, columns], confusion, observed=codes)
    """

    rv_type = ConfusedLabelsRV

    @classmethod
    def rv_op(cls, *params: Any, **kwargs: Any) -> Any:
        return draw_symbolically(ConfusedLabelsRV(), *params, **kwargs)

    @classmethod
    def dist(cls, truth: Any, matrix: Any, **kwargs: Any) -> TensorVariable:
        matrix = pt.as_tensor(matrix).astype("float64")
        if matrix.ndim != 2:
            raise ValueError(f"matrix must have the shape (classes, codes), not {matrix.ndim}-D.")
        return super().dist([pt.as_tensor(truth), matrix], **kwargs)


def plain_matrix(matrix: TensorVariable) -> TensorVariable:
    """Without the axes of length one that PyTensor puts before it."""
    return matrix[(0,) * (matrix.ndim - 2)] if matrix.ndim > 2 else matrix


@logp_of(ConfusedLabelsRV)
def _confused_logp(op: Any, values: list, _rng: Any, _size: Any, *parameters: Any, **_: Any) -> Any:
    (code,), truth, matrix = values, parameters[0], plain_matrix(parameters[1])
    inside = pt.clip(code, 0, matrix.shape[1] - 1)
    chance = matrix.ravel()[pt.clip(truth, 0, matrix.shape[0] - 1) * matrix.shape[1] + inside]
    logp = pt.switch(pt.eq(code, inside), pt.log(chance), -np.inf)
    is_simplex = abs(matrix.sum(1) - 1) < 1e-6
    return check_parameters(logp, matrix >= 0, is_simplex, msg="each row of matrix sums to one")


@support_point_of(ConfusedLabelsRV)
def _likeliest(op: Any, rv: Any, _rng: Any, _size: Any, truth: Any, matrix: Any) -> TensorVariable:
    return pt.broadcast_to(plain_matrix(matrix).argmax(1)[truth], rv.shape).astype(op.dtype)
