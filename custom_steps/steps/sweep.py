"""The PyMC step method: one Gibbs sweep over a model's fields and all that goes with them."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from copy import deepcopy
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.graph.basic import Variable

from custom_steps.compat import model_being_assigned
from custom_steps.factors.structure import Structure
from custom_steps.graph.view import State
from custom_steps.potts import ApproximationWarning, PottsRV
from custom_steps.steps.assignment import (
    SlowSamplingWarning,
    approximations,
    assign_updates,
    departures,
    slow_variables,
)
from custom_steps.steps.joint import CalibrationUpdate
from custom_steps.steps.regrouping import Regrouping
from custom_steps.steps.rows import PixelUpdate
from custom_steps.steps.scan import Scan, TeacherChoice
from custom_steps.steps.start import start_fields
from custom_steps.steps.swaps import LabelSwaps

SETTLING_ROUNDS = 10
"""Updates of the parameters that fit them to the starting labels before those move."""

APPROACHES = 12
"""Newton steps that bring latent values near the data, where no least squares can."""
HELD_SWEEPS = 25
"""Tuning sweeps for which the starting labels wait for parameters that other steps own."""

SEARCHES = (0, 10, 40)
"""The tuning sweeps before which each field's numberings are tried."""

_COVERED: WeakKeyDictionary = WeakKeyDictionary()


class GibbsSweep(BlockedStep):
    """Updates Potts fields, and the variables around them, with the model's own conditionals.

    `pm.sample` assigns it by itself; `explain_steps` shows how. A field whose starting value is
    one label everywhere is started from the data, before the first sweep.

    Parameters
    ----------
    vars : list of variables, optional
        By default, every variable that has a Gibbs update.
    threads : int
        Threads for the per-pixel updates. The draws do not depend on it.
    """

    name = "gibbs_sweep"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict] = {"log_density": (np.float64, [])}
    _state_class = StepMethodState

    def __init__(
        self,
        vars: Sequence[Variable] | None = None,
        *,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Mapping[str, np.ndarray] | None = None,
        compile_kwargs: dict | None = None,
        blocked: bool = True,
        threads: int = 1,
    ) -> None:
        model = pm.modelcontext(model)
        self.structure = Structure(model, initial_point)
        values = None if vars is None else get_value_vars_from_user_vars(vars, model)
        names = None if values is None else [model.values_to_rvs[value].name for value in values]
        self._take(names)
        if missing := [name for name in names or [] if name not in self.updates]:
            raise ValueError(f"No Gibbs update matches {missing}. See explain_steps(model).")
        self.reported: list[str] = []
        """Fields whose conditional probabilities go with each draw's stats, for a callback."""
        self.reports_tuning = False
        """Whether the stats of the first kept draw hold what tuning learnt, as "tuned"."""
        self.resumed: dict[int, dict] | None = None
        """That report, for chains that go on from where others stopped."""
        self.rng, self.threads = get_random_generator(rng), threads
        if found := approximations(self.structure):
            message = f"The sampler is not exact: {'; '.join(found)}."
            warnings.warn(message, ApproximationWarning, stacklevel=2)
        for message in slow_variables(self.structure, self.updates):
            warnings.warn(message, SlowSamplingWarning, stacklevel=2)
        self.reset_tuning()

    def _take(self, names: Collection[str] | None) -> None:
        model, self.scan = self.structure.view.model, Scan(self.structure, names)
        self.updates, self.order = self.scan.updates, self.scan.order
        self.vars = [model.rvs_to_values[model[name]] for name in self.updates]
        # A swap is judged by the model's density, which an inexact sampler does not target.
        is_exact = not any(map(departures(self.structure).get, self.structure.fields))
        is_exact &= not any(isinstance(u, CalibrationUpdate | TeacherChoice) for u in self.order)
        self.swaps = [
            LabelSwaps(self.structure, name, self.updates)
            for name, field in self.structure.fields.items()
            if is_exact and field.options.renumber and name in self.updates
        ]

    def leave_to(self, steps: Sequence[Any]) -> None:
        """Stop updating the variables that other step methods have."""
        model = self.structure.view.model
        if taken := {model.values_to_rvs[value].name for step in steps for value in step.vars}:
            self._take(self.updates.keys() - taken)

    def reset_tuning(self) -> None:
        self.structure.view.check_data_unchanged()
        # Beside other steps, PyMC would leave `tune` as the previous chain ended it.
        self._count, self._held, self.tune = 0, 0, True
        self._regroupings: list[Regrouping] = []
        self.scan.reset()
        for swaps in self.swaps:
            swaps.reset()
        self._is_reported = not self.reports_tuning

    def _tuners(self) -> list[Any]:
        return [*self.order, *self.swaps]

    def warm_up(self) -> None:
        """Load the kernels and prepare the data now, so that forked chains inherit them."""
        state, rng = self.structure.initial_state(), np.random.default_rng(0)
        state.conditionals = dict.fromkeys(self.reported)
        self.scan(state, rng)
        self.structure.log_density(state)
        self.scan.reset()

    def sweep(self, state: State, without: Collection[str] = ()) -> None:
        """Update every variable once, except those named."""
        self.scan(state, self.rng, without)

    def start(self, state: State) -> None:
        """Give the fields a start if they have none, and fit the other variables to it."""
        structure = self.structure
        if start_fields(state, self.updates, self.rng):
            # The first parameters must come from the data's own estimate of the latent values.
            pixels = [update for update in self.order if isinstance(update, PixelUpdate)]
            for _ in range(APPROACHES if pixels else 0):
                for approaching in pixels:
                    approaching.approach_data(state)
                self.sweep(state, without={*structure.per_pixel, *(x.name for x in pixels)})
            self.sweep(state, without=structure.per_pixel)
            for _ in range(SETTLING_ROUNDS):
                self.sweep(state, without=structure.fields)
            for update in self.order:
                update.scatter(state, self.rng)
            others = structure.view.free.keys() - self.updates.keys()
            self._held = HELD_SWEEPS if others else 0
            self._regroupings = [] if others else Regrouping.of(self.scan)
        elif all(field.is_unstarted(state) for field in structure.fields.values()):
            for update in self.order:
                update.scatter(state, self.rng)

    def step(self, point: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[dict]]:
        state = State(self.structure.view, point, self.tune, self.threads)
        if self._count == 0:
            self.structure.view.check_data_unchanged()
            for i, learnt in (self.resumed or {}).items():
                vars(self._tuners()[i]).update(deepcopy(learnt))
            if self.resumed is None:
                self.start(state)
        for swaps in self.swaps:
            is_search = self.tune and self._count in SEARCHES
            state = swaps.search(state) if is_search else swaps(state, self.rng)
        for regrouping in self._regroupings if self.tune else ():
            state = regrouping(state, self.rng)
        self._count, self._held = self._count + 1, self._held - 1
        state.conditionals = {} if self.tune else dict.fromkeys(self.reported)
        self.sweep(state, without=self.structure.fields if self.tune and self._held >= 0 else ())
        stats: dict[str, Any] = {"log_density": self.structure.log_density(state)}
        if state.conditionals:
            stats["conditionals"] = state.conditionals
        if not (self.tune or self._is_reported):
            tuned = ({name: getattr(x, name) for name in x.tuned} for x in self._tuners())
            stats["tuned"], self._is_reported = dict(enumerate(tuned)), True
        return state.point, [stats]

    @staticmethod
    def competence(var: Variable, has_grad: bool) -> Competence:
        try:
            is_ours = isinstance(var.owner.op, PottsRV) or var.name in _covered_names(var)
        except TypeError as error:
            # PyMC would take a TypeError for a wrong signature, and report that instead.
            raise RuntimeError(f"The Gibbs steps cannot read this model: {error}") from error
        return Competence.IDEAL if is_ours else Competence.INCOMPATIBLE


def _covered_names(variable: Variable) -> frozenset[str]:
    """The variables that have a Gibbs update, in the model that holds `variable`."""
    model = model_being_assigned(variable)
    if model is None or not any(isinstance(rv.owner.op, PottsRV) for rv in model.free_RVs):
        return frozenset()
    size, names = _COVERED.get(model, (None, None))
    if size != len(model.named_vars):
        names = frozenset(assign_updates(Structure(model)))
        _COVERED[model] = len(model.named_vars), names
    return names


# First, because PyMC takes the first of several steps that are ideal for a variable.
STEP_METHODS.insert(0, GibbsSweep)
