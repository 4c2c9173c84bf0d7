"""The likelihood of a field's observed labels, with the field and their shifts summed out."""

from collections.abc import Callable

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.tensor.math import Dot
from scipy import sparse
from scipy.special import softmax

from custom_steps.channel import Channel
from custom_steps.factors.noisy_labels import NoisyLabelsFactor
from custom_steps.factors.potts import PottsFactor
from custom_steps.factors.structure import Structure
from custom_steps.graph.numpy_function import walk
from custom_steps.graph.view import State


def _logits_at(field: PottsFactor, sites: np.ndarray) -> Callable[[State], np.ndarray]:
    """The unary term (n, K) of some sites. For ``data @ weights``, the others cost nothing."""
    view, lattice = field.view, field.lattice
    unary = field.variable.owner.op.dist_params(field.variable.owner)[0]
    state = view.generic_state(np.random.default_rng(0))
    places = np.unravel_index(lattice.pixels[sites], lattice.shape)

    def pick(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, (*lattice.shape, field.n_labels))[places].astype(float)

    products = [
        x.owner for x in walk([unary], view.leaves) if x.owner and isinstance(x.owner.op, Dot)
    ]
    if len(products) == 1 and sum(isinstance(x, Constant) for x in products[0].inputs) == 1:
        (vector,) = (x for x in products[0].inputs if not isinstance(x, Constant))
        weights = view.function(vector)
        shape, size = weights(state).shape, weights(state).size
        probes = np.eye(size + 1, size, dtype=vector.dtype)
        *slopes, offset = (
            pick(view.function(unary, {vector: x.reshape(shape)})(state)) for x in probes
        )
        matrix = np.reshape(slopes - offset, (size, -1))

        def linear(state: State) -> np.ndarray:
            return offset + (weights(state).ravel() @ matrix).reshape(offset.shape)

        if np.allclose(linear(state), pick(view.function(unary)(state)), atol=1e-4):
            return linear
    whole = view.function(unary)
    return lambda state: pick(whole(state))


def _pull_at(field: PottsFactor, sites: np.ndarray, state: State) -> np.ndarray:
    """(n, K): the pull on some sites, if their neighbours went by the unary term of `state`."""
    (starts, ends, weights), lattice = field.lattice.adjacency, field.lattice
    edges = sparse.csr_array((weights * (ends >= 0), ends.clip(0), starts), (lattice.size,) * 2)
    return edges[sites] @ np.broadcast_to(
        softmax(field.rows(state), 1), (lattice.size, field.n_labels)
    )


class Calibration:
    """It leaves out the field's neighbours and its other children. Without those it is exact.

    A granularity with a prior is the weight of one more predictor of each label: its neighbours'
    probabilities under the initial parameters.
    """

    def __init__(self, structure: Structure, labels: NoisyLabelsFactor) -> None:
        assert labels.options.powers is not None
        self.labels, self.field = labels, structure.fields[labels.field]
        self.used = np.flatnonzero(labels.options.powers)
        self.parameters = (self.field.parents | labels.confidence.parents) - structure.per_pixel
        self._shift_prior, n_patches = None, 0
        if labels.shifts is not None:
            node = structure.view.free[labels.shifts].owner
            self._shift_prior = structure.view.function(node.op.dist_params(node)[0])
            self.parameters |= structure.factors[labels.shifts].parents
            (n_patches,) = structure.view.shape(labels.shifts)
        given, patches, powers = (
            x[self.used] for x in (labels.given, labels.patches, labels.options.powers)
        )
        self.channel = Channel(given, patches, powers, self.field.n_labels, n_patches)
        self._pull = None
        if self.field.learns_beta:
            sites = labels.labelled[self.used]
            self._pull = _pull_at(self.field, sites, structure.initial_state())
        self._logits: Callable[[State], np.ndarray] | None = None

    def __getstate__(self) -> dict:
        return {**self.__dict__, "_logits": None}

    def parts(self, state: State) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What the methods of `channel` take."""
        self._logits = self._logits or _logits_at(self.field, self.labels.labelled[self.used])
        confidence = self.labels.confidence(state).ravel()
        shifts = self._shift_prior(state) if self._shift_prior else np.ones(self.field.n_labels)
        logits = self._logits(state)
        if self._pull is not None:
            logits = logits + self.field.beta(state) * self._pull
        return logits, confidence[self.used if confidence.size > 1 else 0], shifts


def calibrations(structure: Structure) -> list[Calibration]:
    """One for each observed `NoisyLabels` that has `powers`."""
    labels = [f for f in structure.factors.values() if isinstance(f, NoisyLabelsFactor)]
    return [Calibration(structure, f) for f in labels if f.options.powers is not None]
