"""Numba kernels: arrays and explicit randomness in, arrays out. Nothing here knows PyMC."""
