import numpy as np
from scipy.signal import lfilter

from pymc_hb.inference.diagnostics import slowness, worst_figures


def test_the_quick_guess_ranks_quantities_as_their_effective_sizes_do():
    noise = np.random.default_rng(0).standard_normal((2, 400, 30))
    chains = [lfilter([1], [1, -memory], noise, axis=1) for memory in (0, 0.8, 0.99)]
    sizes = [worst_figures(draws, ("ess_bulk",))[0] for draws in chains]
    assert sizes == sorted(sizes, reverse=True)
    assert slowness(np.ones((2, 400))) < slowness(chains[0])
    assert slowness(chains[0]) < slowness(chains[1]) < slowness(chains[2]) <= 1
