"""The density of `GaussianIndicators`, and the Potts couplings that it amounts to."""

import numpy as np
from pytensor.graph.basic import Variable
from scipy.linalg import lapack

from custom_steps.compat import parameters_of
from custom_steps.factors.base import Factor
from custom_steps.graph.view import ModelView, State
from custom_steps.indicators import GaussianIndicatorsRV


class IndicatorsFactor(Factor):
    def __init__(self, view: ModelView, variable: Variable) -> None:
        super().__init__(view, variable)
        field, mean, cov, power = parameters_of(variable)
        self.field, self.power = field.name, float(view.function(power)())
        self._mean, self._cov = view.function(mean), view.function(cov)
        self._cov_parents = sorted(view.parents(cov))
        self._kept: dict[str, tuple[bytes, np.ndarray]] = {}

    def _of_cov(self, state: State, what: str) -> np.ndarray:
        """The covariance's "root" or its "precision". Each is kept while the parents stay."""
        key = b"".join(state[name].tobytes() for name in self._cov_parents)
        if self._kept.get(what, (None,))[0] != key:
            if what == "root":
                found, failed = lapack.dpotrf(self._cov(state).T, lower=True)
                found = np.full_like(found, np.nan) if failed else found
            else:
                found = lapack.dpotri(self._of_cov(state, "root"), lower=True)[0]
                found = np.ascontiguousarray(found + np.tril(found, -1).T)
            self._kept[what] = key, found
        return self._kept[what][1]

    def _centre(self, state: State) -> np.ndarray:
        return self._mean(state) + state[self.name]

    def log_terms(self, state: State) -> np.ndarray:
        root, centre = self._of_cov(state, "root"), self._centre(state)
        gaps = np.eye(count := centre.shape[1])[state[self.field]] - centre
        squares = np.square(lapack.dtrtrs(root, gaps, lower=True)[0]).sum()
        total = squares + (count - 1) * np.log(2 * np.pi * root.diagonal() ** 2).sum()
        return np.asarray(-self.power / 2 * total if np.isfinite(total) else -np.inf)

    def as_potts(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The unary term (n, K), and the precision (n, n). The couplings are -`power` times it."""
        precision = self._of_cov(state, "precision")
        return self.power * (precision @ self._centre(state)), precision

    def statistics(self, state: State) -> np.ndarray:
        """All that the density sees of the labels: their indicators, and which pairs agree."""
        labels = state.labels(self.field)
        indicators = labels[:, None] == np.arange(state[self.name].shape[1])
        return np.r_[indicators.ravel(), (labels[:, None] == labels).ravel()].astype(float)

    def coefficients(self, state: State) -> np.ndarray:
        """Those of the `statistics` in the log-density."""
        unary, precision = self.as_potts(state)
        return np.r_[unary.ravel(), -self.power / 2 * precision.ravel()]


def recognise_indicators(view: ModelView, variable: Variable) -> IndicatorsFactor | None:
    if not isinstance(variable.owner.op, GaussianIndicatorsRV):
        return None
    field, *others = parameters_of(variable)
    is_plain = field.name in view.lattices and not view.parents(*others) & view.lattices.keys()
    return IndicatorsFactor(view, variable) if is_plain and variable.name in view.observed else None
