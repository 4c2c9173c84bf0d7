"""Metropolis moves of all rows of a variable at once: its pixels, or its clusters."""

from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import Self, TypeVar

import numpy as np

from custom_steps.factors.clusters import DirichletClusters
from custom_steps.factors.mixing import MarginalClusters
from custom_steps.factors.structure import Structure
from custom_steps.graph.tables import owning_blocks
from custom_steps.graph.view import State
from custom_steps.kernels.vector_math import exponential, kernel, new_key, random_bits, uniform
from custom_steps.steps.latent import LatentUpdate
from custom_steps.steps.update import Update, prior_family


@kernel
def propose(rows: np.ndarray, axes: np.ndarray, length: float, key: np.uint64) -> np.ndarray:
    """`rows` (n, D), moved along their `axes` (n, D, D) by even steps of the deviation `length`."""
    trial, size = rows.copy(), rows.shape[1]
    for p in range(len(rows)):
        for i in range(size):
            step = (uniform(random_bits(key, p * size + i)) - 0.5) * length * np.sqrt(12.0)
            for j in range(size):
                trial[p, j] += step * axes[p, i, j]
    return trial


@kernel
def accept(
    rows: np.ndarray, density: np.ndarray, trial: np.ndarray, tried: np.ndarray, key: np.uint64
) -> np.ndarray:
    """The rows after the test. Their `density` (n,) is updated in place."""
    after = rows.copy()
    for p in range(len(rows)):
        if tried[p] > density[p] - exponential(random_bits(key, p)):
            density[p] = tried[p]
            for j in range(rows.shape[1]):
                after[p, j] = trial[p, j]
    return after


Terms = Callable[[State], np.ndarray]

ADAPTATIONS = (1, 2, 3, 5, 10, 15, 25, 40, 80, 160)
"""The tuning moves before which each row's proposal is fitted to its curvature."""
CHECK_EVERY = 20
"""Updates between two checks of the rows' independence."""


class RowMoves(Update):
    """A random walk on the unconstrained scale. Each row has a proposal of its own shape."""

    tuned = ("axes",)
    moves, climbs = 1, False
    """Moves in one update; whether a row also goes uphill when its proposal is fitted."""

    def __init__(self, structure: Structure, name: str, count: int) -> None:
        super().__init__(structure, name)
        self.count, self.key = count, structure.view.value_names[name]
        self.shape = structure.view.point[self.key].shape
        self.terms: list[tuple[Terms, np.ndarray | None]] = []
        """Each part of the density, and the row of each of its terms, unless they are in order."""
        self.reset()

    def reset(self) -> None:
        size = int(np.prod(self.shape)) // self.count
        self.axes = np.tile(0.01 * np.eye(size), (self.count, 1, 1))
        """(rows, D, D): for each row, D steps of one standard deviation."""
        self._calls = 0

    def _put(self, state: State, rows: np.ndarray) -> State:
        if not np.may_share_memory(rows, state[self.key]):
            state.set_transformed(self.name, rows.reshape(self.shape))
        return state

    def takes(self, *parts: Terms | None) -> bool:
        """Add `parts` to the density. Tells whether each of their terms depends on one row."""
        for part in filter(None, parts):
            owners = owning_blocks(self.structure.view, self.name, self.count, part)
            if owners is None:
                return False
            is_whole = len(owners) == self.count
            is_in_order = is_whole and ((owners == np.arange(self.count)) | (owners < 0)).all()
            self.terms.append((part, None if is_in_order else owners + 1))
        return True

    def _density(self, state: State, rows: np.ndarray, first: int = 0) -> np.ndarray:
        """(rows,), from the `first` part on. Leaves the `rows` in the state."""
        total, state = np.zeros(self.count), self._put(state, rows)
        for part, owners in self.terms[first:]:
            terms = np.ravel(part(state))
            total += terms if owners is None else np.bincount(owners, terms, self.count + 1)[1:]
        return np.fmax(total, -np.inf)

    def _adapt(self, state: State, rows: np.ndarray, first: int = 0) -> np.ndarray:
        """Fit the `axes` by differences along them. Returns Newton's step for each row."""
        steps, size = self.axes.swapaxes(0, 1) / 2, rows.shape[1]
        here = self._density(state, rows, first)
        up, down = (
            np.array([self._density(state, rows + sign * step, first) for step in steps]) - here
            for sign in (1, -1)
        )
        bends = -(up + down).T[:, None] * np.eye(size)
        for i, j in combinations(range(size), 2):
            both = self._density(state, rows + steps[i] + steps[j], first) - here
            bends[:, i, j] = bends[:, j, i] = up[i] + up[j] - both
        # Beside a wall the differences are not finite, and the steps only shrink.
        is_finite = np.isfinite(bends).all((1, 2))[:, None]
        values, turns = np.linalg.eigh(np.where(is_finite[..., None], 4 * bends, 2 * np.eye(size)))
        turns = turns.mT / np.sqrt(abs(values).clip(0.1, 1e4))[..., None]
        self.axes = turns @ self.axes
        slopes = np.matvec(turns, np.where(is_finite, (up - down).T, 0))
        return np.vecmat(slopes, self.axes)

    def _climb(self, state: State, rows: np.ndarray, first: int = 0) -> np.ndarray:
        """The `rows`, or where it is higher a part of Newton's step from them."""
        step, best = self._adapt(state, rows, first), self._density(state, rows, first)
        step /= np.maximum(abs(step).max(1, keepdims=True) / abs(rows).max(initial=1), 1)
        for trial in (rows + step, rows + step / 4):
            tried = self._density(state, trial, first)
            rows, best = np.where((tried > best)[:, None], trial, rows), np.maximum(tried, best)
        return rows

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        rows, self._calls = state[self.key].reshape(self.count, -1), self._calls + 1
        with np.errstate(all="ignore"):
            if state.tuning and self._calls in ADAPTATIONS and self.climbs:
                rows = self._climb(state, self._climb(state, rows))
            elif state.tuning and self._calls in ADAPTATIONS:
                self._adapt(state, rows)
            density = self._density(state, rows)
            for _ in range(self.moves):
                length = rng.lognormal(np.log(2.2 / np.sqrt(rows.shape[1])), 0.3)
                trial = propose(rows, self.axes, length, new_key(rng))
                rows = accept(rows, density, trial, self._density(state, trial), new_key(rng))
            # A maximum or a switch can hide a dependence until the values cross.
            is_checked = self._calls % CHECK_EVERY == 1
            if is_checked and not np.allclose(self._density(state, rows), density):
                raise ValueError(
                    f"The rows of {self.name!r} turned out to depend on each other. Give it a step"
                    f" of your own: step=pm.NUTS([model[{self.name!r}]])."
                )
        self._put(state, rows)


class PixelUpdate(RowMoves):
    """Any continuous variable with a row for each pixel, whatever its prior and its use."""

    method = "Metropolis, all pixels at once"

    def __init__(self, structure: Structure, name: str, count: int) -> None:
        super().__init__(structure, name, count)
        self.reason = "its pixels are independent given the rest"
        self._n_own = 0

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        if not (count := structure.pixel_rows(name)):
            return None
        update, own = cls(structure, name, count), structure.factors[name]
        jacobian: Terms | None = structure.view.log_jacobian(name)
        if isinstance(own, DirichletClusters) and jacobian:
            jacobian = own.log_jacobian
        if not update.takes(own.row_terms, jacobian):
            return None
        update._n_own = len(update.terms)
        return update if update.takes(*(child.row_terms for child in update.children)) else None

    def approach_data(self, state: State) -> None:
        """One step of a start towards the values that the data alone suggest."""
        with np.errstate(all="ignore"):
            rows = state[self.key].reshape(self.count, -1)
            moved = self._climb(state, rows, self._n_own)
            is_possible = np.isfinite(self._density(state, moved))
            self._put(state, np.where(is_possible[:, None], moved, rows))


U = TypeVar("U", bound=RowMoves)

MOST_TOGETHER = 12
CONJUGATE = ("invgamma", "inverse_wishart")
"""These priors keep a variance away from zero, and have Gibbs updates."""


class ClusterUpdate(RowMoves):
    """Each cluster's row of Dirichlet parameters. One at a time, they could hardly move."""

    method, reason = "Metropolis, by cluster", "its elements are correlated within a cluster"
    moves, climbs = 4, True

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        match structure.children(name):
            case [DirichletClusters() as clusters]:
                make = partial(cls, structure, name)
                return _by_cluster(make, clusters.n_labels, lambda _: clusters.log_terms)
        return None


def _by_cluster(make: Callable[[int], U], count: int, likelihood: Callable[[U], Terms]) -> U | None:
    """An update with a row for each cluster, or else with all of a small variable as one row."""
    whole = make(1)
    name, structure = whole.name, whole.structure
    if name in structure.per_pixel or not structure.view.is_continuous(name):
        return None
    own = structure.factors[name].log_terms, structure.view.log_jacobian(name)
    updates = [make(count)] if whole.shape[:1] == (count,) else []
    updates += [whole] if np.prod(whole.shape) <= MOST_TOGETHER else []
    return next((update for update in updates if update.takes(*own, likelihood(update))), None)


class CollapsedUpdate(ClusterUpdate):
    """A parameter of Gaussian clusters with their latent values summed out, and then those.

    Where a cluster is narrower than the image can resolve, its spread and its pixels hold each
    other back. A prior that reaches down to zero, as a half-normal does, lets that happen.
    """

    method = "Metropolis, collapsed"

    def __init__(self, structure: Structure, name: str, count: int, latent: LatentUpdate) -> None:
        super().__init__(structure, name, count)
        self.latent, self.marginal = latent, MarginalClusters(latent.clusters, latent.mixing)
        self.reason = f"its clusters may be narrow, so it moves with {latent.name} summed out"
        self.is_followed = False
        """Whether the sweep draws the latent values next."""

    @classmethod
    def match(cls, structure: Structure, name: str) -> Self | None:
        children = structure.children(name)
        is_latent = len(children) == 1 and children[0].name in structure.per_pixel
        latent = LatentUpdate.match(structure, children[0].name) if is_latent else None
        if latent is None or latent.is_positive or latent.mixing.loadings.parents:
            return None
        families = {prior_family(structure, other) for other in latent.clusters.spread.parents}
        if families <= {"gamma", *CONJUGATE} or prior_family(structure, name) in CONJUGATE:
            return None
        make = partial(cls, structure, name, latent=latent)
        return _by_cluster(make, latent.clusters.n_labels, lambda update: update.marginal.log_terms)

    def __call__(self, state: State, rng: np.random.Generator) -> None:
        super().__call__(state, rng)
        if not self.is_followed:
            self.latent(state, rng)
