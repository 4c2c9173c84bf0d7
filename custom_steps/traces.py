"""What is made of a trace: maps of a Potts variable, and labels with one numbering in all draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy.optimize import linear_sum_assignment

from custom_steps.factors.structure import Structure
from custom_steps.graph.tables import label_axes
from custom_steps.graph.view import State
from custom_steps.kernels.labels import count_pairs
from custom_steps.steps.swaps import is_same, renumbered


def label_probabilities(trace: Any, name: str, n_labels: int | None = None) -> xr.DataArray:
    """How often each pixel took each label, (H, W, label), over all chains and draws.

    `trace` is an ArviZ trace or one of its groups. Chains are pooled as they are, so select one
    if they may number their labels differently.
    """
    group = getattr(trace, "posterior", trace)
    if name not in group.data_vars:
        raise KeyError(f"The trace holds no {name!r}, only {sorted(group.data_vars)}.")
    draws = group[name]
    if draws.dtype.kind not in "iu":
        raise TypeError(f"{name!r} holds {draws.dtype} values, not the labels of a Potts field.")
    samples = [dim for dim in ("chain", "draw") if dim in draws.dims]
    labels = np.arange(int(draws.max()) + 1 if n_labels is None else n_labels)
    shares = xr.concat([(draws == label).mean(samples) for label in labels], "label")
    return shares.assign_coords(label=labels).transpose(..., "label").rename(name)


def most_frequent_labels(trace: Any, name: str) -> xr.DataArray:
    """Each pixel's most frequent label, (H, W): the marginal posterior mode."""
    return label_probabilities(trace, name).idxmax("label").astype(int).rename(name)


MOST_ROUNDS = 5


def matching_order(reference: np.ndarray, labels: np.ndarray, n_labels: int) -> np.ndarray:
    """For each label of the map `reference`, the label of `labels` that overlaps it best."""
    overlap = count_pairs(reference, labels, n_labels, n_labels) + 0.5 * np.eye(n_labels)
    return linear_sum_assignment(overlap, maximize=True)[1]


def _orders(draws: np.ndarray, n_labels: int) -> np.ndarray:
    """(n, K) for `draws` (n, P), each matched to the most frequent labels of the matched draws."""
    reference, sites = draws[0], np.arange(draws.shape[1])
    for _ in range(MOST_ROUNDS):
        orders = np.array([matching_order(reference, labels, n_labels) for labels in draws])
        votes = np.zeros((len(sites), n_labels), np.int32)
        for order, labels in zip(orders, draws, strict=True):
            votes[sites, np.argsort(order)[labels]] += 1
        before, reference = reference, votes.argmax(1).astype(np.int32)
        if np.array_equal(before, reference):
            break
    return orders


def _state(structure: Structure, values: Mapping[str, np.ndarray], draw: int) -> State:
    state = structure.initial_state()
    for name in (name for name in structure.factors if name in structure.view.free):
        state.set(name, values[name][draw])
    return state


def relabel(trace: Any, name: str, model: pm.Model | None = None) -> xr.Dataset:
    """The posterior of `trace`, with the labels of the Potts field `name` matched between draws.

    Each draw's labels are renumbered to overlap the most frequent ones as far as they can. The
    variables that the field indexes follow, and the deterministics are computed again.

    Parameters
    ----------
    trace : ArviZ trace, or its posterior
        It must hold every free variable, as that of `pm.sample` does. It is not changed.
    name : str
    model : pm.Model, optional
        By default the model whose context this is called in.

    Raises
    ------
    ValueError
        If renumbering changes the model's density, so that the labels are not exchangeable.
    """
    structure, posterior = Structure(pm.modelcontext(model)), getattr(trace, "posterior", trace)
    view = structure.view
    if name not in structure.fields or name not in view.free:
        raise ValueError(f"{name!r} is no free Potts field. The model has {[*structure.fields]}.")
    if missing := sorted(view.free.keys() - posterior.data_vars.keys()):
        raise ValueError(f"The trace lacks {', '.join(missing)}. Give that of pm.sample.")
    found = xr.Dataset({n: posterior[n] for n in posterior.data_vars}, attrs=posterior.attrs)
    found = found.transpose("chain", "draw", ...)
    values = {str(n): x.values.reshape(-1, *x.shape[2:]).copy() for n, x in found.items()}
    draws = np.array([view.lattices[name].to_sites(field) for field in values[name]], np.int32)
    axes = label_axes(view, name)
    derived = {x.name: view.function(x) for x in view.model.deterministics if x.name in values}
    for draw, order in enumerate(_orders(draws, structure.fields[name].n_labels)):
        if (np.diff(order) > 0).all():
            continue
        before = _state(structure, values, draw)
        after = renumbered(before, name, axes, order)
        if not is_same(structure.log_density(before), structure.log_density(after)):
            raise ValueError(
                f"The labels of {name!r} are not exchangeable: renumbering them changes the model's"
                " density. Their priors or their unary term tell them apart."
            )
        for other in view.free:
            values[other][draw] = after[other]
        for other, function in derived.items():
            values[other][draw] = function(after)
    return found.copy(data={n: values[str(n)].reshape(x.shape) for n, x in found.items()})
