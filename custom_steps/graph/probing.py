"""Find out by experiment which single input each output of a function depends on."""

from collections.abc import Callable, Sequence

import numpy as np


def same_values(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.isclose(first, second, rtol=1e-9, atol=1e-12, equal_nan=True)


def find_owners(
    function: Callable[[np.ndarray], np.ndarray], n_inputs: int, n_settings: int
) -> np.ndarray | None:
    """The input that each output depends on, -1 for none. None if some depend on several.

    `function` takes a setting, 0 ... n_settings - 1, for each input, and returns a flat array.
    Setting each input by one bit of its number spells out the owner in log2(n_inputs) calls.
    """
    inputs = np.arange(n_inputs)
    uniform = [function(np.full(n_inputs, setting)) for setting in range(n_settings)]
    owners = np.full(len(uniform[0]), -1)
    for setting in range(1, n_settings):
        new = (owners < 0) & ~same_values(uniform[0], uniform[setting])
        if new.any():
            owners[new] = 0
            for bit in range(int(n_inputs - 1).bit_length()):
                outputs = function((inputs >> bit & 1) * setting)
                owners[new & ~same_values(outputs, uniform[0])] += 1 << bit
    if owners.max(initial=0) >= n_inputs:
        return None
    rng = np.random.default_rng(0)
    trials = (rng.integers(n_settings, size=n_inputs) for _ in range(20))
    return owners if all(explains(uniform, owners, x, function(x)) for x in trials) else None


def explains(
    uniform: Sequence[np.ndarray], owners: np.ndarray, settings: np.ndarray, outputs: np.ndarray
) -> bool:
    """Whether each output is what it was when every input had its owner's setting."""
    own_setting = settings[owners]
    return all(
        (same_values(outputs, values) | (own_setting != setting)).all()
        for setting, values in enumerate(uniform)
    )
