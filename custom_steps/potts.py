"""The Potts distribution over a grid or a graph of labels."""

import dataclasses
import uuid
import warnings
from collections.abc import Sequence
from typing import Any
from weakref import finalize

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Discrete
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from custom_steps.compat import (
    draw_symbolically,
    logp_of,
    parameters_of,
    print_name,
    support_point_of,
    trace_being_predicted_from,
)
from custom_steps.graph.numpy_function import NumpyFunction
from custom_steps.lattice import Lattice, Network
from custom_steps.normaliser import is_random, log_normaliser
from custom_steps.observed_labels import NoisyLabels
from custom_steps.simulation import draw_field, unary_rows


class ApproximationWarning(UserWarning):
    """The sampler does not target the model's posterior exactly."""


@dataclasses.dataclass(frozen=True, eq=False)
class SamplingOptions:
    """What a field asks of its Gibbs step, beyond its density. See `Potts`."""

    tune_beta: float | None = None
    approximate: bool = False
    sum_out: bool = False
    tempering: float = 1.0
    cut: tuple[str, ...] = ()
    renumber: bool = True
    known: np.ndarray | None = None
    """For a partly observed field, its labels, with -1 where they are missing."""
    token: str = ""
    """Names the field in a trace's attribute `summarised_fields`, if the trace lacks its draws."""

    @property
    def departures(self) -> list[str]:
        """How the field's update differs from its exact conditional."""
        found = [f"evidence tempered by {self.tempering:.3g}"] if self.tempering != 1 else []
        return found + ([f"no evidence from {', '.join(self.cut)}"] if self.cut else [])


class PottsRV(RandomVariable):
    name = "potts"
    dtype = "int32"
    __props__ = (*RandomVariable.__props__, "lattice", "options")

    def __init__(self, *, lattice: Lattice, options: SamplingOptions, **kwargs: Any) -> None:
        self.lattice, self.options = lattice, options
        given, drawn = (",".join(axes[: lattice.ndim]) for axes in ("abc", "hwd"))
        super().__init__(**kwargs | {"signature": f"({given},k),()->({drawn})"})

    @property
    def _print_name(self) -> tuple[str, str]:
        density = ["pseudo-likelihood"] if self.options.approximate else []
        return print_name("Potts", density + self.options.departures)

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> tuple:
        return self.lattice.shape

    def rng_fn(
        self, rng: np.random.Generator, unary: np.ndarray, beta: np.ndarray, size: tuple | None
    ) -> np.ndarray:
        attrs = getattr(trace_being_predicted_from(), "attrs", {})
        if self.options.token in attrs.get("summarised_fields", ""):
            raise ValueError(
                "This trace holds no draws of the model's pixels, so PyMC would take them from"
                " their prior. Sample with keep_every, and predict from result.pixel_draws."
            )
        core = -self.lattice.ndim - 1
        batch = np.broadcast_shapes(unary.shape[:core], np.shape(beta), size or ())
        unary = np.broadcast_to(unary, batch + unary.shape[core:])
        beta = np.broadcast_to(beta, batch)
        fields = np.empty(batch + self.lattice.shape, np.int32)
        for i in np.ndindex(batch):
            rows = unary_rows(self.lattice, unary[i])
            fields[i] = draw_field(self.lattice, rows, float(beta[i]), rng)
        return fields


class Potts(Discrete):
    r"""A field of labels 0 ... K-1 on a chain, a grid, a volume or a graph.

    .. math::

        p(z) \propto \exp\Big(\sum_p u_{p, z_p} + \beta \sum_{p \sim q} w_{pq} [z_p = z_q]\Big)

    Each edge counts once. The log-density is normalised when `beta` is 0 or is a random
    variable, and otherwise lacks a constant. `pm.sample` gives the field a Gibbs step.

    Parameters
    ----------
    unary : tensor (..., K) over 1, 2 or 3 axes, or (K,)
        Log-probabilities, up to a constant for each pixel. With (K,), the field takes its shape
        from `shape`, `dims`, `mask`, `graph` or `observed`.
    beta : scalar >= 0
        The granularity. It may have a prior if `unary` is a plain array.
    neighbours : int, optional
        2 on a chain; 4 or 8 on a grid; 6, 18 or 26 in a volume. By default the fewest.
    graph : sparse matrix (N, N), or a graph of libpysal or NetworkX, optional
        Symmetric weights in place of a grid's edges, for a field (N,). Nodes keep their order.
    mask : bool array, optional
        True for pixels that are left out: they are nobody's neighbour, add nothing to the
        density and hold label 0. Index with ``field[~mask]`` to keep them out of a likelihood.
    edge_weights : array (neighbours / 2, *shape), optional
        Weights >= 0 of each pixel's edges: first along the axes, from the last axis to the first,
        then along the diagonals. On a grid that is right, down, down-right and down-left.
    observed : array, optional
        Labels that are masked or NaN are sampled. The field is then a free variable, and the
        others are observed as ``<name>_observed``.
    tune_beta : float, optional
        A granularity that stands in for `beta` while the chain tunes.
    approximate : bool
        With `beta` > 0 the normaliser depends on `unary` and cannot be computed, so a random
        `unary` is refused. True makes the log-density the pseudo-likelihood of Besag (1975),
        the product of each pixel's probability given its neighbours, which needs no normaliser.
    sum_out : bool
        For a field with `beta` 0 and ``unary=table[parent]``: draw the parent with this field
        summed out, then this field. The sampler stays exact and mixes faster.
    tempering : float > 0
        The power of the data's likelihood in this field's update. Only 1 is exact.
    cut : names of variables
        Children that follow the labels but are left out of their update. This is not exact.
    renumber : bool
        Whether the step may swap whole labels, with their parameters. Turn it off where the
        starting labels have a meaning that the model's density could outvote.

    Examples
    --------
    >>> with pm.Model():
    ...     z = Potts("z", unary=np.zeros(3), beta=0.8, shape=image.shape)
    ...     means = pm.Normal("means", shape=3)
    ...     pm.Normal("image", means[z], 0.1, observed=image)
    """

    rv_type = PottsRV

    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> TensorVariable:
        if isinstance(kwargs.get("initval"), np.ndarray | list):
            kwargs["initval"] = np.asarray(kwargs["initval"]).astype(np.int32, casting="same_kind")
        known = _partly_known(kwargs.get("observed"))
        if known is not None:
            kwargs = kwargs | {"observed": None, "known": known, "shape": known.shape}
        field = super().__new__(cls, name, *args, **kwargs)
        if isinstance(field.owner.op, PottsRV):
            # PyTensor's rewriters remember each op for good, and with it the lattice's arrays.
            finalize(pm.modelcontext(None).root, field.owner.op.lattice.release)
        if known is not None and (seen := (known >= 0) & field.owner.op.lattice.active).any():
            if known[seen].max() >= (count := n_labels_of(field)):
                raise ValueError(f"The observed labels must lie from 0 to {count - 1}.")
            NoisyLabels(f"{name}_observed", field[seen], 1.0, count, observed=known[seen])
        return field

    @classmethod
    def rv_op(cls, unary: Any, beta: Any, *, op: PottsRV, **kwargs: Any) -> TensorVariable:
        return draw_symbolically(op, unary, beta, **kwargs)

    @classmethod
    def dist(
        cls,
        unary: Any,
        beta: Any = 0.0,
        *,
        neighbours: int | None = None,
        graph: Any = None,
        mask: ArrayLike | None = None,
        edge_weights: ArrayLike | None = None,
        tune_beta: float | None = None,
        approximate: bool = False,
        sum_out: bool = False,
        tempering: float = 1.0,
        cut: Sequence[str] = (),
        renumber: bool = True,
        known: np.ndarray | None = None,
        token: str | None = None,
        shape: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        unary = pt.as_tensor(unary).astype("float64")
        beta = pt.as_tensor(np.array(beta, float) if np.isscalar(beta) else beta).astype("float64")
        if not 1 <= unary.ndim <= 4 or beta.ndim != 0:
            raise ValueError(
                "Potts takes a unary term (..., labels) over at most 3 axes and a scalar beta,"
                f" got {unary.ndim} and {beta.ndim} dimensions."
            )
        if kwargs.get("size") is not None:
            raise ValueError("A Potts variable is a single field: give its shape, not a size.")
        if not 0 < tempering < np.inf:
            raise ValueError(f"tempering must be positive, got {tempering}.")
        if (tune_beta or 0) < 0 or not (is_random(beta) or NumpyFunction(beta)() >= 0):
            raise ValueError("The granularity beta must not be negative.")
        if graph is None:
            lattice = Lattice(_field_shape(shape, mask, unary), neighbours, mask, edge_weights)
        elif neighbours is not None or edge_weights is not None:
            raise ValueError("A graph has its own edges: give no neighbours or edge_weights.")
        else:
            lattice = Network(graph, mask)
            wanted = (1,) if shape is None and unary.ndim == 1 else _field_shape(shape, None, unary)
            if wanted not in ((1,), lattice.shape):
                count = lattice.shape[0]
                raise ValueError(f"graph has the wrong size: {count} nodes for a field {wanted}.")
        fits = (
            n in (None, 1, m) for n, m in zip(unary.type.shape[:-1], lattice.shape, strict=False)
        )
        if unary.ndim not in (1, lattice.ndim + 1) or not all(fits):
            raise ValueError(f"unary {unary.type.shape} does not fit a field {lattice.shape}.")
        unary = pt.atleast_Nd(unary, n=lattice.ndim + 1)
        if not approximate:
            log_normaliser(lattice, unary, beta, check_only=True)
        elif is_random(beta) or (is_random(unary) and NumpyFunction(beta)() > 0):
            message = "A pseudo-likelihood stands in for this field's unknown normaliser."
            warnings.warn(message, ApproximationWarning, stacklevel=4)
        token = token or uuid.uuid4().hex
        options = SamplingOptions(
            tune_beta, approximate, sum_out, tempering, tuple(cut), renumber, known, token
        )
        return super().dist([unary, beta], op=PottsRV(lattice=lattice, options=options), **kwargs)


def _partly_known(observed: Any) -> np.ndarray | None:
    """Observed labels with -1 for the missing ones. None unless some are missing."""
    if observed is None or isinstance(observed, TensorVariable):
        return None
    values = np.ma.filled(np.ma.asarray(observed).astype(float), np.nan)
    if not (missing := np.isnan(values)).any():
        return None
    if ((values < 0) | (values % 1 > 0)).any():
        raise ValueError("Observed labels must be whole numbers from 0, or NaN where missing.")
    return np.where(missing, -1, values).astype(np.int64)


def _field_shape(shape: Any, mask: ArrayLike | None, unary: TensorVariable) -> tuple[int, ...]:
    if shape is not None:
        return tuple(NumpyFunction(pt.as_tensor(shape, ndim=1))().tolist())
    if mask is not None:
        return np.shape(mask)
    if unary.ndim == 1:
        raise ValueError("With a unary term of shape (labels,), Potts needs shape, dims or mask.")
    static = unary.type.shape[:-1]
    return static if None not in static else tuple(unary.shape.eval(mode="FAST_COMPILE")[:-1])


def n_labels_of(field: TensorVariable) -> int:
    unary = parameters_of(field)[0]
    return unary.type.shape[-1] or int(unary.shape[-1].eval(mode="FAST_COMPILE"))


@logp_of(PottsRV)
def _potts_logp(op: PottsRV, values: list, *inputs: Any, **_: Any) -> TensorVariable:
    unary, beta = inputs[2:]
    (field,), lattice, n_labels = values, op.lattice, unary.shape[-1]
    given = field.ravel()[lattice.pixels]
    labels, (first, second, weights) = pt.clip(given, 0, n_labels - 1), lattice.pairs()
    rows = pt.broadcast_to(unary, (*lattice.shape, n_labels)).reshape((-1, n_labels))
    rows, weights = rows[lattice.pixels], weights.astype(float)
    if op.options.approximate:
        pull = pt.inc_subtensor(pt.zeros_like(rows)[first, labels[second]], weights)
        rows, edges = rows + beta * pt.inc_subtensor(pull[second, labels[first]], weights), 0
    else:
        edges = beta * (pt.eq(labels[first], labels[second]) * weights).sum()
        edges -= log_normaliser(lattice, unary, beta)
    logp = pt.special.log_softmax(rows, axis=-1)[lattice.sites, labels].sum() + edges
    logp = pt.switch(pt.all(pt.eq(given, labels)), logp, -np.inf)
    return check_parameters(logp, beta >= 0, msg="beta >= 0")


@support_point_of(PottsRV)
def _potts_support_point(op: PottsRV, _rv: Any, _rng: Any, _size: Any, unary: Any, _: Any) -> Any:
    best, known = pt.argmax(unary, axis=-1), op.options.known
    start = best if known is None else pt.switch(known < 0, best, known)
    return (start * op.lattice.active).astype(op.dtype)
