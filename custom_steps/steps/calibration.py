"""The parameters of a field and of its labels' errors, drawn with the field summed out."""

from collections.abc import Collection

import numpy as np

from custom_steps.factors.calibration import Calibration
from custom_steps.factors.structure import Structure
from custom_steps.graph.view import State
from custom_steps.steps.joint import JointUpdate


class CalibrationUpdate(JointUpdate):
    """The parameters together, then the patches' shifts. The field's own update must follow."""

    method = "collapsed slice and Metropolis"

    def __init__(
        self, structure: Structure, calibration: Calibration, names: Collection[str] | None
    ) -> None:
        view, labels, self.calibration = structure.view, calibration.labels, calibration
        free = [name for name in view.free if names is None or name in names]
        continuous = {name for name in free if view.free[name].dtype.startswith("float")}
        super().__init__(structure, continuous & calibration.parameters, calibration.field.name)
        self.shifts = labels.shifts if labels.shifts in free else None
        self.reason = f"learnt from {labels.name}, with {self.name} summed out"
        summed_out = (self.name, labels.name, labels.shifts)
        self._factors = [f for f in self._factors if f.name not in summed_out]

    def _terms(self, state: State) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            own = self.calibration.channel.log_likelihoods(*self.calibration.parts(state))
        return [*super()._terms(state), own]

    def scatter(self, state: State, rng: np.random.Generator) -> None:
        field = self.calibration.field
        state.set_labels(
            self.name, rng.integers(field.n_labels, size=field.lattice.size, dtype=np.int32)
        )
        if self.parameters:
            super().scatter(state, rng)

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        if self.parameters:
            super().__call__(state, rng)
        if self.shifts:
            channel = self.calibration.channel
            table = channel.by_shift(*self.calibration.parts(state))[: channel.n_patches]
            state.set(self.shifts, (table + rng.gumbel(size=table.shape)).argmax(1))
