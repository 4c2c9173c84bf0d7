"""The normaliser of a Potts field, where the posterior depends on it.

It is worked out from the graph as that stands when a density is asked for: `pm.do`, `pm.observe`
and `set_data` may have changed it since the field was declared.
"""

from itertools import islice
from weakref import WeakKeyDictionary

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable
from scipy.integrate import cumulative_trapezoid

from custom_steps.graph.numpy_function import NumpyFunction, walk
from custom_steps.lattice import Lattice
from custom_steps.simulation import prior_chain, unary_rows

_TABLES: WeakKeyDictionary = WeakKeyDictionary()


def is_random(expression: TensorVariable) -> bool:
    """Whether it depends on a random variable or, inside a log-density, on the value of one."""
    steps = [*walk([expression])]
    has_input = any(not (x.owner or isinstance(x, Constant | SharedVariable)) for x in steps)
    return has_input or any(x.owner and isinstance(x.owner.op, MeasurableOp) for x in steps)


def tabulate(lattice: Lattice, unary: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Betas (N,), and the expected agreement and log Z at each, by thermodynamic integration.

    d log Z / d beta is the expected agreement, which is simulated on a grid of betas.
    """
    # The grid is fine up to twice a square lattice's critical value, and coarse beyond it.
    weights = abs(lattice.pairs()[2])
    pull = max(weights.sum() / lattice.size, weights.mean()) if weights.size else 1
    critical = np.log1p(np.sqrt(unary.shape[1])) * 2 / float(pull)
    betas = np.r_[np.linspace(0, 2, 81), np.geomspace(2.1, 20, 16)] * critical
    sweeps = int(np.clip(200_000 // lattice.size, 30, 500))
    # A fixed seed makes the density the same function in every process.
    rng, labels = np.random.default_rng(0), np.zeros(lattice.size, np.int32)
    slopes = np.empty(len(betas))
    for i, beta in enumerate(betas):
        kept = islice(prior_chain(lattice, unary, beta, labels, rng), 10, 10 + sweeps)
        slopes[i] = np.mean([lattice.agreement(lattice.to_grid(field)) for field in kept])
    return betas, slopes, cumulative_trapezoid(slopes, betas, initial=0)


def log_normaliser(
    lattice: Lattice, unary: TensorVariable, beta: TensorVariable, check_only: bool = False
) -> TensorVariable:
    """log Z as a function of a random `beta`, and 0 for a fixed one. Other cases are refused."""
    if not is_random(beta):
        if is_random(unary) and NumpyFunction(beta)() > 0:
            raise ValueError(
                "With beta > 0 the normaliser of a Potts field depends on its unary term. Here that"
                " term depends on a random variable, and sampling would ignore the normaliser. Use"
                " beta=0, with tune_beta for the burn-in, or a pseudo-likelihood with"
                " approximate=True. A covariate is exact as a child of the field:"
                " pm.Normal('height', levels[field], sd, observed=covariate)."
            )
    elif is_random(unary) or any(isinstance(x, SharedVariable) for x in walk([unary])):
        raise ValueError(
            "beta can have a prior only if the unary term is a plain array: the Potts normaliser"
            " depends on both, and is computed in advance as a function of beta alone. With"
            " approximate=True a pseudo-likelihood stands in, and both may be random."
        )
    elif not check_only:
        rows, tables = unary_rows(lattice, NumpyFunction(unary)()), _TABLES.setdefault(lattice, {})
        if (key := (rows.shape, hash(rows.tobytes()))) not in tables:
            tables[key] = tabulate(lattice, rows)
        betas, slopes, values = tables[key]
        return _integral(betas, slopes, values, beta)
    return pt.zeros(())


def _integral(
    betas: np.ndarray, slopes: np.ndarray, values: np.ndarray, beta: TensorVariable
) -> TensorVariable:
    """The expected agreement is taken as linear between the tabulated betas."""
    curvatures = np.r_[np.diff(slopes) / np.diff(betas), 0]
    cell = pt.sum(beta >= betas[1:])
    start, value, slope, curvature = pt.as_tensor(np.c_[betas, values, slopes, curvatures])[cell]
    return value + (beta - start) * (slope + (beta - start) * curvature / 2)
