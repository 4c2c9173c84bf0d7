"""The likelihood of a field's observed labels, with the field and their shifts summed out."""

from collections.abc import Callable

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.tensor.math import Dot
from scipy import sparse
from scipy.special import softmax

from custom_steps.compat import parameters_of
from custom_steps.factors.observed_labels import NoisyLabelsFactor
from custom_steps.factors.potts import PottsFactor
from custom_steps.factors.structure import Structure
from custom_steps.graph.numpy_function import walk
from custom_steps.graph.view import State


def _logits_at(field: PottsFactor, sites: np.ndarray) -> Callable[[State], np.ndarray]:
    """The unary term (n, K) of some sites. For ``data @ weights``, the others cost nothing."""
    view, lattice = field.view, field.lattice
    unary = parameters_of(field.variable)[0]
    state = view.generic_state(np.random.default_rng(0))
    places = np.unravel_index(lattice.pixels[sites], lattice.shape)

    def pick(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, (*lattice.shape, field.n_labels))[places].astype(float)

    nodes = (x.owner for x in walk([unary], view.leaves) if x.owner)
    products = [node for node in nodes if isinstance(node.op, Dot)]
    if len(products) == 1 and sum(isinstance(x, Constant) for x in products[0].inputs) == 1:
        (vector,) = (x for x in products[0].inputs if not isinstance(x, Constant))
        weights = view.function(vector)
        shape, size = weights(state).shape, weights(state).size
        probes = np.eye(size + 1, size, dtype=vector.dtype)
        functions = (view.function(unary, {vector: x.reshape(shape)}) for x in probes)
        *slopes, offset = (pick(function(state)) for function in functions)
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
    shares = softmax(field.rows(state), 1)
    return edges[sites] @ np.broadcast_to(shares, (lattice.size, field.n_labels))


class Calibration:
    """Label i is (its class + the shift of its patch) mod J with some confidence, else any other.

    It leaves out the field's neighbours and its other children. Without those it is exact. A
    granularity with a prior is the weight of one more predictor of each label: its neighbours'
    probabilities under the initial parameters.
    """

    def __init__(self, structure: Structure, labels: NoisyLabelsFactor) -> None:
        assert labels.options.powers is not None
        self.labels, self.field, view = labels, structure.fields[labels.field], structure.view
        self.used = np.flatnonzero(labels.options.powers)
        self.parameters = (self.field.parents | labels.confidence.parents) - structure.per_pixel
        self._powers, self._sites = labels.options.powers[self.used], labels.labelled[self.used]
        self._shift_prior, self._pull, self._n_patches = None, None, 0
        if labels.shifts is not None:
            self._shift_prior = view.function(parameters_of(view.free[labels.shifts])[0])
            self.parameters |= structure.factors[labels.shifts].parents
            (self._n_patches,) = view.shape(labels.shifts)
        if self.field.learns_beta:
            self._pull = _pull_at(self.field, self._sites, view.initial_state())
        self._logits: Callable[[State], np.ndarray] | None = None

    def __getstate__(self) -> dict:
        return {**self.__dict__, "_logits": None}

    def _log_chances(self, state: State) -> np.ndarray:
        """(n, J): each label's log-probability under each shift, times its power."""
        self._logits = self._logits or _logits_at(self.field, self._sites)
        logits, count = self._logits(state), self.field.n_labels
        if self._pull is not None:
            logits = logits + self.field.beta(state) * self._pull
        confidence = self.labels.confidence(state).reshape(-1, 1)
        confidence = confidence[self.used] if confidence.size > 1 else confidence
        meant = (self.labels.given[self.used, None] - np.arange(count)) % count
        other = (1 - confidence) / (count - 1)
        chances = other + (confidence - other) * np.take_along_axis(softmax(logits, 1), meant, 1)
        return self._powers[:, None] * np.log(np.maximum(chances, 1e-300))

    def by_shift(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """Log-probabilities of each patch's labels with each shift (G, J), and of lone labels."""
        chances, patches = self._log_chances(state), self.labels.patches[self.used]
        table = np.zeros((self._n_patches, self.field.n_labels))
        if self._shift_prior:
            table += np.log(np.maximum(self._shift_prior(state), 1e-300))
        np.add.at(table, patches[patches >= 0], chances[patches >= 0])
        return table, chances[patches < 0, 0]


def calibrations(structure: Structure) -> list[Calibration]:
    """One for each observed `NoisyLabels` that has `powers`."""
    labels = [f for f in structure.factors.values() if isinstance(f, NoisyLabelsFactor)]
    return [Calibration(structure, f) for f in labels if f.options.powers is not None]
